"""``jaxcs fit`` beside Rscript, from the files of a real study to a table on disk. It needs JAXCS_DATA.

edgeR's pipeline is TMM, estimateDisp and the quasi-likelihood test. Each run is a new process, and reads gzipped files.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from experiments import common, peers
from experiments.measuring import seconds, verdict

_COUNTS = ["--loss", "negative_binomial", "--size-factors", "median_ratio"]
_RUNS = ("empty cache", "second", "less one sample")


class Job(NamedTuple):
    study: str
    options: list[str]
    peer: str
    targets: tuple[float, ...]  # for each run: the most that it may take of the peer's time
    terms: str = ""


JOBS = [
    Job("liver-counts", _COUNTS, "edgeR", (0.6, 0.35, 0.35)),
    Job("fat-counts", [*_COUNTS, "--moderate"], "edgeR", (0.6,), "genotype * tissue"),
    Job("brain", [], "limma", (1.3, 1.0)),
]


def timed(job: Job, data: Path, repeats: int) -> pd.DataFrame:
    matrix, sheet = data / job.study / "expression.csv.gz", data / job.study / "samples.csv"
    with tempfile.TemporaryDirectory() as folder:
        cache, out, fewer = Path(folder, "cache"), Path(folder, "out.csv"), Path(folder, "fewer.csv.gz")
        pd.read_csv(matrix, index_col=0).iloc[:, 1:].to_csv(fewer)
        # An installed package has its bytecode, and a checkout may keep it too.
        environment = os.environ | {"JAXCS_CACHE_DIR": str(cache), "PYTHONDONTWRITEBYTECODE": ""}
        run = partial(subprocess.run, check=True, capture_output=True, env=environment)
        options = ["--samples", sheet, "--offset", "normal:0,1.5", "--out", out, *job.options]
        options += ["--rhythm-by", job.terms] if job.terms else []
        files = (matrix, matrix, fewer)[: len(job.targets)]
        turns = [partial(run, [sys.executable, "-m", "jaxcs", "fit", file, *options]) for file in files]
        script = ["Rscript", Path(__file__).with_name("pipelines.R"), job.peer, matrix, sheet, out]
        turns += [partial(run, [*script, *filter(None, [job.terms])])] if peers.is_installed(job.peer) else []
        taken = seconds(partial(shutil.rmtree, cache, ignore_errors=True), *turns, repeats=repeats)[1:]
    theirs = taken[-1] if len(taken) > len(files) else np.nan
    rows = [
        (job.study, name, ours, job.peer, theirs, ours / theirs, target, verdict(target, ours / theirs))
        for name, ours, target in zip(_RUNS, taken, job.targets, strict=False)
    ]
    columns = ["study", "run", "seconds", "peer", "peer_seconds", "share_of_peer", "target", "verdict"]
    return pd.DataFrame(rows, columns=columns)


def commands(data: Path, repeats: int) -> pd.DataFrame:
    return pd.concat([timed(job, data, repeats) for job in common.progress(JOBS, "whole commands")])
