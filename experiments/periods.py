"""The scan of periods: its false calls and coverage, and its answers and speed beside SciPy's Lomb-Scargle."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal

import jaxcs
from experiments import common, measuring

PERIODS = (20.0, 28.0)
OFFSET = jaxcs.offsets.Normal(-2.0, 1.76)
NOISE_SD, PERSISTENCE = 0.4, 0.5


class Design(NamedTuple):
    time: np.ndarray
    subject: np.ndarray | None = None
    covariates: pd.DataFrame | None = None
    missing: float = 0.0
    periods: tuple[float, float] = PERIODS


def _people(schedules: list[np.ndarray], **more: Any) -> Design:
    return Design(np.concatenate(schedules), np.repeat(np.arange(len(schedules)), list(map(len, schedules))), **more)


def _with_covariates(time: np.ndarray, rng: np.random.Generator) -> Design:
    return Design(time, covariates=pd.DataFrame({"drift": time, "batch": rng.choice(list("abc"), len(time))}))


DESIGNS: dict[str, Callable[[np.random.Generator], Design]] = {
    "2 days, every 4 h": lambda rng: Design(np.arange(0.0, 48, 4)),
    "2 days, every 2 h": lambda rng: Design(np.arange(0.0, 48, 2)),
    "3 days, every 3 h, twice": lambda rng: Design(np.arange(0.0, 72, 3).repeat(2)),
    "4 days, every 2 h": lambda rng: Design(np.arange(0.0, 96, 2)),
    "2 days, 24 random times": lambda rng: Design(rng.uniform(0, 48, 24)),
    "3 days, 48 random times": lambda rng: Design(rng.uniform(0, 72, 48)),
    "4 days, 48 times in waking hours": lambda rng: Design(rng.uniform(7, 23, 48) + 24 * rng.integers(0, 4, 48)),
    "4 days, every 2 h, periods 8 to 36": lambda rng: Design(np.arange(0.0, 96, 2), periods=(8, 36)),
    "3 days, 48 times, 20% missing": lambda rng: Design(rng.uniform(0, 72, 48), missing=0.2),
    "3 days, 48 times, a drift and batches": lambda rng: _with_covariates(rng.uniform(0, 72, 48), rng),
    "6 people, 2 days, every 4 h": lambda rng: _people([np.arange(0.0, 48, 4)] * 6),
    "12 people, the same, 10% missing": lambda rng: _people([np.arange(0.0, 48, 4)] * 12, missing=0.1),
    "20 people, 20 h each within 3 days": lambda rng: _people(
        [start + np.arange(0.0, 21, 4) for start in rng.uniform(0, 52, 20)]
    ),
    "30 people, 1 to 8 times in 3 days": lambda rng: _people([rng.uniform(0, 72, n) for n in rng.integers(1, 9, 30)]),
}


def noise(design: Design, genes: int, rng: np.random.Generator) -> np.ndarray:
    """People have a baseline, and an AR(1) within. Covariates have effects."""
    values = rng.normal(0, NOISE_SD, (genes, len(design.time)))
    if design.subject is not None:
        for at in np.flatnonzero(np.diff(design.subject) == 0):
            values[:, at + 1] = PERSISTENCE * values[:, at] + np.sqrt(1 - PERSISTENCE**2) * values[:, at + 1]
        values += rng.normal(0, 1, (genes, design.subject.max() + 1))[:, design.subject]
    if design.covariates is not None:
        columns = pd.get_dummies(design.covariates).to_numpy(float)
        values += rng.normal(0, 1, (genes, columns.shape[1])) @ (columns / columns.std(axis=0)).T
    return np.where(rng.uniform(size=values.shape) < design.missing, np.nan, values)


def scan(values: np.ndarray, design: Design, **options: Any) -> pd.DataFrame:
    given = {name: getattr(design, name) for name in ("subject", "covariates", "periods")}
    with common.quietly():
        return jaxcs.scan_periods(values, design.time, **given, **options).table


def false_calls(design: Design, genes: int, rng: np.random.Generator) -> dict[str, float]:
    p_values = scan(noise(design, genes, rng), design, offset=None)["p_value"]
    return {"at 5%": 100 * (p_values < 0.05).mean(), "at 0.1%": 100 * (p_values < 0.001).mean()}


def recovered(design: Design, genes: int, rng: np.random.Generator, model: str | None) -> pd.DataFrame:
    """Under Berkson error each gene draws its own offsets. Under classical error they are in the times, and shared."""
    person = np.arange(len(design.time)) if design.subject is None else design.subject
    period, peak = rng.uniform(22, 26, genes), rng.uniform(0, 24, genes)
    offsets = OFFSET.sample((genes, person.max() + 1), rng)[:, person]
    internal = design.time - offsets if model == "berkson" else design.time
    values = np.cos(2 * np.pi * (internal - peak[:, None]) / period[:, None]) + noise(design, genes, rng)
    recorded = design._replace(time=design.time + offsets[0]) if model == "classical" else design
    table = scan(values, recorded, offset=OFFSET if model else None, error_model=model or "auto")
    covered = (table["period_low"] <= period) & (period <= table["period_high"])
    return table.assign(error=table["period"] - period, covered=covered)


def calibration(genes: int) -> pd.DataFrame:
    rows = []
    for name in common.progress(DESIGNS, "designs"):
        rng = np.random.default_rng(0)
        design = DESIGNS[name](rng)
        row = {"design": name, **false_calls(design, 10 * genes, rng)}
        for model, studies in ((None, 1), ("berkson", 1), ("classical", genes // 20)):
            table = pd.concat([recovered(design, genes // studies, rng, model) for _ in range(studies)])
            row[f"covered, {model}"] = 100 * table["covered"].mean()
            row[f"bias, {model}"], row[f"amplitude, {model}"] = table["error"].median(), table["amplitude"].median()
        rows.append(row | {"failed, classical": 100 * table["amplitude"].isna().mean()})
    return pd.DataFrame(rows)


def lomb_scargle(values: np.ndarray, time: np.ndarray, points: int) -> np.ndarray:
    periods = np.linspace(*PERIODS, points)
    return periods[[signal.lombscargle(time, row, 2 * np.pi / periods, floating_mean=True).argmax() for row in values]]


def beside_scipy() -> pd.DataFrame:
    """SciPy's loop is timed on a grid of 0.1 h, and on one as coarse as ours, which it does not refine."""
    rng, rows = np.random.default_rng(0), []
    for name, time in {"even": np.arange(0.0, 96, 2), "uneven": rng.uniform(0, 72, 48)}.items():
        phase = (time - rng.uniform(0, 24, (20_000, 1))) / rng.uniform(21, 27, (20_000, 1))
        values = rng.uniform(0, 1, (20_000, 1)) * np.cos(2 * np.pi * phase) + rng.normal(5, NOISE_SD, phase.shape)
        ours = functools.partial(jaxcs.scan_periods, values, time, offset=OFFSET, error_model="berkson")
        (first,) = measuring.seconds(ours)
        loops = [functools.partial(lomb_scargle, values, time, points) for points in (81, 21)]
        warm, fine, coarse = measuring.seconds(ours, *loops, repeats=3)
        gaps = abs(ours().table["period"][:1000] - lomb_scargle(values[:1000], time, 8001))
        row = {"times": name, "first": first, "warm": warm, "times faster": fine / warm, "than coarse": coarse / warm}
        row |= {"median gap": gaps.median(), "gap of 99%": gaps.quantile(0.99), "gaps over 0.05": (gaps > 0.05).sum()}
        rows.append(row)
    return pd.DataFrame(rows)


def main() -> None:
    arguments = common.parser(__doc__)
    arguments.add_argument("--genes", type=common.positive, default=10_000, help="and ten times as many flat ones")
    given = arguments.parse_args()
    common.save(beside_scipy(), given.out, "periods-scipy.csv")
    common.save(calibration(max(given.genes, 20)), given.out, "periods.csv")


if __name__ == "__main__":
    common.run(main)
