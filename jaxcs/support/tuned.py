"""The constants that decide a p-value or an interval, and that no named method fixes.

``experiments/constants.py`` measures the harm of removing each, and docs/constants.md has its table.
"""

# The leverage at which a unit's score is inflated no further. One that alone fixes a coefficient leaves no residual.
MAX_LEVERAGE = 0.75
# The ratio behind the unevenness has a mean of 1 at random times, but its cap at 1 would pull that mean down.
UNEVENNESS_FACTOR = 2.0
# The fit within people overrules the one without baselines if they differ by this many standard errors.
CLEAR_CONFLICT = 3.0
# The deviance's F is divided by 1 + SKEW_COST × noise × bend / (df - 2), as in Bartlett's correction.
SKEW_COST = 1.5
# From this many degrees of freedom on, a gene's own noise is well enough known to need no floor.
DF_WITHOUT_FLOOR = 30

# Any model. An interval takes its own degrees of freedom, not the waves', if its 1 / df is larger by this much.
THINNER_SUPPORT = 0.05

# Curves. Their waves never end, and once corrected the quick ones are mostly noise. So they fade past this gain.
KNEE = 2.5
# One is too sharp if the correction loses this share of its SD. What is left then hardly changes as it sharpens.
MOST_BEYOND_THE_CAP = 0.17

# Moderation. A fitted share of outliers would take in the tails of real variances, and leave too narrow a prior.
SHARE_OF_OUTLIERS = 0.02

# Comparisons. Between these degrees of freedom, a group's covariance goes from that of equal noise to its sandwich.
DF_OF_A_SOUND_SANDWICH = (4.0, 20.0)
# A group with fewer degrees of freedom may not borrow those of a larger one.
DF_OF_A_SMALL_GROUP = 10
# Skewed values give a sandwich that is too small just when the estimate is far off. So it grows by SKEW_ALLOWANCE / df
# for each unit of noise within this range.
SKEW_ALLOWANCE, NOISE_WITH_SKEW = 4.0, (0.25, 3.25)
# Between these variance inflation factors, the variance of a mesor gains that of equal noise as a floor.
FAR_MESOR_VIF = (1.3, 2.0)
