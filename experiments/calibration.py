"""False calls, power and coverage on simulated genes.

Rows on real designs need JAXCS_DATA.

Unless a row says otherwise, the offset is normal with an SD of 1.76 h. With several samples a person, the noise has a
baseline for each person and an AR(1) of 0.5 within. It takes about 15 minutes on 2 cores.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import jaxcs
from experiments import common, studies
from experiments.studies import OFFSET, Design
from jaxcs import offsets

Figures = dict[str, float]
Rng = np.random.Generator

# Genes of one study share its offsets, so intervals are judged over many small studies.
_GENES_A_STUDY = 40

TARGETS = {
    "called at 5%": (3, 6),
    "counts called at 5%": (3, 7),
    "called at 0.1%": (0, 0.25),
    "power less the peer's": (-3, np.inf),
    "amplitude covered": (92, 98),
    "peak covered": (92, 98),
    "called different": (2, 7),
    "median shift, h": (1.9, 2.1),
}


def _calls(p_values: pd.Series, label: str = "called at 5%") -> Figures:
    return {label: 100 * (p_values < 0.05).mean(), "called at 0.1%": 100 * (p_values < 0.001).mean()}


def _p_values(values: np.ndarray, design: Design) -> pd.Series:
    """The test is the same under both error models, but only Berkson's can fit a design of night-time alone."""
    return jaxcs.fit(values, design.time, offset=OFFSET, subject=design.repeated, error_model="berkson").table[
        "p_value"
    ]


def false_calls(design: Design, genes: int, rng: Rng, scale: float = 1.0) -> Figures:
    flat = 8 + scale * studies.noise(design, genes, rng)
    return _calls(_p_values(flat, design))


def false_calls_on_counts(loss: str, genes: int, rng: Rng) -> Figures:
    """Means from 5 to 2,000, dispersions from 0.05 to 0.5, and depths with an SD of 0.5 in logs."""
    design, depth = studies.independent(24), rng.lognormal(0, 0.5, 24)
    mean = depth * np.exp(rng.uniform(np.log(5), np.log(2000), (genes, 1)))
    counts = studies.counts(mean, rng.uniform(0.05, 0.5, (genes, 1)), rng)
    table = jaxcs.fit(counts, design.time, offset=OFFSET, loss=loss, size_factors=depth).table
    return _calls(table["p_value"].dropna(), "counts called at 5%")


def f_test(values: np.ndarray, design: Design) -> np.ndarray:
    residual, n = np.linalg.lstsq(studies.cosinor(design.time), values.T)[1], len(design.time)
    return stats.f.sf((n * values.var(axis=1) / residual - 1) * (n - 3) / 2, 2, n - 3)


def hotelling_test(values: np.ndarray, design: Design) -> np.ndarray:
    """The population-mean cosinor: one fit a person, for those with three times or more."""
    own = [design.subject == person for person in range(design.people)]
    usable = [rows for rows in own if np.linalg.matrix_rank(studies.cosinor(design.time[rows])) == 3]
    waves = np.stack(
        [values[:, rows] @ np.linalg.pinv(studies.cosinor(design.time[rows]))[1:].T for rows in usable], axis=-1
    )
    mean, n = waves.mean(axis=-1, keepdims=True), len(usable)
    covariance = (waves - mean) @ (waves - mean).swapaxes(1, 2) / (n - 1)
    statistic = n * (mean * np.linalg.solve(covariance, mean)).sum(axis=(1, 2))
    return stats.f.sf(statistic * (n - 2) / (2 * (n - 1)), 2, n - 2)


def power(design: Design, genes: int, rng: Rng) -> Figures:
    """At an amplitude that gives the peer about 60%."""
    amplitude = (4.3 if design.repeated is None else 5.8) / np.sqrt(len(design.time))
    values = amplitude * studies.rhythms(design, genes, rng) + studies.noise(design, genes, rng)
    ours = 100 * (_p_values(values, design) < 0.05).mean()
    peer = 100 * ((f_test if design.repeated is None else hotelling_test)(values, design) < 0.05).mean()
    return {"power": ours, "power less the peer's": ours - peer}


def _hours_later(first: pd.Series | float, second: pd.Series) -> np.ndarray:
    return common.angle((first - second) / common.HOURS_A_RADIAN) * common.HOURS_A_RADIAN


def _covered(table: pd.DataFrame, peak: float) -> Figures:
    nearest = table["peak_time"] + _hours_later(peak, table["peak_time"])
    return {
        "amplitude covered": 100 * ((table["amplitude_low"] <= 1) & (table["amplitude_high"] >= 1)).mean(),
        "peak covered": 100 * nearest.between(table["peak_time_low"], table["peak_time_high"]).mean(),
    }


