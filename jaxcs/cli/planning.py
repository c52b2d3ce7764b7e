"""One run of ``jaxcs power``."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

import jaxcs
from jaxcs.cli import offset_spec, pictures
from jaxcs.cli.jobs import Job
from jaxcs.cli.reading_options import FileOptions
from jaxcs.files import writing
from jaxcs.files.matrix import Matrix
from jaxcs.files.sample_times import times_in_sheet
from jaxcs.files.sheet import Sheet
from jaxcs.offsets import BySample, Offset
from jaxcs.panels.own_offsets import as_matched
from jaxcs.support.messages import noting
from jaxcs.support.times import CHECKED_FOR, recorded_times
from jaxcs.support.timing import Source

_SIZES_DRAWN = 16


@dataclass(kw_only=True)
class PowerJob(FileOptions):
    pilot: Path | None
    times: tuple[str, ...]
    amplitude: tuple[float, ...]
    noise_sd: float | None
    baseline_sd: float | None
    offset: str
    zero_mean: bool
    people: tuple[int, ...]
    replicates: tuple[int, ...]
    target: float | None
    alpha: float
    peak_time: str | None
    subject: str | None
    out: Path | None
    plot: Path | None
    of_pilot: dict[str, Any]  # the options of its fit

    def run(self) -> None:
        self._check()
        with noting() as notes:
            given = self._from_pilot() if self.pilot else self._from_sheet()
            if self.pilot and self.times:
                given |= {"time": self.times, "subject": None}
            given |= {name: getattr(self, name) for name in ("amplitude", "alpha", "peak_time", "period")}
            given["baseline_sd"] = self.baseline_sd
            name, sizes = ("people", self.people) if self.people else ("replicates", self.replicates)
            people, replicates = _one_or_all(self.people), _one_or_all(self.replicates)
            table = jaxcs.power(**given, people=people, replicates=replicates, target=self.target)
            given |= {noise: table.attrs[noise] for noise in ("noise_sd", "baseline_sd")}
            if self.plot:
                curves = table if len(sizes) > 1 and self.target is None else _curves(given, name, table)
                curves.attrs["target"] = self.target
        click.echo(
            f"Noise SD {given['noise_sd']:.3g}, baseline SD {given['baseline_sd']:.3g}, offset "
            f"{table.attrs['offset']}: the power to find p < {self.alpha:g}.",
            err=True,
        )
        record = {"version": jaxcs.__version__, **table.attrs, "times": list(self.times), "notes": notes}
        writing.write_table(table.set_index("amplitude"), record, self.out, "amplitude")
        if self.out:
            click.echo(f"Wrote {self.out}", err=True)
        if self.plot:
            pictures.write_plot(self.plot, lambda ax: jaxcs.plots.power(curves, ax))

    def _check(self) -> None:
        if (self.pilot is None) == (self.noise_sd is None):
            raise ValueError("Give the noise in one way: with --noise-sd, or with a pilot's expression file.")
        if self.pilot is None and bool(self.times) == bool(self.samples):
            raise ValueError("Give the planned times in one way: as --times 0,6,12,18, or in a sheet with --samples.")
        if self.people and not self.times:
            raise ValueError("--people needs --times: those of one person. To repeat a whole study, give --replicates.")
        unused = self.of_pilot if self.samples else self.of_pilot | {"subject": self.subject, "where": self.where}
        if self.pilot is None and (name := next((n for n, v in unused.items() if v and v != "squared"), None)):
            raise ValueError(f"--{name.replace('_', '-')} describes a pilot's files, and there are none. Drop it.")
        self.out = None if self.out == Path("-") else self.out
        self._offset_file = offset_spec.file_of(self.offset)
        inputs = [self.pilot, self.samples, self._offset_file and self._offset_file[0]]
        outputs = [*(writing.files_for(self.out) if self.out else []), *pictures.files_for(self.plot)]
        writing.check_outputs(outputs, filter(None, inputs))

    def _from_pilot(self) -> dict[str, Any]:
        assert self.pilot is not None
        names = [*(field.name for field in fields(FileOptions)), "subject", "offset", "zero_mean"]
        job = Job(expression=self.pilot, **{name: getattr(self, name) for name in names}, **self.of_pilot)
        study, result = job.fitted()
        click.echo(study.description, err=True)
        samples, offset = result._panel_fit.samples, result._panel_fit.options.offset
        given = {"time": self._checked(samples.time), "subject": samples.subject, "noise_sd": result}
        return given | {"offset": offset if self.times else as_matched(offset, samples)}

    def _from_sheet(self) -> dict[str, Any]:
        reading = self.reading()
        sheet = Sheet.read(self.samples, reading.sheet_dialect, self.time) if self.samples else None
        sheet = None if sheet is None else sheet.rows(sheet.matching(reading.where))
        offset = self._offset(sheet)
        given = {"noise_sd": self.noise_sd, "offset": offset.zero_mean() if offset and self.zero_mean else offset}
        if sheet is None:
            return given | {"time": self._checked(recorded_times(self.times, reading.timing, Source()).hours)}
        matrix = Matrix("plan", None, sheet, pd.DataFrame())
        time = self._checked(times_in_sheet(matrix, reading))
        return given | {"time": time, "subject": self.subject and matrix.sheet.labels(self.subject).to_numpy()}

    def _checked(self, hours: np.ndarray) -> pd.Series:
        time = pd.Series(hours)
        time.attrs[CHECKED_FOR] = self.period
        return time

    def _offset(self, plan: Sheet | None) -> Offset | None:
        if self._offset_file:
            (path, column), reading = self._offset_file, self.reading()
            if plan is not None and self.samples and path.samefile(self.samples):
                sheet = plan
            else:
                sheet = offset_spec.own_sheet(path, column, reading)
            return offset_spec.measured_offset(sheet, column, self.subject, self.time_zone)
        if columns := offset_spec.columns_of(self.offset):
            if plan is None:
                raise ValueError(f"--offset {self.offset} names columns, so give the plan in a sheet, with --samples.")
            own = offset_spec.by_sample(plan, columns, self.reading().timing)
            return BySample(*(np.asarray(one)[()] for one in (own.mean, own.sd)))
        if isinstance(offset := offset_spec.stated_offset(self.offset), str):
            raise ValueError("--offset estimate needs a pilot's expression file to read the offsets from.")
        return offset


def _one_or_all(sizes: tuple[int, ...]) -> int | Sequence[int] | None:
    return sizes[0] if len(sizes) == 1 else sizes or None


def _curves(given: dict[str, Any], name: str, table: pd.DataFrame) -> pd.DataFrame:
    """From the smallest study that has a test, to twice the largest in the table."""
    in_one_copy = 1 if name == "people" else table["people"][0] // table["replicates"][0]
    sizes = np.linspace(-(-4 // in_one_copy), min(max(2 * table[name].max(), 4), 10**6), _SIZES_DRAWN)
    given = given | {name: sorted(set(map(round, sizes)))}
    return jaxcs.power(**given)
