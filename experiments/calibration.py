"""False calls, power and coverage on simulated genes, and agreement with edgeR on real ones.

Rows on real designs and data need JAXCS_DATA.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import jaxcs
from experiments import common, studies
from experiments.studies import OFFSET, Design
from jaxcs import offsets

Figures = dict[str, float]
Rng = np.random.Generator

TARGETS = {
    "called at 5%": (3, 6),
    "counts called at 5%": (3, 7),
    "called at 0.1%": (0, 0.25),
    "power less the peer's": (-3, np.inf),
    "amplitude covered": (92, 98),
    "peak covered": (92, 98),
    "called different": (2, 7),
    "median shift, h": (1.9, 2.1),
    "edgeR's genes found": (80, 100),
    "median peak gap, h": (0, 0.25),
}


def _calls(p_values: pd.Series, label: str = "called at 5%") -> Figures:
    return {label: 100 * (p_values < 0.05).mean(), "called at 0.1%": 100 * (p_values < 0.001).mean()}


def false_calls(design: Design, genes: int, rng: Rng, scale: float = 1.0) -> Figures:
    flat = 8 + scale * studies.noise(design, genes, rng)
    return _calls(jaxcs.fit(flat, design.time, offset=OFFSET, subject=design.repeated).table["p_value"])


def false_calls_on_counts(loss: str, genes: int, rng: Rng) -> Figures:
    """Means from 5 to 2,000, dispersions from 0.05 to 0.5, and depths with an SD of 0.5 in logs."""
    design, depth = studies.independent(24), rng.lognormal(0, 0.5, 24)
    mean = depth * np.exp(rng.uniform(np.log(5), np.log(2000), (genes, 1)))
    counts = studies.counts(mean, rng.uniform(0.05, 0.5, (genes, 1)), rng)
    table = jaxcs.fit(counts, design.time, offset=OFFSET, loss=loss, size_factors=depth).table
    return _calls(table["p_value"].dropna(), "counts called at 5%")


def _cosinor(time: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(time)), np.sin(time * np.pi / 12), np.cos(time * np.pi / 12)])


def f_test(values: np.ndarray, design: Design) -> np.ndarray:
    residual, n = np.linalg.lstsq(_cosinor(design.time), values.T)[1], len(design.time)
    return stats.f.sf((n * values.var(axis=1) / residual - 1) * (n - 3) / 2, 2, n - 3)


def hotelling_test(values: np.ndarray, design: Design) -> np.ndarray:
    """The population-mean cosinor: one fit a person, for those with three times or more."""
    own = [design.subject == person for person in range(design.people)]
    usable = [rows for rows in own if np.linalg.matrix_rank(_cosinor(design.time[rows])) == 3]
    waves = np.stack([values[:, rows] @ np.linalg.pinv(_cosinor(design.time[rows]))[1:].T for rows in usable], axis=-1)
    mean, n = waves.mean(axis=-1, keepdims=True), len(usable)
    covariance = (waves - mean) @ (waves - mean).swapaxes(1, 2) / (n - 1)
    statistic = n * (mean * np.linalg.solve(covariance, mean)).sum(axis=(1, 2))
    return stats.f.sf(statistic * (n - 2) / (2 * (n - 1)), 2, n - 2)


def power(design: Design, genes: int, rng: Rng) -> Figures:
    """At an amplitude that gives the peer about 60%."""
    amplitude = (4.3 if design.repeated is None else 5.8) / np.sqrt(len(design.time))
    values = amplitude * studies.rhythms(design, genes, rng) + studies.noise(design, genes, rng)
    ours = 100 * (jaxcs.fit(values, design.time, offset=OFFSET, subject=design.repeated).table["p_value"] < 0.05).mean()
    peer = 100 * ((f_test if design.repeated is None else hotelling_test)(values, design) < 0.05).mean()
    return {"power": ours, "power less the peer's": ours - peer}


def _covered(table: pd.DataFrame, peak: float) -> Figures:
    nearest = table["peak_time"] + common.wrap(peak - table["peak_time"], 24)
    return {
        "amplitude covered": 100 * ((table["amplitude_low"] <= 1) & (table["amplitude_high"] >= 1)).mean(),
        "peak covered": 100 * nearest.between(table["peak_time_low"], table["peak_time_high"]).mean(),
    }


def coverage(design: Design, genes: int, rng: Rng, peak: float = 9.0, loss: str = "squared", **options: Any) -> Figures:
    values = studies.rhythms(design, genes, rng, peak)
    if loss in ("squared", "pseudo_huber"):
        values += 0.3 * studies.noise(design, genes, rng)
    else:
        values = studies.counts(100 * np.exp(values), 0.1, rng)
    result = jaxcs.fit(values, design.time, offset=OFFSET, subject=design.repeated, loss=loss, **options)
    return _covered(result.table, peak)


def coverage_with_estimated_offset(design: Design, genes: int, rng: Rng) -> Figures:
    """Every 50 genes, the offset is estimated anew from 15 other people."""
    tables = []
    for _ in range(max(genes // 50, 1)):
        values = studies.rhythms(design, 50, rng) + 0.3 * studies.noise(design, 50, rng)
        offset = offsets.Empirical(rng.normal(OFFSET.mean, OFFSET.sd, 15))
        tables.append(jaxcs.fit(values, design.time, offset=offset, subject=design.repeated).table)
    return _covered(pd.concat(tables), 9.0)


def _two_groups(
    design: Design, genes: int, rng: Rng, paired: bool, peaks: tuple[float, float], loss: str = "squared"
) -> pd.DataFrame:
    """Archer's two DLMO SDs, with means an hour apart."""
    by_group = {"a": offsets.Normal(-2, 1.25), "b": offsets.Normal(-1, 2.04)}
    values = np.hstack([studies.rhythms(design, genes, rng, *pair) for pair in zip(peaks, by_group.values(), strict=True)])
    both = Design(np.tile(design.time, 2), np.append(design.subject, design.subject + (0 if paired else design.people)))
    if loss == "squared":
        values += 0.3 * studies.noise(both, genes, rng)
    else:
        values = studies.counts(100 * np.exp(values), 0.1, rng)
    group = np.repeat(list(by_group), len(design.time))
    return jaxcs.compare(values, both.time, group, offset=by_group, subject=both.repeated, loss=loss).table


