"""The constants that decide a p-value or an interval, and that no named method fixes.

Each comment ends with the harm of removing the rule, which this measures on 20,000 genes in about 7 minutes on 2 cores:

    python -m experiments.constants --seed 1 --out results

A design of "6 × 2" has six times and two samples at each. Other constants stay beside the code that they serve:

- Tolerances and numbers of steps, which decide when a fit gives up with a status, are in ``solver/``,
  ``panels/attempts.py`` and ``core/linalg.py``.
- Grids are in ``inference/moderation.py``, ``stencil/quadrature.py``, ``stencil/line.py``, ``solver/overdispersion.py``
  and ``periods/search.py``.
- The thresholds of statuses are in ``inference/small_sample.py``, ``inference/identification.py`` and
  ``periods/search.py``, and those of the class ``same`` are in ``panels/contrast.py``.
- The evidence that rules classical error out is in ``panels/error_model.py``. Each warning has its own thresholds.
- The priors, folds and rounds of estimated offsets are in ``clocks/``. ``experiments/clocks.py`` checks them as a
  whole.
"""

# The leverage at which a unit's score is inflated no further. One that alone fixes a coefficient leaves no residual, so
# the standard errors still lack its noise.
# With one sample alone at one of three times, 100% of genes are ok, and 45% without the cap.
MAX_LEVERAGE = 0.75
# The ratio behind the unevenness has a mean of 1 at random times, but its cap at 1 would pull that mean down.
# At 100 random times, 95.7% of amplitudes are covered, and 90.3% with a factor of 0. See experiments/unevenness.py.
UNEVENNESS_FACTOR = 2.0
# The fit within people overrules the one without baselines if they differ by this many standard errors.
# Of flat genes whose baselines go with the time of day, 15.8% are still called at 5%, and 98.7% without the rule.
CLEAR_CONFLICT = 3.0
# The deviance's F is divided by 1 + SKEW_COST × noise × bend / (df - 2), as in Bartlett's correction.
# Of flat counts with a dispersion of 2 under Poisson loss at 6 × 1, 6.3% are called at 5%, and 10.9% without it.
SKEW_COST = 1.5
# From this many degrees of freedom on, a gene's own noise is well enough known to need no floor.
# Of flat counts with a mean of 2 at 6 × 1, none are called at 0.1%, and 0.26% without the floor.
DF_WITHOUT_FLOOR = 30

# Any model. An interval takes its own degrees of freedom, not the waves', if its 1 / df is larger by this much.
# For a covariate that 3 of 48 samples have, summary covers 97.0%, and 85.1% without the rule.
THINNER_SUPPORT = 0.05

# Curves. Their waves never end, and once corrected the quick ones are mostly noise. So they fade past this gain.
# Of 80 sigmoids of steepness 4, 76% are ok, and 41% without the fade.
KNEE = 2.5
# One is too sharp if the correction loses this share of its SD. What is left then hardly changes as it sharpens.
# Of 80 sigmoids of steepness 30, 23% still pass as ok for a milder one, and 58% without the rule.
MOST_BEYOND_THE_CAP = 0.17

# Moderation. A fitted share of outliers would take in the tails of real variances, and leave too narrow a prior.
# Of flat genes with ten times the others' SD at 6 × 1, 6.5% are still called at 0.1%, and 11% with no outliers.
SHARE_OF_OUTLIERS = 0.02

# Comparisons. Between these degrees of freedom, a group's covariance goes from that of equal noise to its sandwich.
# Equal groups at 6 × 1 are called different in 4.0% of genes at 5%, and in only 0.8% with the sandwich alone.
DF_OF_A_SOUND_SANDWICH = (4.0, 20.0)
# A group with fewer degrees of freedom may not borrow those of a larger one.
# Equal groups of 6 and 48 samples are called different in no gene at 0.1%, and in 1.0% without the rule.
DF_OF_A_SMALL_GROUP = 10
# Skewed values give a sandwich that is too small just when the estimate is far off. So it grows by SKEW_ALLOWANCE / df
# for each unit of noise within this range.
# Equal groups of gamma values at 6 × 2 are called different in 4.4% of genes at 5%, and in 12.1% without it.
SKEW_ALLOWANCE, NOISE_WITH_SKEW = 4.0, (0.25, 3.25)
# Between these variance inflation factors, the variance of a mesor gains that of equal noise as a floor.
# Where two samples bridge two batches, 4.8% of equal mesors are called different at 5%, and 62.9% without it.
FAR_MESOR_VIF = (1.3, 2.0)
