"""The table of ``--curves``: fitted curves with their bands, on the scale of the data."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxcs.analyses.comparison import Comparison
from jaxcs.analyses.result import Result
from jaxcs.analyses.viewing import at_means, views_of
from jaxcs.panels.curve_fits import shown_times

TABLE_POINTS = 49
_GENES_AT_ONCE = 2**10


def curve_table(result: Result | Comparison) -> pd.DataFrame:
    """One row for each gene, group and time, over one period or, if the curve has none, over the study."""
    views = views_of(result) if isinstance(result, Comparison) else [at_means(result)]
    genes, times = views[0].table.index, np.linspace(*shown_times(views[0].panel_fit), TABLE_POINTS)

    def parts() -> Iterator[pd.DataFrame]:
        for rows in np.split(np.arange(len(genes)), range(_GENES_AT_ONCE, len(genes), _GENES_AT_ONCE)):
            curves = [view.curves(rows, times)._asdict() for view in views]
            lines = {name: np.hstack([one[name] for one in curves]).ravel() for name in curves[0]}
            status = np.column_stack([view.table["status"].iloc[rows] for view in views]).repeat(len(times))
            yield pd.DataFrame({"time": np.tile(times, len(rows) * len(views)), **lines, "status": status})

    table = pd.concat(parts()).set_axis(genes.repeat(len(times) * len(views)))
    if isinstance(result, Comparison):
        table.insert(0, "group", result.groups["group"].to_numpy().repeat(len(times)))
    return table