def _study(
    design: Design, rng: Rng, errors: str, peak: float, offset: offsets.Normal, genes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Recorded times and rhythms. The design gives internal times if errors are classical, else recorded ones."""
    if errors != "classical":
        return design.time, studies.rhythms(design, genes, rng, peak, offset)
    recorded = design.time + offset.sample(design.people, rng)[design.subject]
    return recorded, np.tile(np.cos((design.time - peak) * np.pi / 12), (genes, 1))


def _observed(curves: np.ndarray, design: Design, rng: Rng, loss: str) -> np.ndarray:
    if loss in ("squared", "pseudo_huber"):
        return curves + 0.3 * studies.noise(design, len(curves), rng)
    return studies.counts(100 * np.exp(curves), 0.1, rng)


def _model(errors: str) -> str:
    """ "mismatched" data have Berkson error, and are fitted with the classical model all the same."""
    return "berkson" if errors == "berkson" else "classical"


def coverage(
    design: Design,
    genes: int,
    rng: Rng,
    errors: str = "classical",
    peak: float = 9.0,
    loss: str = "squared",
    estimated_from: int = 0,
) -> Figures:
    tables = []
    for _ in range(max(genes // _GENES_A_STUDY, 1)):
        time, curves = _study(design, rng, errors, peak, OFFSET, _GENES_A_STUDY)
        offset = offsets.Empirical(OFFSET.sample(estimated_from, rng)) if estimated_from else OFFSET
        options = {"offset": offset, "subject": design.repeated, "loss": loss, "error_model": _model(errors)}
        tables.append(jaxcs.fit(_observed(curves, design, rng, loss), time, **options).table)
    return _covered(pd.concat(tables), peak)


def _two_groups(
    design: Design, genes: int, rng: Rng, errors: str, peaks: tuple[float, float], paired: bool, loss: str
) -> pd.DataFrame:
    """Archer's two DLMO SDs, with means an hour apart."""
    by_group = {"a": offsets.Normal(-2, 1.25), "b": offsets.Normal(-1, 2.04)}
    both = Design(np.tile(design.time, 2), np.append(design.subject, design.subject + (0 if paired else design.people)))
    options = {"offset": by_group, "subject": both.repeated, "loss": loss, "error_model": _model(errors)}
    group, tables = np.repeat(list(by_group), len(design.time)), []
    for _ in range(max(genes // _GENES_A_STUDY, 1)):
        parts = [
            _study(design, rng, errors, *own, _GENES_A_STUDY) for own in zip(peaks, by_group.values(), strict=True)
        ]
        time, curves = map(np.hstack, zip(*parts, strict=True))
        tables.append(jaxcs.compare(_observed(curves, both, rng, loss), time, group, **options).table)
    return pd.concat(tables)


def false_differences(
    design: Design, genes: int, rng: Rng, errors: str = "classical", paired: bool = False, loss: str = "squared"
) -> Figures:
    table = _two_groups(design, genes, rng, errors, (9, 9), paired, loss)
    return {"called different": 100 * (table["p_value"] < 0.05).mean()}


def delay_across_midnight(design: Design, genes: int, rng: Rng, errors: str = "classical") -> Figures:
    table = _two_groups(design, genes, rng, errors, (23, 1), False, "squared")
    covered = (table["peak_shift_low"] <= 2) & (table["peak_shift_high"] >= 2)
    return {"median shift, h": table["peak_shift"].median(), "peak covered": 100 * covered.mean()}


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
    for errors in ("classical", "berkson", "mismatched"):
        check, cover = f"coverage, {errors}", partial(coverage, errors=errors)
        for name, design in made.items():
            yield check, name, partial(cover, design)
        yield check, "24 samples, peak at 23.9 h", partial(cover, few, peak=23.9)
        for name in ("100 samples", "20 people × 9"):
            yield check, f"{name}, offset from 15 others", partial(cover, made[name], estimated_from=15)
        for loss in ("negative_binomial", "poisson", "pseudo_huber"):
            yield check, f"100 samples, {loss}", partial(cover, many, loss=loss)
        check, differ = f"groups, {errors}", partial(false_differences, errors=errors)
        for name, design in made.items():
            yield check, f"{name} each", partial(differ, design)
        yield check, "the same 20 people × 9", partial(differ, moller, paired=True)
        yield check, "100 count samples each", partial(differ, many, loss="negative_binomial")
        yield check, "a delay from 23 h to 1 h", partial(delay_across_midnight, moller, errors=errors)


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument(
        "--genes", type=common.positive, default=20_000, help="for each row; half for intervals and groups"
    )
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    rng, rows = np.random.default_rng(options.seed), []
    with common.quietly():
        for check, case, measure in common.progress(_cases(common.data_folder(), rng), "calibration"):
            for figure, value in measure(options.genes // (2 if "," in check else 1), rng).items():
                rows.append((check, case, figure, value, *common.verdict(value, TARGETS.get(figure))))
    columns = ["check", "case", "figure", "value", "low", "high", "target"]
    common.save(pd.DataFrame(rows, columns=columns), options.out, "calibration.csv")


if __name__ == "__main__":
    common.run(main)
