"""What the experiments share."""

import argparse
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from tqdm import tqdm

import jaxcs

PAPER = Path(__file__).parent / "paper"
HOURS_A_RADIAN = 12 / np.pi


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    arguments.add_argument("--out", type=Path, required=True, metavar="FOLDER", help="for tables and pictures")
    return arguments


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def data_folder() -> Path | None:
    return Path(os.environ["JAXCS_DATA"]) if os.environ.get("JAXCS_DATA") else None


def progress(steps: Iterable[Any], what: str) -> Iterable[Any]:
    return tqdm(list(steps), desc=what, mininterval=0.5)


def verdict(value: float, target: tuple[float, float] | None) -> tuple[float, float, str]:
    """The target's limits, and whether the value met them."""
    if target is None:
        return np.nan, np.nan, ""
    return *target, "met" if target[0] <= value <= target[1] else "MISSED"


def save(table: pd.DataFrame, folder: Path, name: str, *, show: bool = True) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    table.to_csv(folder / name, index=False, float_format="%.6g")
    if show:
        print(f"\n{name}\n{table.to_string(index=False, float_format='{:.4g}'.format)}")


@contextmanager
def picture(folder: Path, name: str, rows: int, columns: int, **options: Any) -> Iterator[Any]:
    """A grid of axes, saved on leaving."""
    figure = Figure(figsize=(3.3 * columns, 2.7 * rows), layout="constrained")
    yield figure.subplots(rows, columns, squeeze=False, **options)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=110)


@contextmanager
def quietly() -> Iterator[None]:
    """Experiments try on purpose what the library warns against."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxcs.JaxcsWarning)
        yield


def angle(radians: Any) -> np.ndarray:
    """The same direction, within half a turn of 0."""
    return np.angle(np.exp(1j * np.asarray(radians)))


def run(main: Callable[[], None]) -> None:
    try:
        main()
    except (ValueError, OSError, ImportError) as fault:
        sys.exit(f"Error: {fault}")
