"""The people's part of the page: their estimated offsets, and the time that each of their samples shows."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcs.analyses.clocks import Clocks
from jaxcs.cli.report.columns import Columns
from jaxcs.cli.report.packing import packed
from jaxcs.support.clock import wrap


def people_section(clocks: Mapping[Hashable, Clocks], subject: pd.Series | None) -> dict[str, Any]:
    """``clocks`` is by group, or has the one key None. Without a ``subject``, each sample is a person."""
    person_of = {} if subject is None else dict(zip(subject.index.map(str), subject.map(str), strict=True))
    people, samples = list[pd.DataFrame](), list[pd.DataFrame]()
    known = any(one.settings["known_offsets"] for one in clocks.values())
    for group, one in clocks.items():
        first, period = sum(map(len, people)), one.settings["period"]
        rows = {str(name): first + at for at, name in enumerate(one.table.index)}
        time, read = (one.samples[name].to_numpy() for name in ("time", "read_time"))
        # A read time is unwrapped about the average clock's, so that midnight cuts no cloud in two.
        expected = time % period - one.settings["mean"]
        added = {
            "offset": wrap(time - read, period),
            "row": [rows.get(person_of.get(name, name), np.nan) for name in one.samples.index.map(str)],
            "x": time % period,
            "y": expected + wrap(read - expected, period),
        }
        own = one.table if group is None else one.table.assign(group=str(group))
        people.append(
            own.assign(given=np.where(own["offset_low"] == own["offset_high"], "yes", "no")) if known else own
        )
        samples.append(one.samples.assign(**added))
    of_people, of_samples = Columns.of(pd.concat(people), "person"), Columns.of(pd.concat(samples), "sample")
    return {
        "columns": of_people.shown(),
        "parts": [packed(of_people.fields(slice(None)))],
        "samples": packed(of_samples.fields(slice(None))),
        "mean": np.mean([one.settings["mean"] for one in clocks.values()]),
    }
