"""``read_study`` beside ``pandas.read_csv`` on the same file, at full size and at a tenth of it.

jaxcs parses numbers with orjson. With Python's float or NumPy's loadtxt in its place, a wide file takes twice as long.
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxcs
from experiments import common
from experiments.measuring import seconds, verdict

# A file, and the most that it may take of pandas' time.
_TARGETS = {"wide": 3, "wide, counts": 3, "wide, an NA in every row": 3, "long": 5}


def _table(kind: str, genes: int, samples: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    samples //= 4 if kind == "long" else 1
    times = np.linspace(0, 48, samples).round(2)
    values = rng.poisson(200, (genes, samples)) if "counts" in kind else rng.normal(8, 2, (genes, samples)).round(4)
    if "NA" in kind:
        values[np.arange(genes), rng.integers(samples, size=genes)] = np.nan
    table = pd.DataFrame(values, pd.Index([f"gene{at}" for at in range(genes)], name="gene"), times)
    if kind != "long":
        return table
    columns = {"sample": np.tile([f"s{at}" for at in range(samples)], genes), "time": np.tile(times, genes)}
    return pd.DataFrame(columns | {"value": values.ravel()}, table.index.repeat(samples))


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--genes", type=common.positive, default=20_000)
    parser.add_argument("--samples", type=common.positive, default=400, help="the long table has a quarter of them")
    parser.add_argument("--repeats", type=common.positive, default=5)
    options = parser.parse_args(arguments)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        whole, tenth = Path(folder, "whole.csv"), Path(folder, "tenth.csv")
        for kind, target in common.progress(_TARGETS.items(), "files"):
            (table := _table(kind, options.genes, options.samples)).to_csv(whole, na_rep="NA")
            table[: len(table) // 10].to_csv(tenth, na_rep="NA")
            read = jaxcs.read_study(whole).expression.to_numpy()
            np.testing.assert_array_equal(read.ravel(), np.ravel(table["value"] if kind == "long" else table))
            jobs = partial(jaxcs.read_study, whole), partial(pd.read_csv, whole), partial(jaxcs.read_study, tenth)
            ours, theirs, small = seconds(*jobs, repeats=options.repeats)
            rows.append((kind, len(table), ours, ours / theirs, target, verdict(target, ours / theirs), ours / small))
    columns = ["file", "rows", "seconds", "times_pandas", "target", "verdict", "times_a_tenth"]
    common.save(pd.DataFrame(rows, columns=columns), options.out, "reading.csv")


if __name__ == "__main__":
    common.run(main)
