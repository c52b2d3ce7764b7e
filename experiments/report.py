"""The report of fat-counts: its size, the time to write it, and how soon Chromium opens it and answers a search.

    python -m experiments.report --out results

Each time is the median of five. The command is timed on its later runs, when it is quickest, in turn with and without
``--report``. The page is open once its table and both pictures are drawn. A search lasts from the keystroke to the
next frame, which shows its rows.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from playwright.sync_api import sync_playwright

from experiments import common

COUNTS = ["--offset", "none", "--loss", "negative_binomial", "--size-factors", "median_ratio", "--moderate"]
JOBS = {
    "fit, two covariates": ["fit", "--covariates", "genotype,tissue"],
    "fit, genotype * tissue": ["fit", "--rhythm-by", "genotype * tissue"],
    "compare genotypes": ["compare", "--group", "genotype", "--covariates", "tissue"],
}
SEARCHES = ["E", "ENSMUSG000000208", "ENSMUSG00000020893", "none such", "ENSMUSG00000055116, ENSMUSG00000020889"]
SEARCH = """async text => {
    const box = document.querySelector('#genes .search'), start = performance.now();
    box.value = text;
    box.dispatchEvent(new Event('input'));
    await new Promise(done => requestAnimationFrame(() => setTimeout(done)));
    return (performance.now() - start) / 1000;
}"""
REPEATS = 5


def seconds(command: list[object], cache: Path) -> float:
    start = time.perf_counter()
    subprocess.run(
        list(map(str, command)), check=True, capture_output=True, env=os.environ | {"JAXCS_CACHE_DIR": str(cache)}
    )
    return time.perf_counter() - start


def in_browser(report: Path) -> dict[str, object]:
    opening, searching = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for _ in range(REPEATS):
            with browser.new_context(offline=True) as context:
                tab, start = context.new_page(), time.perf_counter()
                tab.goto(report.as_uri())
                tab.wait_for_function("() => !document.getElementById('waiting')")
                opening.append(time.perf_counter() - start)
                searching.append([(tab.wait_for_timeout(1000), tab.evaluate(SEARCH, text))[1] for text in SEARCHES])
                carried = " ".join(tab.inner_text("#carried").split())
    return {"opens": np.median(opening), "slowest search": np.median(searching, axis=0).max(), "holds": carried}


def measured(job: list[str], study: Path, folder: Path) -> dict[str, object]:
    files = [study / "expression.csv.gz", "--samples", study / "samples.csv", "--out", folder / "table.csv"]
    plain, report = [sys.executable, "-m", "jaxcs", *job, *files, *COUNTS], folder / "report.html"
    runs = [
        [seconds(one, folder / "cache") for one in (plain, [*plain, "--report", report])] for _ in range(1 + REPEATS)
    ]
    without, with_report = np.median(runs[1:], axis=0)
    return {
        "MB": report.stat().st_size / 1e6,
        "command": without,
        "added": with_report / without - 1,
        **in_browser(report),
    }


def main() -> None:
    out = common.parser(__doc__).parse_args().out
    if (data := common.data_folder()) is None:
        raise SystemExit("Set JAXCS_DATA to the folder of real data.")
    with tempfile.TemporaryDirectory() as folder:
        rows = [{"job": name, **measured(job, data / "fat-counts", Path(folder))} for name, job in JOBS.items()]
    common.save(pd.DataFrame(rows), out, "report.csv")


if __name__ == "__main__":
    common.run(main)
