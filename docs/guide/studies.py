"""Put the files of a worked study in a new folder here, or redraw the guide's pictures.

The files are the real ones if JAXCS_DATA names the folder of real data. Otherwise they are a simulated twin, which has
the same layout, columns and named genes, and a truth.csv of what was simulated.
"""

import argparse
import contextlib
import os
import re
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

GUIDE = Path(__file__).resolve().parent
PAGES = {"diets": "liver-counts", "blood": "blood-ratios", "brain": "brain", "new-model": "liver-hourly"}
NOTE = "SOURCE.txt"
RADIANS_AN_HOUR = 2 * np.pi / 24


def _genes(rng, count, rhythmic, named, amplitudes):
    """The first ``rhythmic`` genes have a rhythm, and the named ones come first and have the largest."""
    amplitude = np.where(np.arange(count) < rhythmic, rng.uniform(*amplitudes, count), 0)
    amplitude[: len(named)] = amplitudes[1]
    names = pd.Index([*named, *(f"simulated{row}" for row in range(len(named), count))], name="gene")
    return pd.DataFrame({"amplitude": amplitude, "peak_time": rng.uniform(0, 24, count)}, names)


def _column(truth, name):
    return truth[name].to_numpy()[:, None]


def _waves(truth, time):
    return _column(truth, "amplitude") * np.cos(RADIANS_AN_HOUR * (time - _column(truth, "peak_time")))


def _liver_counts(rng):
    """A third of the rhythmic genes peak 3 h earlier on the fat diet. The last 300 genes are hardly expressed."""
    samples = pd.DataFrame({"time": np.tile(np.arange(0, 24, 4).repeat(3), 2), "group": np.repeat(["HFD", "NC"], 18)})
    truth = _genes(rng, 1500, 450, ["ENSMUSG00000020038.9"], (0.3, 1.0))
    truth["peak_shift"] = np.where(np.arange(1500) < 150, -3.0, 0.0)
    time = samples["time"].to_numpy() - _column(truth, "peak_shift") * (samples["group"] == "HFD").to_numpy()
    level = np.concatenate([rng.uniform(4, 8, 1200), rng.uniform(-6, 1, 300)])[:, None]
    mean = np.exp(level + _waves(truth, time) + rng.normal(0, 0.2, 36))
    return rng.poisson(rng.gamma(40, mean / 40)), samples, truth


def _blood_ratios(rng):
    """Each person gives nine samples round the clock in each condition, and every gene follows DLMO in full."""
    visits = pd.MultiIndex.from_product(
        [["Sleep Extension", "Sleep Restriction"], [f"person{one}" for one in range(20)]], names=["group", "subject"]
    ).to_frame(index=False)
    visits["dlmo"] = (np.tile(rng.normal(-0.5, 1.6, 20), 2) + np.repeat([0, 0.9], 20)) % 24
    samples = visits.loc[visits.index.repeat(9)].reset_index(drop=True)
    internal = np.tile(np.arange(9) * 24 / 9, 40) + rng.uniform(0, 24, 40).repeat(9)
    samples["time"] = (internal + samples["dlmo"]) % 24
    truth = _genes(rng, 85, 85, [], (0.15, 0.6))
    baselines = rng.normal(0, 2, (85, 1)) + np.tile(rng.normal(0, 0.3, (85, 20)).repeat(9, axis=1), 2)
    values = baselines + _waves(truth, internal) + rng.normal(0, 0.3, (85, 360))
    return values, samples[["time", "subject", "group", "dlmo"]], truth


def _brain(rng):
    """Clocks run 0.8 h earlier with each decade. Their spread of 1.5 h, and the genes' amplitudes, do not change."""
    age, internal = rng.integers(16, 90, 146), rng.uniform(0, 24, 146)
    time = (internal - 0.08 * (age - age.mean()) + rng.normal(0, 1.5, 146) + 6) % 24 - 6
    samples = pd.DataFrame({"time": time, "subject": [f"simulated{one}" for one in range(146)], "age": age})
    truth = _genes(rng, 1000, 60, ["PER2"], (0.15, 0.5))
    return rng.uniform(5, 10, (1000, 1)) + _waves(truth, internal) + rng.normal(0, 0.3, (1000, 146)), samples, truth


