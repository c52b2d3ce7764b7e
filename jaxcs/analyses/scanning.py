"""Find each gene's period."""

import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from jaxcs import __version__
from jaxcs.analyses.clocks import is_to_be_estimated
from jaxcs.analyses.scan_advice import advise_on_lack_of_fit, advise_on_rhythms, advise_on_series
from jaxcs.analyses.summary import Genes, Settings, Summarised, rows_of
from jaxcs.core.status import Status
from jaxcs.inference.features import TURN, within_turn
from jaxcs.inputs.covariates import check_independent, standardise
from jaxcs.inputs.panel import Matrix, Panel, Slab, as_panel
from jaxcs.inputs.samples import Covariates, PerSample, Samples, gather
from jaxcs.losses import LossLike, as_loss, is_squared
from jaxcs.offsets import Offset
from jaxcs.panels.advice import advise_on_cohort, advise_on_people
from jaxcs.panels.collecting import collect
from jaxcs.panels.few_people import Described
from jaxcs.panels.findings import warn_about_genes
from jaxcs.panels.options import Options
from jaxcs.panels.own_offsets import on_best_time
from jaxcs.panels.screening import screen_samples
from jaxcs.panels.tables import as_table
from jaxcs.periods.background import Units
from jaxcs.periods.sampling import advise_on_times
from jaxcs.periods.search import Found, Search, grid_for
from jaxcs.solver.minimisers import NEWTON
from jaxcs.support.arrays import spread_over
from jaxcs.support.limits import checked_periods
from jaxcs.support.messages import noting
from jaxcs.support.times import SCAN
from jaxcs.support.timing import Timing

_COLUMNS = ["period", "period_low", "period_high", "amplitude", "peak_time", "p_value", "q_value", "status"]
_DRAWN_POINTS, _GENES_SCREENED = 161, 64


class _Scanner(NamedTuple):
    search: Search
    columns: np.ndarray  # of the expression, in the search's order

    def values(self, slab: Slab) -> np.ndarray:
        return np.asarray(slab.on_host().values[:, self.columns], float)


class Scan(Summarised):
    """The periods of a panel. Get one from ``scan_periods``.

    Attributes:
        table: One row a gene, in the input's order. ``period`` is the peak of the floating-mean Lomb-Scargle
            periodogram. ``period_low`` and ``period_high`` take in a second peak that fits about as well, and stop at
            the ends of the range. ``amplitude`` and ``peak_time`` are corrected, and the peak is the first after time
            0. ``p_value`` and ``q_value`` are for no rhythm of any period in the range. ``status`` is as in ``fit``, or
            one of those below.
        settings: How the scan was made.
        notes: The warnings that it gave.

    Statuses:
        - ``edge``: the best period is an end of the range. Every number is kept, as at that end.
        - ``side lobe``: a drift, or a rhythm outside the range, explains over five times as much, and may have made
          this peak. Every number is kept.
        - ``singular``: the times, a covariate or the offset hide nearly all of a wave of that period. The period and
          the test are kept.
        - ``saddle``: the classical loss has no minimum there. The test is kept.
    """

    _shown = tuple(_COLUMNS)

    def __init__(
        self, panel: Panel, scanner: _Scanner, table: pd.DataFrame, settings: Settings, notes: list[str]
    ) -> None:
        self._panel, self._scanner = panel, scanner
        self.table, self.settings, self.notes = table, settings, tuple(notes)

    def periodogram(self, genes: Genes = None) -> pd.DataFrame:
        """Genes × periods: the share of the variance, beside covariates and baselines, that a wave explains.

        It is on recorded time, and not corrected.

        Args:
            genes: One name or several. By default, all.
        """
        return self._periodogram(rows_of(self._panel.genes, genes))

    def _periodogram(self, rows: np.ndarray) -> pd.DataFrame:
        panel, search = self._panel.subset(rows), self._scanner.search
        search = replace(
            search, grid=np.linspace(search.grid[0], search.grid[-1], max(len(search.grid), _DRAWN_POINTS))
        )
        shares = collect(panel, lambda slab: search.periodogram(self._scanner.values(slab)), search.slab_rows)
        shares[self.table["p_value"].isna().to_numpy()[rows]] = np.nan
        return pd.DataFrame(shares[:, ::-1], panel.genes, pd.Index(TURN / search.grid[::-1], name="period"))

    def _headlines(self) -> list[str]:
        made, rhythmic = self.settings, self.table[self.table["q_value"] < 0.05]
        model = "Berkson" if made["error_model"] == "berkson" else "classical"
        median = f", with a median period of {rhythmic['period'].median():.4g}" if rhythmic["period"].count() else ""
        edge = f" Of those, {count:,} lie on the edge." if (count := (rhythmic["status"] == "edge").sum()) else ""
        return [
            f"{self._size()}: periods from {made['periods'][0]:g} to {made['periods'][1]:g}.",
            self._offset(f"{model} error"),
            f"{len(rhythmic):,} of {made['tests']:,} tested are rhythmic at q < 0.05{median}.{edge} {self._statuses()}",
        ]


