"""The studies that people run: few samples, fixed times, low counts, and people who come and go.

Rows on real data need JAXCS_DATA, and those beside limma need R too (r-bioc-limma, r-cran-statmod).
"""

import itertools
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import jaxcs
from experiments import common, studies
from experiments.studies import OFFSET, Design
from jaxcs import offsets

Figures = dict[str, float]
Rng = np.random.Generator

SCHEDULES = {f"{times} × {each}": studies.replicated(times, each) for times, each in ((6, 1), (4, 3), (6, 2), (12, 2))}
SPREAD = offsets.Normal(0, 1.76)

TARGETS = {
    "called at 5%": (0, 7),
    "called at 0.1%": (0, 0.3),
    "animals called at 5%": (0, 6.5),
    "steps where the median p rose": (0, 0),
    "called different": (0, 7),
    "squared loss called different": (3, 7),
    "ok": (99, 100),
    "counts' amplitude covered": (90, 98),
    "counts' peak covered": (90, 98),
    "error beside fixed baselines": (0, 1.15),
    "amplitude covered": (92, 98),
    "peak covered": (92, 98),
    "of the 30 largest kept": (30, 30),
    "beside limma": (95, np.inf),
    "beside edgeR": (92, np.inf),
    "power": (90, 100),
}


def observe(loss: str, eta: np.ndarray, rng: Rng, mean: float = 20.0, dispersion: float = 0.2) -> np.ndarray:
    """Values that suit the loss. For logistic, ``mean`` is the number of trials."""
    if loss in ("squared", "pseudo_huber", "huber"):
        return eta + rng.normal(0, np.sqrt(dispersion), eta.shape)
    if loss == "logistic":
        return rng.binomial(int(mean), special.expit(eta)) / mean
    if loss == "gamma":
        return rng.gamma(1 / dispersion, dispersion * np.exp(eta))
    return studies.counts(mean * np.exp(eta), dispersion, rng) if dispersion else rng.poisson(mean * np.exp(eta))


def kinds_of_values(loss: str) -> list[dict[str, float]]:
    if loss in ("poisson", "negative_binomial"):
        return [{"mean": mean, "dispersion": one} for mean in (0.5, 2, 6, 20, 500) for one in (0, 0.1, 0.5, 2)]
    if loss == "logistic":
        return [{"mean": trials} for trials in (1, 3, 10, 100)]
    return [{"dispersion": one} for one in ((0.02, 0.2, 1, 2) if loss == "gamma" else (1,))]


def false_calls(design: Design, loss: str, genes: int, rng: Rng, moderate: bool = False, **kind: float) -> Figures:
    """Among the genes that have a test."""
    values = observe(loss, np.zeros((genes, len(design.time))), rng, **kind)
    p_values = jaxcs.fit(values, design.time, offset=SPREAD, loss=loss, moderate=moderate).table["p_value"].dropna()
    return {"called at 5%": 100 * (p_values < 0.05).mean(), "called at 0.1%": 100 * (p_values < 0.001).mean()}


def median_p_by_amplitude(design: Design, loss: str, genes: int, rng: Rng) -> Figures:
    medians, kind = [], {"mean": 100, "dispersion": 0.1}
    for amplitude in (0, 0.25, 0.5, 1, 1.5, 2, 3):
        eta = amplitude * np.cos((design.time - rng.uniform(0, 24, (genes, 1))) * np.pi / 12)
        table = jaxcs.fit(observe(loss, eta, rng, **kind), design.time, offset=SPREAD, loss=loss).table
        medians.append(table["p_value"].median())
    return {"steps where the median p rose": (np.diff(medians) >= 0).sum(), "median p at amplitude 3": medians[-1]}


def false_differences(
    design: Design, loss: str, genes: int, rng: Rng, groups: int = 2, moderate: bool = False, **kind: float
) -> Figures:
    """Half of the genes are flat, and half share a rhythm of amplitude 1. The worse half counts."""
    time, group = np.tile(design.time, groups), np.repeat(np.arange(groups), len(design.time))
    rates = []
    for amplitude in (0, 1):
        eta = amplitude * np.cos((time - rng.uniform(0, 24, (genes, 1))) * np.pi / 12)
        table = jaxcs.compare(
            observe(loss, eta, rng, **kind), time, group, offset=None, loss=loss, moderate=moderate
        ).table
        names = ["p_value" if groups == 2 else "overall_p_value", *table.filter(regex="(difference|shift)_p_value")]
        rates.append([100 * (table[name].dropna() < 0.05).mean() for name in names])
    joint, *features = np.max(rates, axis=0)
    label = "squared loss called different" if loss == "squared" else "called different"
    return {label: joint, "called at 5%": max(features)}


