"""R's packages as functions, so that they can take turns with ours."""

import functools
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

IN_R = ("limma", "edgeR", "glmGamPoi")


@functools.cache
def is_installed(package: str) -> bool:
    ask = ["Rscript", "-e", f"quit(status = !nzchar(system.file(package = '{package}')))"]
    return bool(shutil.which("Rscript")) and not subprocess.run(ask, capture_output=True, check=False).returncode


@contextmanager
def in_r(time: np.ndarray, depth: np.ndarray, values: np.ndarray, peer: str, case: str) -> Iterator[Callable]:
    """A function that fits these values and returns the coefficients. Its first call also loads the package."""
    with tempfile.TemporaryDirectory() as folder:
        for name, numbers in {"time": time, "depth": depth, case: values}.items():
            numbers.tofile(Path(folder, name))
        script = ["Rscript", Path(__file__).with_name("peers.R"), folder]
        with subprocess.Popen(script, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

            def fit() -> np.ndarray:
                print(peer, case, sep="\t", file=process.stdin, flush=True)
                if process.stdout.readline() != "done\n":
                    raise ValueError(f"{peer} failed on the case '{case}'.")
                return np.fromfile(Path(folder, "coefficients")).reshape(len(values), -1)

            yield fit
