"""``jaxcs demo``: a simulated study, fitted through the same files and options as a real one."""

import shlex
from pathlib import Path

import click
import numpy as np
import pandas as pd

from jaxcs.analyses.simulation import Simulation, simulate
from jaxcs.cli.jobs import Job
from jaxcs.files.writing import atomically
from jaxcs.support.clock import wrap

_RESULTS = ("results.csv", "results.csv.json", "report.html")


def run_demo(folder: Path) -> None:
    study = simulate(genes=3000, people=40, visits=6)
    _write_inputs(study, folder)
    click.echo(
        "Simulated 40 people, each sampled 6 times round the clock. Their melatonin onset (DLMO) is near 22:00,\n"
        "with an SD of 1.8 h and a tail of night owls. The fit sees only the distribution of these times.\n"
    )
    expression, samples = folder / "expression.csv", folder / "samples.csv"
    out, report, offset = folder / "results.csv", folder / "report.html", f"{samples}:dlmo"
    table = Job(expression, offset, samples, subject="subject", out=out, report=report).fit().table
    click.echo(_side_by_side(study.truth, table))
    command = ["jaxcs", "fit", expression, "--samples", samples, "--offset", offset, "--subject", "subject"]
    click.echo(f"\nOpen {report} for pictures. The files beside it are templates; to fit them again:")
    click.echo("  " + shlex.join(map(str, [*command, "--out", out, "--report", report])))


def _write_inputs(study: Simulation, folder: Path) -> None:
    minutes = (study.samples["offset"] * 60).round().astype(int) % (24 * 60)
    sheet = study.samples[["time", "subject"]].assign(dlmo=[f"{at // 60:02}:{at % 60:02}" for at in minutes])
    sheet["sex"] = np.where(pd.factorize(sheet["subject"])[0] % 2, "male", "female")  # to try compare on
    tables = {"expression.csv": study.expression, "samples.csv": sheet, "truth.csv": study.truth}
    contents = {name: table.round(3).to_csv(lineterminator="\n").encode() for name, table in tables.items()}
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Give --out a folder.")
    present = [name for name in (*contents, *_RESULTS) if (folder / name).exists()]
    ours = [name for name in present if name in contents and (folder / name).read_bytes() == contents[name]]
    if others := [name for name in present if name not in ours and (name in contents or not ours)]:
        raise ValueError(f"{folder / others[0]} is not the demo's own, and would be lost. Give --out another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in contents.items():
        with atomically(folder / name) as stream:
            stream.write(content)


def _side_by_side(truth: pd.DataFrame, table: pd.DataFrame) -> str:
    truth = truth[truth["amplitude"] > 0]
    table = table.loc[truth.index]
    amplitudes = np.column_stack([truth["amplitude"], table["naive_amplitude"], table["amplitude"]])
    peaks = np.column_stack([truth["peak_time"], table["naive_peak_time"], table["peak_time"]])

    def line(label: str, left: object, right: object, form: str = "") -> str:
        cells = ["".join(f"{value:>10{form}}" for value in np.ravel(np.asarray(part))) for part in (left, right)]
        return f"{label:<14}{cells[0]}    {cells[1]}"

    names = ["truth", "naive", "corrected"]
    lines = [f"\n{'':<14}{'amplitude':^30}    {'peak time (h)':^30}".rstrip(), line("gene", names, names)]
    lines += [line(str(truth.index[at]), amplitudes[at], peaks[at], ".2f") for at in range(6)]
    ratio = np.median(amplitudes / amplitudes[:, :1], axis=0)
    error = np.median(np.abs(wrap(peaks - peaks[:, :1], 24)), axis=0)
    return "\n".join(lines) + (
        f"\n\nMedians over the {len(truth)} rhythmic genes:\n"
        f"  amplitude, as a share of the truth:  naive {ratio[1]:.0%}, corrected {ratio[2]:.0%}\n"
        f"  error of the peak:                   naive {error[1]:.2f} h, corrected {error[2]:.2f} h"
    )
