"""One run of ``jaxcs fit``, ``compare``, ``offsets`` or ``scan``: check the outputs, read, fit, write."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from unicodedata import normalize

import click
import numpy as np
import pandas as pd

import jaxcs
from jaxcs.analyses.clocks import Clocks
from jaxcs.analyses.comparison import Comparison
from jaxcs.analyses.curves import TABLE_POINTS, curve_table
from jaxcs.analyses.result import Result
from jaxcs.analyses.scanning import scan_options
from jaxcs.analyses.summary import Summarised
from jaxcs.analyses.viewing import views_at, views_of
from jaxcs.cli import offset_spec, pictures, questions
from jaxcs.cli.reading_options import ReadingOptions
from jaxcs.files import writing
from jaxcs.files.sheet import Sheet
from jaxcs.files.study import Study, read_files
from jaxcs.inputs.formula import covariates_of
from jaxcs.inputs.panel import Matrix
from jaxcs.inputs.samples import PerSample
from jaxcs.losses import as_loss
from jaxcs.offsets import Offset
from jaxcs.panels.options import Options
from jaxcs.solver.minimisers import NEWTON
from jaxcs.support.cells import folded
from jaxcs.support.drafts import atomically
from jaxcs.support.messages import listing, noting, warn
from jaxcs.support.times import DAYS_LOST, SCAN, TREND, known_offsets


@dataclass(kw_only=True)
class Job(ReadingOptions):
    offset: str
    zero_mean: bool = False
    out: Path | None = None
    report: Path | None = None
    curve: str | None = None
    curves: Path | None = None
    waves: Path | None = None
    group_fits: Path | None = None
    effects: Path | None = None
    read_times: Path | None = None
    plot: Path | None = None
    periods: tuple[float, ...] | None = None  # of a scan
    subject: str | None = None
    group: str | None = None
    reference: str | None = None
    pairs: str = "reference"
    rhythm_by: str | None = None
    at: tuple[str, ...] = ()
    versus: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    factors: tuple[str, ...] = ()
    genes: tuple[str, ...] = ()
    known_offsets: str | None = None
    loss: str = "squared"
    size_factors: str | None = None
    weights: str | None = None
    harmonics: int = 1
    order: int | None = None
    max_gain: float | None = None
    error_model: str = "auto"
    moderate: bool = False
    noise_by_time: bool = False
    level: float = 0.95
    dtype: str = "float64"

    def __post_init__(self) -> None:
        """All that can be refused without reading a file."""
        if self.periods is not None:
            estimate = "estimate" if folded(self.offset) == "estimate" else None
            self.period = scan_options(self.periods, estimate, self.error_model, self.loss, self.level)[1].period
        self._covariates, self._factors = _listed(self.covariates), _listed(self.factors)
        self.out = None if self.out == Path("-") else self.out
        self._offset_file = offset_spec.file_of(self.offset)
        self._offset_columns = offset_spec.columns_of(self.offset)
        from_a_file = self._offset_file or self._offset_columns
        self._stated_offset = None if from_a_file else offset_spec.stated_offset(self.offset)
        if self._stated_offset == "estimate" and self.zero_mean and self.known_offsets:
            raise ValueError("--known-offsets give an estimated offset its mean, and --zero-mean denies it. Drop one.")
        self._at, self._versus = questions.values_of("--at", self.at), questions.values_of("--versus", self.versus)
        if self._versus and not self._at:
            raise ValueError("--versus needs --at, which gives the values to compare with it.")
        if self.effects and self.rhythm_by is None:
            raise ValueError("--effects needs --by, which says what the clocks may change with.")
        if self.curve and self.waves:
            raise ValueError("A curve has parameters, which the table holds, and no waves. Drop --waves or --curve.")
        if self.rhythm_by is not None:
            self._add_covariates(covariates_of(self.rhythm_by))
        named = [self.subject, self.group, self.known_offsets, self.size_factors, self.weights]
        named += [*self._covariates, *self._factors, self._offset_file and self._offset_file[1]]
        named += [name for name in self._offset_columns if isinstance(name, str)]
        reading = self.reading(tuple(filter(None, named)))
        trend = any(folded(name) in ("time", folded(self.time)) for name in self._covariates)
        days_for = SCAN if self.periods else TREND if trend else ""
        self._reading = replace(reading, timing=replace(reading.timing, days_for=days_for))
        self._weights_file = Path(self.weights) if self.weights and Path(self.weights).is_file() else None
        names = (
            "order",
            "error_model",
            "period",
            "harmonics",
            "level",
            "dtype",
            "max_gain",
            "moderate",
            "noise_by_time",
        )
        self._options: dict[str, Any] = {"loss": as_loss(self.loss), **{name: getattr(self, name) for name in names}}
        stated = None if isinstance(self._stated_offset, str) else self._stated_offset
        self._waves = len(Options.of(offset=stated, solver=NEWTON, **self._options).model.wave_periods)
        inputs = [self.expression, self.samples, self._offset_file and self._offset_file[0], self._weights_file]
        written = self.out, self.curves, self.waves, self.group_fits, self.effects, self.read_times
        outputs = [*(file for path in written if path for file in writing.files_for(path)), self.report]
        writing.check_outputs([*filter(None, outputs), *pictures.files_for(self.plot)], filter(None, inputs))

    def _add_covariates(self, names: list[str]) -> None:
        """Those of a formula need no flag of their own, and are spelt as it spells them."""
        spelt = {folded(name): name for name in names}
        self._factors = [spelt.get(folded(name), name) for name in self._factors]
        self._covariates = list(dict.fromkeys([*(spelt.get(folded(name), name) for name in self._covariates), *names]))

    def fitted(self) -> tuple[Study, Result]:
        with noting():
            study, sheet = self._read()
            arguments = self._arguments(study, sheet)
            return study, jaxcs.fit(
                study.expression, study.time, rhythm_by=self.rhythm_by, curve=self.curve, **arguments
            )

    def fit(self) -> Result:
        study, result = self.fitted()
        with noting() as notes:
            table = questions.table_of(result, self._at, self._versus)
        result.notes += tuple(note for note in notes if note not in result.notes)
        self._write(result, study, table)
        if self.curves:
            self._write_beside(curve_table(result), result, self.curves)
        if self.waves:
            self._write_beside(_annotated(result.harmonics, _annotation(study)), result, self.waves)
        if self.report:
            self._write_report(result, study, table, {None: result.clocks} if result.clocks else {})
        return result

    def compare(self) -> None:
        assert self.group is not None
        with noting():
            study, sheet = self._read()
            groups, reference = sheet.labels(self.group), self.reference and normalize("NFC", self.reference)
            arguments = self._arguments(study, sheet)
            comparison = jaxcs.compare(
                study.expression, study.time, groups, reference=reference, pairs=self.pairs, **arguments
            )
        self._write(comparison, study, last=("reference", "change"))
        if self.group_fits:
            self._write_beside(_annotated(comparison.groups, _annotation(study)), comparison, self.group_fits)
        if self.curves:
            self._write_beside(curve_table(comparison), comparison, self.curves)
        if self.report:
            self._write_report(comparison, study, comparison.table, comparison.clocks)

    def offsets(self) -> None:
        with noting() as notes:
            study, sheet = self._read()
            genes = [normalize("NFC", name) for name in _listed(self.genes)] or None
            options = {name: self._options[name] for name in ("loss", "period", "level")} | self._about_samples(
                study, sheet
            )
            clocks = jaxcs.estimate_offsets(study.expression, study.time, genes=genes, by=self.rhythm_by, **options)
        settings = {"version": jaxcs.__version__, "loss": self.loss, **clocks.settings}
        lines = [study.description, *clocks._headlines()]
        self._write_table(clocks.table, lines, settings, notes, str(clocks.table.index.name))
        for table, path in ((clocks.effects.reset_index("column"), self.effects), (clocks.samples, self.read_times)):
            if path:
                writing.write_table(table, self._record(settings, notes), path, str(table.index.name))
                click.echo(f"Wrote {path}", err=True)
        if self.report:
            with noting() as more:
                more += notes
                result = _genes_behind(clocks, study, options)
            table = result.table.assign(read=np.where(result.table.index.isin(clocks.genes), "yes", "no"))
            self._write_report(result, study, table, {None: clocks}, lines)

    def scan(self) -> None:
        assert self.periods is not None
        with noting():
            study, sheet = self._read()
            given = self._arguments(study, sheet)
            given = {name: given[name] for name in ("offset", "error_model", "subject", "covariates", "level")}
            scan = jaxcs.scan_periods(study.expression, study.time, periods=self.periods, **given)
        self._write(scan, study)
        if self.plot:
            pictures.write_plot(self.plot, lambda ax: jaxcs.plots.periodogram(scan, ax=ax))

    def _read(self) -> tuple[Study, Sheet]:
        study, matrix = read_files(self.expression, self.samples, self._reading)
        self._time_column = matrix.time or self.time
        self._sheet = matrix.sheet
        return study, matrix.sheet

    def _about_samples(self, study: Study, sheet: Sheet) -> dict[str, Any]:
        covariates = [
            _trend(study).rename(name) if self._is_the_time(name, sheet) else self._spelt(sheet.values(name), name)
            for name in self._covariates
            if name not in self._factors
        ]
        covariates += [self._spelt(sheet.labels(name).astype("category"), name) for name in self._factors]
        size_factors: str | pd.Series | None = self.size_factors
        if size_factors and size_factors not in ("total", "median_ratio") and sheet.has(size_factors):
            size_factors = sheet.values(size_factors)
        people_left_out = self._stated_offset == "estimate" and not self.subject and sheet.has("subject")
        if people_left_out and sheet.labels("subject").dropna().duplicated().any():
            warn(f"Each sample counted as a person, but subjects repeat in {sheet.name}. Give --subject subject.")
        known = None
        if self.known_offsets:
            source = sheet.source(self.known_offsets, "known offset")
            known = known_offsets(sheet.times(self.known_offsets), self._reading.timing, source)
        return {
            "subject": sheet.labels(self.subject) if self.subject else None,
            "covariates": pd.concat(covariates, axis=1) if covariates else None,
            "size_factors": size_factors,
            "known_offsets": known,
        }

    def _spelt(self, column: pd.Series, name: str) -> pd.Series:
        return column if self.rhythm_by is None else column.rename(name)

    def _is_the_time(self, name: str, sheet: Sheet) -> bool:
        return folded(name) in (folded(self._time_column), folded(self.time)) or (
            name == "time" and not sheet.has(name)
        )

    def _arguments(self, study: Study, sheet: Sheet) -> dict[str, Any]:
        """These are the last that can be refused before the fit."""
        about_samples, genes = self._about_samples(study, sheet), len(_annotation(study))
        groups = sheet.labels(self.group).nunique() if self.group else 2
        pairs = math.comb(groups, 2) if self.pairs == "all" else groups - 1
        rows = {
            self.out: pairs,
            self.curves: TABLE_POINTS * (groups if self.group else 1),
            self.waves: self._waves,
            self.group_fits: groups,
        }
        for path in filter(None, rows):
            writing.check_room(path, genes * rows[path])
        return self._options | about_samples | {"offset": self._offsets(sheet), "weights": self._weights(study, sheet)}

    def _weights(self, study: Study, sheet: Sheet) -> PerSample | Matrix | None:
        """A column of the sheet, a layer of an h5ad file, or a matrix in a file of its own."""
        if self.weights is None:
            return None
        if sheet.has(self.weights) and self._weights_file and self._weights_file.name == self.weights:
            raise ValueError(
                f"--weights {self.weights} names both a column and a file. For the file, write ./{self.weights}."
            )
        if self._weights_file:
            samples = self.samples or (self.expression if self.samples_worksheet else None)
            reading = replace(self._reading, dialect=self._reading.dialect._replace(worksheet=None), layer=None)
            return read_files(self._weights_file, samples, reading)[0].expression
        if sheet.has(self.weights):
            return sheet.values(self.weights)
        if not isinstance(study.expression, pd.DataFrame) and self.weights in study.expression.layers:
            return self.weights
        raise ValueError(
            f"--weights {self.weights} is neither a file nor a column of {sheet.name}, which has: "
            f"{listing(sheet.cells.columns, 15)}."
        )

    def _offsets(self, samples: Sheet) -> Offset | str | dict[str, Offset | None] | None:
        """One offset, or one for each group."""
        if self._offset_columns:
            return self._centred(offset_spec.by_sample(samples, self._offset_columns, self._reading.timing))
        if self._offset_file is None:
            return self._stated_offset if isinstance(self._stated_offset, str) else self._centred(self._stated_offset)
        path, column = self._offset_file
        sheet = samples
        if not path.samefile(self.samples or self.expression):
            sheet = offset_spec.own_sheet(path, column, self._reading)

        def measured(rows: Sheet) -> Offset | None:
            return self._centred(offset_spec.measured_offset(rows, column, self.subject, self.time_zone))

        if not self.group or not sheet.has(self.group):
            return measured(sheet)
        groups = samples.labels(self.group).dropna().unique()
        return {name: measured(offset_spec.narrowed(sheet, {self.group: name})) for name in groups}

    def _centred(self, offset: Offset | None) -> Offset | None:
        return offset.zero_mean() if self.zero_mean and offset is not None else offset

    def _write(
        self, result: Summarised, study: Study, table: pd.DataFrame | None = None, last: tuple[str, ...] = ()
    ) -> None:
        """The ``last`` columns follow the annotation, which keeps the places that it was released with."""
        table = _annotated(result.table if table is None else table, _annotation(study))
        table = table[[*(name for name in table if name not in last), *last]] if last else table
        self._write_table(table, self._lines(result, study), result.settings, list(result.notes))

    def _lines(self, result: Summarised, study: Study) -> list[str]:
        return [study.description, *result._headlines(), *questions.described(self.at, self.versus)]

    def _write_beside(self, table: pd.DataFrame, result: Summarised, path: Path) -> None:
        writing.write_table(table, self._record(result.settings, list(result.notes)), path)
        click.echo(f"Wrote {path}", err=True)

    def _write_table(
        self, table: pd.DataFrame, lines: list[str], settings: dict[str, Any], notes: list[str], rows: str = "gene"
    ) -> None:
        click.echo("\n".join(lines), err=True)
        writing.write_table(table, self._record(settings, notes), self.out, rows)
        if self.out:
            click.echo(f"Wrote {self.out}", err=True)

    def _record(self, settings: dict[str, Any], notes: list[str]) -> dict[str, Any]:
        asked = {"at": list(self.at), "versus": list(self.versus)} if self.at else {}
        return settings | {"input": self.expression.name, "where": list(self.where), "notes": notes} | asked

    def _write_report(
        self,
        result: Result | Comparison,
        study: Study,
        table: pd.DataFrame,
        clocks: Mapping[Hashable, Clocks],
        of_people: list[str] | None = None,
    ) -> None:
        """``of_people`` holds the first lines of a report whose subject is the clocks."""
        from jaxcs.cli.report.methods import Flags
        from jaxcs.cli.report.page import Report

        assert self.report is not None
        with noting() as notes:
            notes += result.notes
            chosen = isinstance(result, Result) and questions.choices(result, self._at, self._versus)
            views = views_at(result, chosen) if isinstance(result, Result) and chosen else views_of(result)
        annotated = _annotated(table, _annotation(study))
        report = Report(
            lines=of_people or self._lines(result, study),
            notes=notes,
            settings=self._record(result.settings, notes),
            table=annotated,
            annotation=list(annotated.columns[table.shape[1] :]),
            views=views,
            clocks=clocks,
            subject=self._sheet.labels(self.subject) if self.subject else None,
            flags=Flags(self.size_factors, _listed(self.genes)),
            of_people=of_people is not None,
        )
        with atomically(self.report) as (stream,):
            stream.write(report.page().encode(errors="replace"))
        click.echo(f"Wrote {self.report}", err=True)


def _genes_behind(clocks: Clocks, study: Study, options: dict[str, Any]) -> Result:
    try:
        return jaxcs.fit(study.expression, study.time, offset=clocks.offset, **options)
    except ValueError as fault:
        warn(f"The report shows the genes uncorrected, since a fit refuses these offsets: {fault}")
        return jaxcs.fit(study.expression, study.time, offset=None, **options)


def _trend(study: Study) -> pd.Series:
    """The column of times may have been found only in the reading, which then did not know that the days count."""
    if DAYS_LOST in study.time.attrs:
        raise ValueError("A trend needs each sample's day, and the reading left it open. Write --covariates time.")
    return study.time


def _annotation(study: Study) -> pd.DataFrame:
    assert study.annotation is not None
    return study.annotation


def _annotated(table: pd.DataFrame, annotation: pd.DataFrame) -> pd.DataFrame:
    """With the genes' annotation last. A gene's rows stand together, and its name may not be unique."""
    added: dict[str, Any] = {}
    for name, cells in annotation.items():
        while name in ("gene", *table, *added):
            name = f"gene_{name}"
        added[str(name)] = cells.to_numpy().repeat(len(table) // len(annotation))
    return pd.concat([table, pd.DataFrame(added, table.index)], axis=1) if added else table


def _listed(values: tuple[str, ...]) -> list[str]:
    return [name.strip() for value in values for name in value.split(",") if name.strip()]
