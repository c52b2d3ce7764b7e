"""Table 3 and Figure 2 of the paper, from lists of DLMO times.

A list is a UTF-8 CSV file with one column of clock times for each study, or with the columns study and dlmo.
With no lists, this gives the mean, SD and skewness that each published row implies.
"""

import math
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from experiments import common
from jaxcs import offsets, plots

_ORDERS = np.arange(1, 9)


def read_lists(paths: list[Path]) -> dict[str, offsets.Empirical]:
    studies = {}
    for path in paths:
        header = path.read_text("utf-8-sig").partition("\n")[0]
        table = pd.read_csv(path, sep=";" if ";" in header else ",", dtype=str, header=None, encoding="utf-8-sig")
        table = table[1:].set_axis(table.iloc[0].fillna("").str.strip(), axis=1)
        named = table.rename(columns=str.lower)
        long = {"study", "dlmo"} <= set(named)
        for name, times in named["dlmo"].groupby(named["study"].fillna("")) if long else table.items():
            if name in (*studies, "combined") or not name or (not long and name[0].isdigit()):
                raise ValueError(f"{path.name} must name each study once, in its first line; it has {name!r}.")
            studies[name] = offsets.Empirical.from_clock_times(times)
    return studies | {"combined": offsets.Empirical(np.concatenate([one.values for one in studies.values()]))}


def table_3(studies: dict[str, offsets.Offset]) -> pd.DataFrame:
    """Taylor coefficients for radians, as the paper lists them, beside the moments in hours."""
    scale = common.HOURS_A_RADIAN**_ORDERS * [math.factorial(m) for m in _ORDERS]
    rows = [(name, *offset.kappa(8)[1:] / scale, *offset.moments()) for name, offset in studies.items()]
    return pd.DataFrame(rows, columns=["study", *(f"c{m}" for m in _ORDERS), "mean", "sd", "skewness"])


def _draw(name: str, offset: offsets.Offset, ax: object) -> None:
    plots.offset(offset, ax)
    if isinstance(offset, offsets.Empirical) and np.ptp(offset.values) > 0:
        hours = np.linspace(offset.values.min() - 1, offset.values.max() + 1, 200)
        density = stats.skewnorm.pdf(hours, *stats.skewnorm.fit(offset.values))
        ax.plot(hours, density * offset.people * ax.patches[0].get_width(), color="black")
    ax.set_title(name, parse_math=False)
    ax.set_xlabel("DLMO, hours from midnight")


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("lists", nargs="*", type=Path, metavar="LIST")
    options = parser.parse_args(arguments)
    published = {name: offsets.dlmo(name) for name in (*offsets.DLMO_STUDIES, "combined")}
    studies = read_lists(options.lists) if options.lists else published
    table = table_3(studies if options.lists else published | {"conservative": offsets.dlmo("conservative")})
    common.save(table, options.out, "table3.csv")
    columns = min(len(studies), 4)
    with common.picture(options.out, "dlmo.png", -(-len(studies) // columns), columns, sharex=True) as axes:
        for (name, offset), ax in zip(common.progress(studies.items(), "studies"), axes.flat, strict=False):
            _draw(name, offset, ax)
            ax.tick_params(labelbottom=True)
        for ax in axes.flat[len(studies) :]:
            ax.set_visible(False)


if __name__ == "__main__":
    common.run(main)