def false_differences(design: Design, genes: int, rng: Rng, paired: bool = False, loss: str = "squared") -> Figures:
    return {"called different": 100 * (_two_groups(design, genes, rng, paired, (9, 9), loss)["p_value"] < 0.05).mean()}


def delay_across_midnight(design: Design, genes: int, rng: Rng) -> Figures:
    table = _two_groups(design, genes, rng, False, (23, 1))
    covered = (table["peak_shift_low"] <= 2) & (table["peak_shift_high"] >= 2)
    return {"median shift, h": table["peak_shift"].median(), "peak covered": 100 * covered.mean()}


def agreement_with_edger(data: Path) -> Figures:
    folder = data / "liver-counts"
    edger = pd.read_csv(folder / "edger-normal-chow.csv", index_col="gene")
    study = jaxcs.read_study(folder / "expression.csv.gz", folder / "samples.csv", where={"group": "NC"})
    counts = study.expression.loc[edger.index]
    ours = jaxcs.fit(counts, study.time, offset=None, loss="negative_binomial", size_factors="median_ratio").table
    theirs = stats.false_discovery_control(edger["p_value"]) < 0.05
    return {
        "edgeR's genes": theirs.sum(),
        "our genes": (ours["q_value"] < 0.05).sum(),
        "edgeR's genes found": 100 * (ours["q_value"][theirs] < 0.05).mean(),
        "median peak gap, h": common.wrap(ours["peak_time"] - edger["peak_time"], 24)[theirs].abs().median(),
    }


def _cases(data: Path | None, rng: Rng) -> Iterator[tuple[str, str, Callable[[int, Rng], Figures]]]:
    few, many = studies.independent(24), studies.independent(100)
    braun, moller = studies.visits(11, 14, 2), studies.visits(20, 9, 3)
    made = {"24 samples": few, "100 samples": many, "11 people × 14": braun, "20 people × 9": moller}
    others = {"a mixture of 1 to 10 visits": studies.mixture(rng), **(studies.real_designs(data) if data else {})}
    for scale in (0.01, 100):
        yield "flat genes", f"24 samples, noise × {scale}", partial(false_calls, few, scale=scale)
    for name, design in (made | others).items():
        yield "flat genes", name, partial(false_calls, design)
    for loss in ("negative_binomial", "poisson"):
        yield "flat genes", f"24 count samples, {loss}", partial(false_calls_on_counts, loss)
    for name, design in (made | others).items():
        yield "power", name, partial(power, design)
    for name, design in made.items():
        yield "coverage", name, partial(coverage, design)
    yield "coverage", "24 samples, peak at 23.9 h", partial(coverage, few, peak=23.9)
    yield "coverage", "20 people × 9, peak at 0.1 h", partial(coverage, moller, peak=0.1)
    yield "coverage", "20 people × 9, Berkson", partial(coverage, moller, error_model="berkson")
    for loss in ("negative_binomial", "poisson", "pseudo_huber"):
        yield "coverage", f"100 samples, {loss}", partial(coverage, many, loss=loss)
    for name in ("100 samples", "20 people × 9"):
        yield "coverage", f"{name}, offset from 15 others", partial(coverage_with_estimated_offset, made[name])
    for name, design in made.items():
        yield "groups", f"{name} each", partial(false_differences, design)
    yield "groups", "the same 20 people × 9", partial(false_differences, moller, paired=True)
    yield "groups", "100 count samples each", partial(false_differences, many, loss="negative_binomial")
    yield "groups", "a delay from 23 h to 1 h", partial(delay_across_midnight, moller)
    if data:
        yield "edgeR", "liver, normal chow", lambda genes, rng: agreement_with_edger(data)


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--genes", type=common.positive, default=40_000, help="for each row")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    rng, rows = np.random.default_rng(options.seed), []
    with common.quietly():
        for check, case, measure in common.progress(_cases(common.data_folder(), rng), "calibration"):
            for figure, value in measure(options.genes, rng).items():
                low, high = TARGETS.get(figure, (np.nan, np.nan))
                verdict = "" if np.isnan(low) else "met" if low <= value <= high else "MISSED"
                rows.append((check, case, figure, value, low, high, verdict))
    columns = ["check", "case", "figure", "value", "low", "high", "target"]
    common.save(pd.DataFrame(rows, columns=columns), options.out, "calibration.csv")


if __name__ == "__main__":
    common.run(main)