def scan_periods(
    expression: Matrix,
    time: PerSample,
    *,
    periods: Iterable[float] = (20, 28),
    offset: Offset | None,
    error_model: str = "auto",
    loss: LossLike = "squared",
    subject: PerSample | None = None,
    covariates: Covariates | None = None,
    level: float = 0.95,
) -> Scan:
    """Find each gene's best period in a range, with its interval, and the corrected amplitude and peak there.

    Offsets add noise that all genes share, so a panel's median period has an error of its own: about 0.25 h for 48
    animals over three days, with a spread of 1.5 h.

    Args:
        expression: Genes × samples, of any kind that ``fit`` takes.
        time: Each sample's recorded time, with its day: hours since a start, or dates. Give ``read_study``
            ``time="date+time"`` for two columns. Times whose days are in doubt are refused. Dates are read on the wall
            clock, so across a change to or from summer time, give them in UTC.
        periods: The shortest and the longest to try, in hours, or in the unit of times that are bare numbers.
        offset: The distribution of recorded time less internal time, or None. Under ``BySample``, amplitude and peak
            take each sample's SD, and a classical period takes their mixture.
        error_model: "auto" is "berkson", since the wall clock says when a series starts and ends. "classical" is for
            samples that followed each person's own clock. It corrects the period too, which is otherwise too long by a
            share of about the offsets' variance over that of the times.
        loss: Only "squared".
        subject: Each sample's person. The test and the interval are then over people, which takes about six of them. To
            describe a few people alone, give them as a categorical covariate instead.
        covariates: Columns to adjust for, as for ``fit``. Give the time itself to remove a drift.
        level: The confidence level of the period's interval.

    Returns:
        A ``Scan``, whose ``table`` has one row a gene.

    Checks:
        The scan warns if the study spans under 1.5 cycles of the longest period; if the times confuse a scanned period
        with another; if people's series start a period or more apart; if a tenth of the rhythmic genes drift, or have a
        second harmonic that moves their period; if the noise is autocorrelated; and, under "auto", if the times allow
        classical error and it would matter. A dozen samples are too few to show a drift, and noise that changes with
        the time of day is not checked.
    """
    periods, options = scan_options(periods, offset, error_model, loss, level)
    with noting() as notes:
        panel = as_panel(expression)
        samples = gather(panel, options.period, time, subject, covariates, None, None, days_for=SCAN)
        matched, samples = on_best_time(offset, panel, samples, Timing(options.period, days_for=SCAN))
        fitted = Described.of(options := replace(options, offset=matched), samples)
        if matched is not None:
            replace(options, period=periods[1]).filter.check_rhythm_survives()
        scanner = _scanner(fitted.options, fitted.samples, periods)
        found, infinite = collect(panel, functools.partial(_scan_slab, scanner), scanner.search.slab_rows)
        table = _table(found, fitted.options, periods, samples.time.mean(), panel.genes)

        advise_on_times(samples.time, periods, options.period)
        advise_on_people(options, samples)
        advise_on_cohort(options)
        warn_about_genes(panel.genes, infinite)
        advise_on_series(options, samples)
        advise_on_rhythms(table[table["q_value"] < 0.05], fitted.options, samples)
        _screen_lack_of_fit(panel, scanner, found, table)
        screen_samples(options, panel, samples, functools.partial(_less_rhythms, found, samples.time))
    settings = {
        "version": __version__,
        "offset": "none" if offset is None else repr(offset),
        "error_model": fitted.options.error_model,
        "loss": "squared",
        "periods": list(periods),
        "covariates": list(samples.covariates.columns),
        "level": float(level),
        "genes": len(panel.genes),
        "samples": len(samples),
        "subjects": None if samples.subject is None else samples.people,
        "tests": int(table["p_value"].notna().sum()),
    }
    return Scan(panel, scanner, table, settings, notes)


