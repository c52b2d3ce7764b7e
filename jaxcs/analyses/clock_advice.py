"""The warnings that follow an estimate of offsets.

It takes a clear reading to name a suspect. Of 15 AM-for-PM errors, 13 were found where a sample's time is read to 1 h,
8 at 1.8 h, and 2 in whole blood, which is read to about 3 h. So above 1.5 h, the summary says that one may go
unnoticed.
"""

import numpy as np
import pandas as pd

from jaxcs.analyses.clock_tables import unsampled_arc
from jaxcs.clocks.anchoring import Placed
from jaxcs.clocks.estimate import Estimate
from jaxcs.support.clock import wrap
from jaxcs.support.messages import counted, listing, warn


def advise_on_suspects(samples: pd.DataFrame, period: float) -> None:
    if len(suspects := samples[samples["status"] == "suspect"]):
        offsets = wrap((suspects["time"] - suspects["read_time"]).to_numpy(), period)
        names = listing((f"{name} (offset {one:+.3g})" for name, one in zip(suspects.index, offsets, strict=True)), 12)
        some = counted(len(suspects), "sample contradicts its recorded time", "samples contradict their recorded times")
        warn(
            f"{some}, as after a swap or an AM for a PM: {names}. The spread leaves out such samples, but a fit uses "
            "them, so correct or drop them. A person whose samples are all off alike may have a shifted clock, as from "
            "night work."
        )


def advise_on_people(found: Estimate, placed: Placed, people: pd.Index) -> None:
    """``people`` has the label of each clock."""
    advice = "An offset is recorded time - internal time, in the unit of time, so a late clock's is positive."
    if placed.reversed:
        warn(f"The known offsets run against those that the genes show. Check their sign. {advice}")
    elif placed.contradicted.any():
        names = listing(people[placed.contradicted].unique())
        warn(
            f"The genes contradict the known offset of {names}, beside the others'. The "
            f"mean does without it, but a fit uses it, so check it. {advice}"
        )
    if found.effects and found.effects.unclear.any():
        warn(
            "Some kinds of people are too few, or have too weak a rhythm, for their clocks to be read: "
            f"{listing(people[found.effects.unclear].unique(), 4)}. Their offsets and read times, and the effects on "
            "the mean and the spread that rest on them, have intervals that hold every value."
        )


def advise_on_unsampled_hours(time: np.ndarray, period: float) -> None:
    if gap := unsampled_arc(time, period)[1] / (2 * np.pi):
        warn(
            f"No timed sample lies in {gap:.0%} of the cycle. An untimed one from there may be read as from other "
            "hours, with an interval that misses."
        )