def _covered(table: pd.DataFrame, amplitude: np.ndarray | float, peak: np.ndarray) -> tuple[float, float]:
    """A gene that failed counts as missed."""
    nearest = table["peak_time"] + common.angle((peak - table["peak_time"]) * np.pi / 12) * 12 / np.pi
    return (
        100 * ((table["amplitude_low"] <= amplitude) & (amplitude <= table["amplitude_high"])).mean(),
        100 * nearest.between(table["peak_time_low"], table["peak_time_high"]).mean(),
    )


def strong_counts(loss: str, amplitude: float, genes: int, rng: Rng) -> Figures:
    """Six times × 3, with a mesor of 100 counts and a dispersion of 0.05."""
    design, peak = studies.replicated(6, 3), rng.uniform(0, 24, genes)
    eta = amplitude * studies.rhythms(design, genes, rng, peak[:, None], SPREAD)
    table = jaxcs.fit(observe(loss, eta, rng, 100, 0.05), design.time, offset=SPREAD, loss=loss).table
    names = ("counts' amplitude covered", "counts' peak covered")
    return {
        "ok": 100 * (table["status"] == "ok").mean(),
        **dict(zip(names, _covered(table, amplitude, peak), strict=True)),
    }


def with_fixed_baselines(values: np.ndarray, design: Design, errors: str | None = None) -> np.ndarray:
    """Each gene's cos + i sin coefficient, by least squares with a baseline for each person, corrected for OFFSET.

    In a person's sums, a wave has the gain κ(iω), and a product of two has κ(2iω), or 1 if one is conjugate.
    """
    present, members = ~np.isnan(values), design.subject[:, None] == np.arange(design.people)
    wave = np.exp(1j * design.time * np.pi / 12)
    wave = present * (wave - ((present * wave) @ members / np.maximum(1.0 * present @ members, 1)) @ members.T)
    once, twice = OFFSET.characteristic(np.array([1, 2]) * np.pi / 12) if errors else (1, 1)
    if errors == "classical":
        total, size, twist = (
            (wave * np.nan_to_num(values)).sum(1) / once,
            (abs(wave) ** 2).sum(1),
            (wave**2).sum(1) / twice,
        )
    else:
        wave = wave * np.conj(once)
        total, size, twist = (wave * np.nan_to_num(values)).sum(1), (abs(wave) ** 2).sum(1), (wave**2).sum(1)
    return 2 * (size * total - twist * np.conj(total)) / (size**2 - abs(twist) ** 2)


