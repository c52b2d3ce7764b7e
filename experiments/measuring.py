"""Clocks and a memory gauge for the benchmark."""

import re
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

_STATUS = Path("/proc/self/status")


def seconds(*jobs: Callable[[], Any], repeats: int = 1) -> np.ndarray:
    """Each job's median. They take turns, so that a slow spell of the machine hits them alike."""
    taken = np.zeros((repeats, len(jobs)))
    for turn, at in np.ndindex(taken.shape):
        time.sleep(0.2)  # BLAS threads spin for a while after a call, which would slow the next job
        start = time.perf_counter()
        jobs[at]()
        taken[turn, at] = time.perf_counter() - start
    return np.median(taken, axis=0)


def verdict(larger: float, smaller: float) -> str:
    """On a figure and its target. Without either there is none."""
    return "" if np.isnan(larger + smaller) else "met" if larger >= smaller else "MISSED"


def heap_megabytes() -> float:
    """Resident memory that no file backs, so a memory-mapped matrix does not count. Linux only."""
    found = re.search(r"RssAnon:\s*(\d+)", _STATUS.read_text()) if _STATUS.exists() else None
    return int(found[1]) * 1024 / 1e6 if found else np.nan


def watched(job: Callable[[], Any]) -> tuple[float, float, float]:
    """Seconds, then the heap before the job and at its peak."""
    readings, finished = [heap_megabytes()], threading.Event()

    def watch() -> None:
        while not finished.wait(0.01):
            readings.append(heap_megabytes())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        (taken,) = seconds(lambda: (job(), readings.append(heap_megabytes())))
    finally:
        finished.set()
        watcher.join()
    return taken, readings[0], max(readings)
