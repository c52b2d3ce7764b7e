"""The constants that decide a p-value or an interval, and that no named method fixes.

``experiments/constants.py`` measures the harm of removing each, and docs/constants.md has its table.
"""

# The leverage at which a unit's score is inflated no further. One that alone fixes a coefficient leaves no residual.
MAX_LEVERAGE = 0.75
# The ratio behind the unevenness has a mean of 1 at random times, but its cap at 1 would pull that mean down.
UNEVENNESS_FACTOR = 2.0
# The fit within people overrules the one without baselines if they differ by this many standard errors.
CLEAR_CONFLICT = 3.0
# The deviance's F is divided by 1 + SKEW_COST × noise × bend / df, as in Bartlett's correction.
SKEW_COST = 2.0
# From this many degrees of freedom on, a gene's own noise is well enough known to need no floor.
DF_WITHOUT_FLOOR = 30
