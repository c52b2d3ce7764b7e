"""The benchmark's rows beside those of another checkout, such as the last release.

Each checkout runs its own code in a process of its own. They take turns, so a slow spell of the machine hits both.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from experiments import benchmark, common
from experiments.measuring import verdict

_MOST_RATIO = 1.15
# It answers each line, an expression, with a number. Both checkouts must know the names that it uses.
_SERVER = """
import sys, warnings
from pathlib import Path
import jax, jaxcs, numpy as np
from experiments import benchmark, waiting
from experiments.measuring import seconds
warnings.simplefilter("ignore")
time, _, panels = benchmark.cases({genes}, 400)
def fit(case):
    return seconds(lambda: jaxcs.fit(panels[case][0], time, offset=benchmark.OFFSET, **panels[case][1]))[0]
def cold(case):
    jax.clear_caches()
    return fit(case)
def estimate():
    return seconds(lambda: jaxcs.estimate_offsets(panels["squared"][0], time))[0]
def scan():
    return seconds(lambda: jaxcs.scan_periods(panels["squared"][0][:, :48], np.arange(48) * 1.5, offset=None))[0]
for line in sys.stdin:
    print(*np.ravel(eval(line)), flush=True)
"""


class Checkout:
    def __init__(self, process: subprocess.Popen[str]) -> None:
        self._process = process

    def measure(self, expression: str) -> np.ndarray:
        assert self._process.stdin and self._process.stdout
        print(expression, file=self._process.stdin, flush=True)
        if not (answer := self._process.stdout.readline()):
            raise ValueError(f"A checkout failed at {expression}.")
        return np.array(answer.split(), float)


@contextmanager
def serving(folder: Path, genes: int) -> Iterator[Checkout]:
    command, pipe = [sys.executable, "-c", _SERVER.format(genes=genes)], subprocess.PIPE
    with subprocess.Popen(
        command, cwd=folder, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, text=True
    ) as process:
        yield Checkout(process)


def _rows(repeats: int) -> Iterator[tuple[list[str], str, int]]:
    """The names of the figures, the expression that gives them, and how often to ask."""
    for case in benchmark.cases(1, 8)[2]:
        yield [f"{case}: cold"], f"cold({case!r})", repeats
        yield [f"{case}: warm"], f"fit({case!r})", 5 * repeats
    yield ["estimate_offsets"], "estimate()", 5 * repeats
    yield ["scan_periods"], "scan()", 5 * repeats
    yield ["solve: compiling", "solve, subjects: compiling"], "waiting.compiling_solve(1)['compile_seconds']", repeats
    if data := common.data_folder():
        names = [f"jaxcs fit on {study}: {run} run" for study in ("liver", "brain") for run in ("first", "second")]
        yield names, f"waiting.commands(Path({str(data.resolve())!r}), 1)['seconds']", repeats


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("checkout", type=Path, help="a folder with the other version's jaxcs and experiments")
    parser.add_argument("--genes", type=common.positive, default=20_000)
    parser.add_argument("--repeats", type=common.positive, default=3)
    parser.add_argument("--only", nargs="+", default=[""], metavar="TEXT", help="rows whose name holds one of these")
    options, table = parser.parse_args(arguments), []
    rows = [row for row in _rows(options.repeats) if any(text in row[0][0] for text in options.only)]
    with serving(Path(__file__).parents[1], options.genes) as ours, serving(options.checkout, options.genes) as theirs:
        for names, expression, repeats in common.progress(rows, "rows"):
            taken = np.array([[one.measure(expression) for one in (ours, theirs)] for _ in range(repeats)])
            ratios = np.median(taken[:, 0] / taken[:, 1], axis=0)
            for name, own, other, ratio in zip(names, *np.median(taken, axis=0), ratios, strict=True):
                table.append((name, own, other, ratio, verdict(_MOST_RATIO, ratio)))
                print(f"{name}: {own:.3g} s beside {other:.3g} s, a ratio of {ratio:.2f}", flush=True)
    columns = ["row", "seconds", "other_seconds", "ratio", "verdict"]
    common.save(pd.DataFrame(table, columns=columns), options.out, "against.csv")


if __name__ == "__main__":
    common.run(main)
