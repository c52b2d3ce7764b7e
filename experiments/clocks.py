"""How well offsets are read from the panel: in simulations, beside melatonin, and with times that were spoilt.

Rows on real data need JAXCS_DATA.

A simulated study has 1,000 genes, a fifth of them with amplitudes of 0.2 to 0.8. Noise and people's baselines have an
SD of 0.4, half of whose variance comes from five shared factors, and amplitudes differ by 25% between people. The
widening of the spread's interval for few visits, narrow times and weak readings was set on such simulations. People's
coverage is that of intervals that are not stretched to a far offset, so it is a lower bound.

Beside melatonin, the estimate never sees DLMO. The error is the SD of people's estimate less their DLMO, over that of
DLMO. The slope takes amplitudes to those that are fitted on DLMO time. It all takes about 20 minutes on 2 cores.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxcs
from experiments import common, studies
from experiments.studies import Design

Figures = dict[str, float]
Rng = np.random.Generator

TARGETS = {
    "spread covered": (90, 100),
    "people covered": (90, 100),
    "amplitudes covered": (90, 100),
    "amplitudes moved, with no offsets": (0, 2),
    "error beside zeros": (0, 0.8),
    "holds DLMO's SD": (1, 1),
    "amplitude slope": (0.97, 1.03),
    "median correlation": (0.8, 1),
    "shuffles refused": (90, 100),
}


def design_of(people: int, visits: int, rng: Rng, hours: float = 24) -> Design:
    """Many visits go round the clock on one schedule; a few come at any times within so many hours."""
    subject = np.repeat(np.arange(people), visits)
    return (
        studies.visits(people, visits, 24 / visits)
        if visits > 2
        else Design(rng.uniform(0, hours, len(subject)), subject)
    )


def panel(
    design: Design, offsets: np.ndarray, rng: Rng, genes: int = 1000, strength: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Values and true amplitudes. A fifth of the genes are rhythmic, and half of the noise comes from five factors."""

    def correlated(count: int) -> np.ndarray:
        return (loadings @ rng.normal(size=(5, count)) + rng.normal(size=(genes, count))) / np.sqrt(2)

    loadings = rng.normal(0.3, 1, (genes, 5)) / np.sqrt(5)
    amplitude = strength * rng.uniform(0.2, 0.8, genes) * (np.arange(genes) < genes // 5)
    angles = (design.time - offsets[design.subject] - rng.uniform(0, 24, (genes, 1))) * np.pi / 12
    curves = amplitude[:, None] * rng.normal(1, 0.25, design.people)[design.subject] * np.cos(angles)
    return curves + 0.4 * correlated(len(design.time)) + 0.4 * correlated(design.people)[:, design.subject], amplitude


def simulated(
    people: int, visits: int, sd: float, trials: int, rng: Rng, strength: float = 1.0, hours: float = 24
) -> Figures:
    rows, model = [], "auto" if hours == 24 else "berkson"
    for _ in range(trials):
        design, offsets = design_of(people, visits, rng, hours), rng.normal(0, sd, people)
        values, amplitude = panel(design, offsets, rng, strength=strength)
        try:
            result = jaxcs.fit(values, design.time, offset="estimate", subject=design.repeated, error_model=model)
        except ValueError:
            continue
        clocks, table, truth = result.clocks, result.table[amplitude > 0], amplitude[amplitude > 0]
        assert clocks is not None
        moved = 100 * abs((table["amplitude"] / table["naive_amplitude"]).median() - 1)
        rows.append(
            {
                "spread": clocks.sd,
                "its interval's width": clocks.sd_high - clocks.sd_low,
                "spread covered": 100 * (clocks.sd_low <= sd <= clocks.sd_high),
                "people covered": 100
                * ((clocks.table["offset_low"] <= offsets) & (offsets <= clocks.table["offset_high"])).mean(),
                "amplitudes covered": 100
                * ((table["amplitude_low"] <= truth) & (truth <= table["amplitude_high"])).mean(),
                "samples suspect": 100 * (clocks.samples["status"] == "suspect").mean(),
                **({} if sd else {"amplitudes moved, with no offsets": moved}),
            }
        )
    return {**pd.DataFrame(rows).mean().rename(str).to_dict(), "refused": 100 * (1 - len(rows) / trials)}


def _study(folder: Path, **where: str) -> jaxcs.Study:
    return jaxcs.read_study(next(folder.glob("expression.csv*")), folder / "samples.csv", where=where)


def beside_melatonin(folder: Path, group: str) -> Figures:
    """The estimate never sees DLMO. The slope takes its amplitudes to those on DLMO time."""
    values, time, samples, _ = _study(folder, group=group)
    clocks = jaxcs.estimate_offsets(values, time, subject=samples["subject"])
    dlmo = (samples.groupby("subject")["dlmo"].first().dropna() + 12) % 24 - 12
    known = (time.notna() & samples["dlmo"].notna()).to_numpy()
    fit = partial(jaxcs.fit, values.loc[:, known], subject=samples["subject"])
    truth, table = fit(time - samples["dlmo"], offset=None).table["amplitude"], fit(time, offset=clocks.offset).table
    slope, naive = (truth @ table[name] / (table[name] @ table[name]) for name in ("amplitude", "naive_amplitude"))
    return {
        "spread": clocks.sd,
        "low": clocks.sd_low,
        "high": clocks.sd_high,
        "DLMO's SD": dlmo.std(),
        "holds DLMO's SD": clocks.sd_low <= dlmo.std() <= clocks.sd_high,
        "error beside zeros": (clocks.table["offset"][dlmo.index] - dlmo).std() / dlmo.std(),
        "amplitude slope": slope,
        "naive slope": naive,
    }


def spoilt_times(study: jaxcs.Study, trials: int, rng: Rng, **options: Any) -> Figures:
    """Add offsets of SD 2 h; swap two samples that are 12 h apart; shuffle all."""

    def clocks_at(time: np.ndarray) -> jaxcs.Clocks | None:
        try:
            return jaxcs.estimate_offsets(study.expression, time, **options)
        except ValueError:
            return None

    time, correlations, found, refused = study.time.to_numpy(), [], 0, 0
    for _ in range(trials):
        clocks = clocks_at(time + (added := rng.normal(0, 2, len(time))))
        correlations.append(np.corrcoef(added, clocks.table["offset"])[0, 1] if clocks else 0.0)
        pair = [first := rng.integers(len(time)), rng.choice(np.flatnonzero((time - time[first]) % 24 == 12))]
        swapped = time.copy()
        swapped[pair] = time[pair[::-1]]
        clocks = clocks_at(swapped)
        found += clocks is not None and set(np.flatnonzero(clocks.table["status"] == "suspect")) == set(pair)
        refused += clocks_at(rng.permutation(time)) is None
    return {
        "median correlation": float(np.median(correlations)),
        "correlations of 0.8 or more": 100 * np.mean(np.array(correlations) >= 0.8),
        "swaps found exactly": 100 * found / trials,
        "shuffles refused": 100 * refused / trials,
    }


def _cases(data: Path | None) -> Iterator[tuple[str, str, Callable[[int, Rng], Figures]]]:
    for people, visits in ((20, 8), (40, 2), (60, 1)):
        for sd in (0, 1, 2):
            yield "simulated", f"{people} × {visits}, SD {sd}", partial(simulated, people, visits, sd)
        yield (
            "weak",
            f"{people} × {visits}, SD 1, amplitudes × 0.3",
            partial(simulated, people, visits, 1, strength=0.3),
        )
        yield "flat", f"{people} × {visits}", partial(simulated, people, visits, 1, strength=1e-9)
    for hours in (8, 12):
        yield "narrow", f"60 × 1 within {hours} h, SD 1.5", partial(simulated, 60, 1, 1.5, hours=hours)
    if not data:
        return
    for name in ("blood-ratios", "blood-probes"):
        for group in sorted(_study(data / name).samples["group"].unique()):
            yield "melatonin", f"{name}, {group}", lambda *_, given=(data / name, group): beside_melatonin(*given)
    counts = {"loss": "negative_binomial", "size_factors": "median_ratio"}
    for name, study, options in (
        ("liver, normal chow", _study(data / "liver-counts", group="NC"), counts),
        ("liver, both diets", _study(data / "liver-counts"), counts),
        ("muscle", _study(data / "mouse-muscle"), {}),
    ):
        yield (
            "spoilt",
            name,
            lambda trials, rng, one=study, own=options: spoilt_times(one, max(trials // 4, 1), rng, **own),
        )


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument(
        "--trials", type=common.positive, default=200, help="for each simulated row; a quarter for real data"
    )
    parser.add_argument("--only", nargs="+", metavar="CHECK", help="such as simulated, melatonin or spoilt")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    rng, rows = np.random.default_rng(options.seed), []
    with common.quietly():
        cases = [case for case in _cases(common.data_folder()) if not options.only or case[0] in options.only]
        for *labels, measure in common.progress(cases, "clocks"):
            for figure, value in measure(options.trials, rng).items():
                target = TARGETS.get(figure) if labels[0] != "flat" else None
                rows.append((*labels, figure, float(value), *common.verdict(value, target)))
    common.save(
        pd.DataFrame(rows, columns=["check", "case", "figure", "value", "low", "high", "target"]),
        options.out,
        "clocks.csv",
    )


if __name__ == "__main__":
    common.run(main)