def _liver_hourly(rng):
    """The clock genes lean, and the noise has heavy tails."""
    named = ["Arntl", "Clock", "Cry1", "Cry2", "Dbp", "Nr1d1", "Nr1d2", "Per1", "Per2", "Rorc"]
    time, truth = np.arange(18, 66), _genes(rng, 200, 10, named, (1.0, 1.0))
    truth["lean"] = np.concatenate([np.linspace(-0.5, 0.5, 10), np.zeros(190)])
    angle = RADIANS_AN_HOUR * (time - _column(truth, "peak_time"))
    waves = _column(truth, "amplitude") * np.cos(angle + _column(truth, "lean") * (1 - np.cos(angle)))
    values = rng.uniform(6, 9, (200, 1)) + waves + 0.15 * rng.standard_t(4, (200, 48))
    return values, pd.DataFrame({"time": time}), truth


TWINS = {"liver-counts": _liver_counts, "blood-ratios": _blood_ratios, "brain": _brain, "liver-hourly": _liver_hourly}


def provide(study):
    """Write the study's folder in the current one, and return a sentence on what it holds."""
    folder, data = Path(study), os.environ.get("JAXCS_DATA")
    files = "expression.csv" if study == "blood-ratios" else "expression.csv.gz", "samples.csv"
    if folder.exists() and not (folder / NOTE).exists():
        raise SystemExit(f"{folder} is here already, and this script did not write it. Run it in another folder.")
    if data and not all(Path(data, study, name).is_file() for name in files):
        raise SystemExit(f"{Path(data, study)} lacks {' or '.join(files)}. Unset JAXCS_DATA to get a simulated twin.")
    if data:
        note = f"{folder} holds the real study, copied from JAXCS_DATA."
    else:
        note = (
            f"{folder} holds a SIMULATED twin, because JAXCS_DATA is not set. "
            "Its results will not be those in the guide; truth.csv says what they should be."
        )
    folder.mkdir(exist_ok=True)
    (folder / NOTE).write_text(note + "\n", encoding="utf-8")
    (folder / ".gitignore").write_text("*\n", encoding="utf-8")  # the real data are not ours to commit
    if data:
        (folder / "truth.csv").unlink(missing_ok=True)
        for name in files:
            shutil.copyfile(Path(data, study, name), folder / name)
    else:
        values, samples, truth = TWINS[study](np.random.default_rng(0))
        samples.index = pd.Index([f"simulated{one}" for one in range(len(samples))], name="sample")
        pd.DataFrame(values, truth.index, samples.index).round(5).to_csv(folder / files[0])
        samples.to_csv(folder / files[1])
        truth.to_csv(folder / "truth.csv")
    return note


def blocks(page, language):
    text = (GUIDE / f"{page}.md").read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def run_python(page):
    """Run a page's Python in the current folder, and return the names that it defines."""
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, f"{page}.md", "exec"), names)
    return names


def redraw(page, into=GUIDE):
    from PIL import Image  # it comes with Matplotlib

    if not os.environ.get("JAXCS_DATA"):
        raise SystemExit("The guide's pictures show the real studies, so set JAXCS_DATA to redraw them.")
    os.environ["JAXCS_DATA"] = str(Path(os.environ["JAXCS_DATA"]).resolve())
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        provide(PAGES[page])
        run_python(page)
        with Image.open(f"{page}.png") as picture:  # a palette makes the file a third of the size
            small = picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    small.save(into / f"{page}.png", optimize=True)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    choice = parser.add_mutually_exclusive_group(required=True)
    choice.add_argument("study", nargs="?", choices=TWINS)
    choice.add_argument("--redraw", action="store_true", help="run every page on the real data, and keep its picture")
    options = parser.parse_args(arguments)
    if options.redraw:
        for page in PAGES:
            redraw(page)
    else:
        print(provide(options.study))


if __name__ == "__main__":
    main()