def scan_options(
    given: Iterable[float], offset: Offset | str | None, error_model: str, loss: LossLike, level: float
) -> tuple[tuple[float, float], Options]:
    """The range, and the options of a fit at its period that is nearest to a day."""
    periods = checked_periods(given)
    if not is_squared(read_loss := as_loss(loss)):
        raise ValueError(
            f"A scan of periods takes squared loss only, not '{read_loss}'. Scan the logs of normalised counts, or "
            "logits of proportions; then fit with this loss at the period that you find."
        )
    if is_to_be_estimated(offset):
        raise ValueError(
            "Offsets cannot be estimated while the period is unknown. Scan with no offset, which finds the same "
            "periods; then fit at the period that you find, and estimate the offsets there."
        )
    period = min(max(24.0, periods[0]), periods[1])
    model, stated = "berkson" if error_model == "auto" else error_model, cast(Offset | None, offset)
    options = Options(
        stated, None, model, period, 1, read_loss, NEWTON, level, "float64", None, automatic=error_model == "auto"
    )
    return periods, options


def _scanner(options: Options, samples: Samples, periods: tuple[float, float]) -> _Scanner:
    covariates = np.vstack([np.ones(len(samples)), standardise(samples.covariates)[0]])
    if (times := len(np.unique(samples.time))) < 4 or len(samples) <= len(covariates) + 3:
        raise ValueError(
            f"Too few samples or times to find a period: it takes {len(covariates) + 4} samples, at 4 times or more, "
            f"and there are {len(samples)} at {times}."
        )
    check_independent(covariates, ["intercept", *samples.covariates.columns])
    order, units = np.argsort(samples.person, kind="stable"), Units(np.unique(samples.person, return_counts=True)[1])
    time, classical = (samples.time - samples.time.mean())[order], None if options.berkson else options.offset
    search = Search(grid_for(periods, time), time, covariates[:, order], units, classical, options.reporting.t.at)
    search = search if (sd := options.sd_by_sample) is None else replace(search, sd=sd[order])
    return _Scanner(search, samples.columns[order])


def _scan_slab(scanner: _Scanner, slab: Slab) -> tuple[Found, np.ndarray]:
    values = scanner.values(slab)
    return scanner.search(values), np.isinf(values).sum(axis=1)


@np.errstate(all="ignore")
def _table(
    found: Found, options: Options, periods: tuple[float, float], middle: float, genes: pd.Index
) -> pd.DataFrame:
    coefficient, status = found.coefficient, found.status
    if options.offset is not None:
        kept = np.asarray(options.offset.characteristic(np.nan_to_num(found.frequency)))
        erased = abs(kept) * options.filter.cap < 1
        coefficient, status = np.where(erased, np.nan, coefficient / kept), np.where(erased, Status.SINGULAR, status)
    period = (TURN / found.frequency).round(12).clip(*periods)
    # Where the test finds no rhythm, any period may be the true one.
    unclear = (found.p_value > 1 - options.level) & np.isfinite(period)
    low, high = (TURN / end.clip(1e-300) for end in (found.highest, found.lowest))
    columns = {
        "period": period,
        "period_low": np.where(unclear, periods[0], low.clip(periods[0], period)),
        "period_high": np.where(unclear, periods[1], high.clip(period, periods[1])),
        "amplitude": abs(coefficient),
        "peak_time": within_turn(np.angle(coefficient) / found.frequency + middle, period),
        "p_value": found.p_value,
    }
    return as_table(columns, status, genes, _COLUMNS)


def _less_rhythms(found: Found, time: np.ndarray, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A rhythm of another period than the usual one would pass for autocorrelation."""
    frequency, coefficient = (np.nan_to_num(one[rows, None]) for one in (found.frequency, found.coefficient))
    return values - abs(coefficient) * np.cos(frequency * (time - time.mean()) - np.angle(coefficient))


def _screen_lack_of_fit(panel: Panel, scanner: _Scanner, found: Found, table: pd.DataFrame) -> None:
    rows = spread_over(np.flatnonzero((table["q_value"] < 0.05) & (table["status"] == "ok")), _GENES_SCREENED)
    if len(rows):
        values = panel.subset(rows).dense()[:, scanner.columns].astype(float)
        advise_on_lack_of_fit(scanner.search, values, Found(*(field[rows] for field in found)))
