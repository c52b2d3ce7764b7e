"""``jaxcs demo``: a simulated study, fitted through the same files and options as a real one."""

import shlex
from pathlib import Path

import click
import numpy as np
import pandas as pd

from jaxcs.analyses.result import Result
from jaxcs.analyses.simulation import Simulation, simulate
from jaxcs.cli.jobs import Job
from jaxcs.support.clock import wrap
from jaxcs.support.drafts import atomically

_RESULTS = ("results.csv", "results.csv.json", "estimated.csv", "estimated.csv.json", "report.html")


def run_demo(folder: Path) -> None:
    study = simulate(genes=3000, people=40, visits=6)
    _write_inputs(study, folder)
    click.echo(
        "Simulated 40 people, each sampled 6 times round the clock. Their melatonin onset (DLMO) is near 22:00,\n"
        "with an SD of 1.8 h and a tail of night owls."
    )
    click.echo("\nFirst, with the distribution of their measured DLMO:", err=True)
    expression, samples = folder / "expression.csv", folder / "samples.csv"
    out, report = folder / "results.csv", folder / "report.html"
    measured = Job(expression=expression, offset=f"{samples}:dlmo", samples=samples, subject="subject", out=out).fit()
    click.echo("\nThen with no DLMO at all, and offsets that are estimated from the genes:", err=True)
    estimated = Job(
        expression=expression,
        offset="estimate",
        samples=samples,
        subject="subject",
        out=folder / "estimated.csv",
        report=report,
    ).fit()
    click.echo(_side_by_side(study, measured, estimated))
    command = ["jaxcs", "fit", expression, "--samples", samples, "--subject", "subject", "--offset", "estimate"]
    click.echo(f"\nOpen {report} for pictures. The files beside it are templates; to fit them again:")
    click.echo("  " + shlex.join(map(str, [*command, "--out", folder / "estimated.csv", "--report", report])))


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
        with atomically(folder / name) as (stream,):
            stream.write(content)


def _side_by_side(study: Simulation, measured: Result, estimated: Result) -> str:
    truth, offsets = study.truth[study.truth["amplitude"] > 0], study.samples.groupby("subject")["offset"].first()
    first, second, origin = measured.table.loc[truth.index], estimated.table.loc[truth.index], offsets.mean()
    amplitudes = np.column_stack(
        [truth["amplitude"], first["naive_amplitude"], first["amplitude"], second["amplitude"]]
    )
    own_peaks = np.column_stack([truth["peak_time"], first["naive_peak_time"], first["peak_time"], second["peak_time"]])
    peaks = (own_peaks + np.array([origin, 0, origin, 0])) % 24

    def line(label: str, left: object, right: object, form: str = "") -> str:
        cells = ["".join(f"{value:>10{form}}" for value in np.ravel(np.asarray(part))) for part in (left, right)]
        return f"{label:<10}{cells[0]}    {cells[1]}"

    def medians(label: str, values: np.ndarray, form: str) -> str:
        return f"  {label:<48}" + "".join(f"{value:>10{form}}" for value in np.median(values, axis=0)[1:])

    names = ["truth", "naive", "measured", "estimated"]
    assert estimated.clocks is not None
    error = (estimated.clocks.table["offset"] - offsets).std()
    return "\n".join(
        [
            f"\n{'':<10}{'amplitude':^40}    {'peak on the wall clock (h)':^40}".rstrip(),
            line("gene", names, names),
            *(line(str(truth.index[at]), amplitudes[at], peaks[at], ".2f") for at in range(6)),
            f"\n{f'Medians over the {len(truth)} rhythmic genes:':<50}" + "".join(f"{name:>10}" for name in names[1:]),
            medians("amplitude, as a share of the truth", amplitudes / amplitudes[:, :1], ".0%"),
            medians("error of the peak on the wall clock, h", np.abs(wrap(peaks - peaks[:, :1], 24)), ".2f"),
            medians("the same if read as hours after DLMO", np.abs(wrap(own_peaks - own_peaks[:, :1], 24)), ".2f"),
            f"\nThe last line is only a change of origin: the mean DLMO is {-origin:.1f} h before midnight,",
            "which no panel can show.",
            f"People's offsets have an SD of {offsets.std():.2f} h, and their estimates err by {error:.2f} h.",
        ]
    )