def people(
    design: Design, genes: int, rng: Rng, errors: str | None = None, missing: float = 0.0, loss: str = "squared"
) -> Figures:
    """Amplitude 0.5, noise 0.3, baselines of SD 1. The peer fits the logs of counts."""
    tables, peaks, peers, each = [], [], [], max(40, genes // 200) if errors == "classical" else genes
    for _ in range(genes // each):
        peak, time = rng.uniform(0, 24, each), design.time
        curves = studies.rhythms(
            design, each, rng, peak[:, None], OFFSET if errors == "berkson" else offsets.Normal(0, 0)
        )
        if errors == "classical":
            time = time + OFFSET.sample(design.people, rng)[design.subject]
        eta = 0.5 * curves + rng.normal(size=(each, design.people))[:, design.subject]
        values = np.where(
            rng.uniform(size=eta.shape) < missing, np.nan, observe(loss, eta, rng, 200, 0.09 * (loss != "poisson"))
        )
        options = {"offset": errors and OFFSET, "error_model": errors or "auto", "loss": loss}
        tables.append(jaxcs.fit(values, time, subject=design.subject, **options).table)
        logs = values if loss in ("squared", "pseudo_huber", "huber") else np.log(values + 0.5 * (loss != "gamma"))
        peers.append(with_fixed_baselines(logs, Design(time, design.subject), errors))
        peaks.append(peak)
    table, peak, peer = pd.concat(tables), np.concatenate(peaks), np.concatenate(peers)
    ours, truth = (
        table["amplitude"] * np.exp(1j * table["peak_time"] * np.pi / 12),
        0.5 * np.exp(1j * peak * np.pi / 12),
    )
    sizes = [[np.abs(one) - 0.5, np.angle(one / truth)] for one in (ours.to_numpy(), peer)]
    own, theirs = np.sqrt(np.nanmean(np.square(sizes), axis=-1))
    covered = dict(zip(("amplitude covered", "peak covered"), _covered(table, 0.5, peak), strict=True))
    return {
        "error beside fixed baselines": (own / theirs).max(),
        **covered,
        "ok": 100 * (table["status"] == "ok").mean(),
    }


def four_people(genes: int, rng: Rng, correlation: float = 0.0, loss: str = "squared") -> Figures:
    """With moderate=True: 12 samples each, noise 0.3, and amplitude 0.5 in a fifth as many genes again."""
    design, rhythmic = studies.visits(4, 12, 2), genes // 5
    noise = rng.normal(size=(genes + rhythmic, 4, 12))
    for visit in range(1, 12):
        noise[..., visit] = correlation * noise[..., visit - 1] + np.sqrt(1 - correlation**2) * noise[..., visit]
    values = (0.3 * noise + rng.normal(size=(len(noise), 4, 1))).reshape(len(noise), -1)
    values[:rhythmic] += 0.5 * studies.rhythms(design, rhythmic, rng, offset=SPREAD)
    values = values if loss == "squared" else rng.poisson(200 * np.exp(values))
    table = jaxcs.fit(values, design.time, offset=SPREAD, subject=design.subject, loss=loss, moderate=True).table
    called = 100 * (table["p_value"] < 0.05)
    return {"power": called[:rhythmic].mean(), "called at 5%": called[rhythmic:].mean()}


def animals(count: int, samples: int, loss: str, genes: int, rng: Rng, verb: str, moderate: bool) -> Figures:
    """Flat genes. Each animal gives all its samples at one of six times; baselines have an SD of 1, and noise 0.4."""
    groups = 1 + (verb == "compare")
    animal = np.repeat(np.arange(groups * count), samples)
    time, eta = 4.0 * (animal % 6), rng.normal(size=(genes, groups * count))[:, animal]
    given = observe(loss, eta, rng, 100, 0.16), time, *[animal // count] * (groups - 1)
    table = getattr(jaxcs, verb)(*given, offset=None, loss=loss, subject=animal, moderate=moderate).table
    p_values = table.filter(regex="p_value")
    called = [100 * ((p_values < alpha).sum() / p_values.count()).max() for alpha in (0.05, 0.001)]
    return dict(zip(("animals called at 5%", "called at 0.1%"), called, strict=True))


def liver(data: Path) -> Figures:
    folder = data / "liver-counts"
    edger = pd.read_csv(folder / "edger-normal-chow.csv", index_col="gene")
    study = jaxcs.read_study(folder / "expression.csv.gz", folder / "samples.csv", where={"group": "NC"})
    options = {"offset": SPREAD, "loss": "negative_binomial", "size_factors": "median_ratio"}
    own, shared = (
        jaxcs.fit(study.expression.loc[edger.index], study.time, moderate=one, **options).table for one in (False, True)
    )
    theirs = stats.false_discovery_control(edger["p_value"]) < 0.05
    largest = own[own["q_value"] < 0.05].nlargest(30, "naive_amplitude").index
    return {
        "of the 30 largest kept": (own.loc[largest, "status"] == "ok").sum(),
        "of edgeR's 30 largest": (own.loc[edger[theirs].nlargest(30, "amplitude").index, "status"] == "ok").sum(),
        "ok": 100 * (own["status"] == "ok").mean(),
        "edgeR's genes": theirs.sum(),
        "our genes, unmoderated": (own["q_value"] < 0.05).sum(),
        "edgeR's found, unmoderated": 100 * (own["q_value"][theirs] < 0.05).mean(),
        "our genes": (shared["q_value"] < 0.05).sum(),
        "beside edgeR": 100 * (shared["q_value"][theirs] < 0.05).mean(),
        "median peak gap, h": np.nanmedian(
            np.abs(common.angle((own["naive_peak_time"] - edger["peak_time"])[theirs] * np.pi / 12))
        )
        * 12
        / np.pi,
    }


_LIMMA = """
y <- as.matrix(read.csv("values.csv", header = FALSE)); x <- scan("time.txt", quiet = TRUE) * pi / 12
fit <- limma::eBayes(limma::lmFit(y, cbind(1, sin(x), cos(x))), trend = TRUE, robust = TRUE)
write(limma::topTable(fit, 2:3, number = Inf, sort.by = "none")$P.Value, "p.txt", 1)
"""


def limma(values: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Its p-values, with a trend, and robust."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "values.csv"), values, delimiter=",")
        np.savetxt(Path(folder, "time.txt"), time)
        subprocess.run(["Rscript", "-e", _LIMMA], cwd=folder, check=True, capture_output=True)
        return np.loadtxt(Path(folder, "p.txt"))


def muscle(data: Path, columns: slice) -> Figures:
    study = jaxcs.read_study(data / "mouse-muscle" / "expression.csv.gz", data / "mouse-muscle" / "samples.csv")
    values, time = study.expression.to_numpy()[:, columns], study.time.to_numpy()[columns]
    own, shared = (jaxcs.fit(values, time, offset=None, moderate=one).table["q_value"] < 0.05 for one in (False, True))
    theirs = stats.false_discovery_control(limma(values, time)) < 0.05
    return {
        "limma's genes": theirs.sum(),
        "our genes, unmoderated": own.sum(),
        "our genes": shared.sum(),
        "beside limma": 100 * shared.sum() / theirs.sum(),
        "limma's found": 100 * shared[theirs].mean(),
    }


def _cases(data: Path | None, rng: Rng) -> Iterator[tuple[str, str, str, Callable[[int, Rng], Figures]]]:
    for loss in jaxcs.losses.BUILT_IN:
        for name, design in SCHEDULES.items():
            for kind in kinds_of_values(loss):
                yield "flat", loss, f"{name}, {kind}", partial(false_calls, design, loss, **kind)
                yield (
                    "flat, moderated",
                    loss,
                    f"{name}, {kind}",
                    partial(false_calls, design, loss, moderate=True, **kind),
                )
            yield (
                "stronger",
                loss,
                name,
                lambda genes, rng, given=(design, loss): median_p_by_amplitude(*given, genes // 10, rng),
            )
            counts = [
                {"mean": mean, "dispersion": one} for mean, one in ((0.5, 0), (2, 0.5), (50, 0.1), (50, 1), (50, 3))
            ]
            for kind in counts if loss in ("poisson", "negative_binomial") else kinds_of_values(loss):
                yield "groups", loss, f"{name}, {kind}", partial(false_differences, design, loss, **kind)
            if loss in ("squared", "negative_binomial"):
                yield "three groups", loss, name, partial(false_differences, design, loss, groups=3)
                yield "groups, moderated", loss, name, partial(false_differences, design, loss, moderate=True)
    for loss in ("negative_binomial", "poisson"):
        for amplitude in (0.5, 1, 1.5, 2, 2.5):
            yield "strong counts", loss, f"amplitude {amplitude}", partial(strong_counts, loss, amplitude)
    designs = {
        "staggered": studies.staggered(),
        "drop-outs": studies.drop_outs(),
        "10% missing": studies.visits(12, 6, 4),
    }
    for loss in ("squared", "negative_binomial", "pseudo_huber"):
        for name, design in designs.items():
            for errors in (None, "berkson", "classical"):
                options = {"errors": errors, "missing": 0.1 * ("missing" in name), "loss": loss}
                yield "people", loss, f"{name}, {errors or 'no offset'}", partial(people, design, **options)
    for loss in ("squared", "negative_binomial"):
        for correlation in (0, 0.5):
            yield (
                "four people",
                loss,
                f"AR(1) of {correlation}",
                partial(four_people, correlation=correlation, loss=loss),
            )
    for loss, count, verb, moderate in itertools.product(
        ("squared", "negative_binomial"), (6, 12), ("fit", "compare"), (False, True)
    ):
        case = f"{count} × {48 // count}, {verb}{', moderated' * moderate}"
        yield "animals", loss, case, partial(animals, count, 48 // count, loss, verb=verb, moderate=moderate)
    if data:
        yield "real data", "negative_binomial", "liver", lambda genes, rng: liver(data)
    if data and shutil.which("Rscript"):
        for name, columns in {"day 1": slice(12), "day 2": slice(12, 24), "every 4 h": slice(0, 24, 2)}.items():
            yield "real data", "squared", f"muscle, {name}", lambda genes, rng, columns=columns: muscle(data, columns)


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--genes", type=common.positive, default=20_000, help="for each row")
    parser.add_argument("--only", nargs="+", metavar="CHECK", help="such as flat, groups or people")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    rng, rows = np.random.default_rng(options.seed), []
    cases = [case for case in _cases(common.data_folder(), rng) if not options.only or case[0] in options.only]
    with common.quietly():
        for *labels, measure in common.progress(cases, "small studies"):
            for figure, value in measure(options.genes, rng).items():
                rows.append((*labels, figure, value, *common.verdict(value, TARGETS.get(figure))))
    columns = ["check", "loss", "case", "figure", "value", "low", "high", "target"]
    common.save(pd.DataFrame(rows, columns=columns), options.out, "small_studies.csv")


if __name__ == "__main__":
    common.run(main)
