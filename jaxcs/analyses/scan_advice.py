"""A scan's warnings about its people, and about the rhythms that it found."""

import numpy as np
import pandas as pd

from jaxcs.inputs.samples import Samples
from jaxcs.panels.error_model import rules_out_classical
from jaxcs.panels.options import Options
from jaxcs.panels.screening import NOTABLE_SHARE, warn_of_drift
from jaxcs.periods.lack_of_fit import LackOfFit
from jaxcs.periods.search import Found, Search
from jaxcs.support.messages import counted, listing, warn

# A shift of a third of a 95% interval's half width brings its coverage down to 90%.
_HARMFUL_SHIFT = 1 / 3
_ENOUGH_PEOPLE = 6


def advise_on_series(options: Options, samples: Samples) -> None:
    if samples.people == len(samples):
        return
    series = pd.Series(samples.time).groupby(samples.subject).agg(["min", "size"])
    if (apart := np.ptp(series["min"][series["size"] > 1])) >= options.period:
        warn(
            f"People's series start up to {apart:,.0f} apart, and the scan takes all to share one curve from time 0. "
            "Rhythms that are in step with the day when each series starts then show a period of 24 h, whatever their "
            "own is. Unless all were set going at one moment, count each person's time from midnight of their own "
            "first day."
        )
    effective = len(samples) ** 2 / (series["size"] ** 2).sum()
    if effective < min(_ENOUGH_PEOPLE, 0.75 * samples.people):
        warn(
            f"A few people hold most of the samples, so the {samples.people} count as about {effective:.0f}, and the "
            "test over people has little power. Average neighbouring samples of the longest series."
        )


def advise_on_lack_of_fit(search: Search, values: np.ndarray, found: Found) -> None:
    """For some rhythmic genes. ``screen_samples`` seeks no drift in studies of people or of few times."""
    lack_of_fit = LackOfFit(search, values, found.frequency)
    change, p_values = lack_of_fit.drift()
    warn_of_drift(np.where(abs(change) > abs(found.coefficient) / 2, p_values, 1.0))
    bend = abs(lack_of_fit.bend(found.coefficient))
    if (bent := bend > (found.highest - found.lowest) / 2).mean() >= NOTABLE_SHARE:
        warn(
            f"About {bent.mean():.0%} of the rhythms are so far from a cosine that their periods are off by more than "
            f"their intervals allow: by some {np.median((2 * np.pi * bend / found.frequency**2)[bent]):.2g}. A longer "
            "series shrinks that, and so may logs of the values."
        )


def advise_on_rhythms(rhythmic: pd.DataFrame, options: Options, samples: Samples) -> None:
    """``rhythmic`` holds the table's rows with q < 0.05."""
    rhythmic = rhythmic.sort_values("p_value")
    if len(failed := rhythmic.index[rhythmic["amplitude"].isna()]):
        warn(
            f"There is no amplitude or peak for {counted(len(failed), 'rhythmic gene')} (q < 0.05): "
            f"{listing(failed, 5)}. The times, the covariates or the offset hide most of a wave of that period"
            f"{'' if options.berkson else ', or the classical loss has no minimum: try the Berkson model'}."
        )
    if len(lobes := rhythmic.index[rhythmic["status"] == "side lobe"]):
        warn(
            f"A drift, or a far stronger rhythm outside the range, may have made the peak of "
            f"{counted(len(lobes), 'rhythmic gene')} (q < 0.05): {listing(lobes, 5)}. Give the time as a covariate, "
            "or scan a wider range."
        )
    clear = rhythmic[rhythmic["status"] == "ok"]
    if options.offset is None or not options.automatic or clear.empty or samples.people < 4:
        return
    shift = float(options.offset.moments().sd) ** 2 / samples.time.var() * clear["period"]
    harmful = (shift / (clear["period_high"] - clear["period_low"]) * 2).median() > _HARMFUL_SHIFT
    if harmful and not rules_out_classical(options, samples):
        warn(
            "The scan takes the wall clock to have set when sampling started and ended. If people's own clocks did, "
            f"periods are about {shift.median():.2g} too long: give error_model='classical' (--error-model classical). "
            "'berkson' silences this."
        )
