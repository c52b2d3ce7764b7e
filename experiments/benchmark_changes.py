"""The time of a fit with four terms beside limma's, and the memory of all pairs of 30 groups."""

import multiprocessing
import resource
import shutil
import subprocess
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxcs
from experiments import changes, common
from experiments.measuring import seconds
from experiments.studies import OFFSET

_LIMMA = """
files <- file.path(commandArgs(TRUE)[1], c("values", "design"))
design <- as.matrix(read.csv(files[2]))
y <- matrix(readBin(files[1], "double", file.size(files[1]) / 8), ncol = nrow(design), byrow = TRUE)
job <- function() limma::topTable(limma::eBayes(limma::lmFit(y, design)), coef = 14:15, number = Inf)
cat(median(replicate(as.integer(commandArgs(TRUE)[2]), system.time(job())[["elapsed"]])))
"""


def _limma_seconds(values: np.ndarray, design: np.ndarray, repeats: int) -> float:
    if not shutil.which("Rscript"):
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        values.tofile(Path(folder, "values"))
        pd.DataFrame(design).to_csv(Path(folder, "design"), index=False)
        return float(subprocess.check_output(["Rscript", "-e", _LIMMA, folder, str(repeats)]))


def speed(repeats: int) -> pd.DataFrame:
    """20,000 × 400: the fit, and the test of one term."""
    rng = np.random.default_rng(0)
    time, sheet = rng.uniform(0, 24, 400), pd.DataFrame(rng.normal(size=(400, 4)), columns=list("abcd"))
    values = rng.normal(np.cos((time - rng.uniform(0, 24, (20_000, 1))) * np.pi / 12), 0.5)

    def job(**options: object) -> pd.DataFrame:
        return jaxcs.fit(values, time, covariates=sheet, rhythm_by="a + b + c + d", **options).test("rhythm:d")

    jobs = {"no offset": partial(job, offset=None)}
    jobs |= {name: partial(job, offset=OFFSET, error_model=name) for name in ("berkson", "classical")}
    with common.quietly():
        cold, warm = seconds(*jobs.values()), seconds(*jobs.values(), repeats=repeats)
    design = changes.design_of(time, {name: sheet[[name]].to_numpy() for name in sheet})[0]
    table = pd.DataFrame({"fit": list(jobs), "cold_seconds": cold, "warm_seconds": warm})
    return table.assign(limma_seconds=(limma := _limma_seconds(values, design, repeats)), times_faster=limma / warm)


def _all_pairs() -> tuple[int, float, float]:
    """2,000 genes in 30 groups of 12 samples. The peak is the whole process's, with Python and JAX."""
    time, values = np.tile(np.arange(0.0, 24, 2), 30), np.random.default_rng(0).normal(size=(2000, 360))
    with common.quietly():
        (taken,) = seconds(lambda: jaxcs.compare(values, time, np.arange(360) // 12, offset=OFFSET, pairs="all"))
    return 30, taken, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--repeats", type=common.positive, default=5)
    options = parser.parse_args(arguments)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        memory = pd.DataFrame([process.submit(_all_pairs).result()], columns=["groups", "cold_seconds", "peak_mb"])
    common.save(memory, options.out, "all-pairs.csv")
    common.save(speed(options.repeats), options.out, "terms.csv")


if __name__ == "__main__":
    common.run(main)
