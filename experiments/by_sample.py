"""Offsets that differ between people: given by sample, or read from the panel; and samples that have no time.

Rows on real data need JAXCS_DATA.
"""

import time as clock
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxcs
from experiments import common
from jaxcs import offsets

Figures = dict[str, float]
Rng = np.random.Generator

YOUNG, OLD = 20, 80
EFFECTS = ("mean", "log_sd", "log_amplitude")
# In each world: the effect that is there, the spread in the young and in the old, and the old's share of the amplitude.
WORLDS = {
    "scattered": ("log_sd", (0.8, 3.2), 1.0),
    "weaker": ("log_amplitude", (1.76, 1.76), 0.75),
    "neither": (None, (1.76, 1.76), 1.0),
}
TARGETS = {
    "changed, by sample": (0, 7),
    "amplitude in the young": (0.95, 1.05),
    "amplitude in the old": (0.95, 1.05),
    "amplitudes covered": (92, 98),
    "peaks covered": (92, 98),
    "right effect named": (90, 100),
    **{f"{effect} named wrongly": (0, 10) for effect in EFFECTS},
    **{f"{effect} covered": (90, 99) for effect in EFFECTS},
    "changed, estimated": (0, 10),
    "median error": (0, 1),
    "times covered": (85, 100),
    "time beside a plain fit": (0, 2),
}


def cosines(time: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    return np.cos((time - peaks[:, None]) * np.pi / 12)


def covered(table: pd.DataFrame, name: str, truth: Any, period: float | None = None) -> float:
    """The share of intervals that hold the truth, in percent."""
    if period:
        truth = table[f"{name}_low"] + (truth - table[f"{name}_low"]) % period
    return 100 * float(((table[f"{name}_low"] <= truth) & (truth <= table[f"{name}_high"])).mean())


def by_age(trials: int, rng: Rng, error_model: str, loss: str = "squared", people: int = 400) -> Figures:
    """One rhythm at all ages. The spread grows from 0.8 to 3.2 h, and the mean falls by 1.6 h."""
    rows = []
    for _ in range(trials):
        share, drawn = rng.uniform(size=people), rng.uniform(0, 24, people)
        mean, sd, sheet = -1.6 * share, 0.8 + 2.4 * share, {"age": YOUNG + (OLD - YOUNG) * share}
        own = rng.normal(
            mean, sd, (50, people) if error_model == "berkson" else people
        )  # anew for each gene, if it can be
        time, internal = (drawn, drawn - own) if error_model == "berkson" else (drawn + own, drawn)
        eta = cosines(internal, rng.uniform(0, 24, 50))
        values = rng.normal(eta, 0.5) if loss == "squared" else rng.poisson(np.exp(2 + eta))
        fit = partial(jaxcs.fit, values, time, covariates=sheet, rhythm_by="age", error_model=error_model, loss=loss)
        results = {
            "uncorrected": fit(offset=None),
            "one spread": fit(offset=offsets.Normal(own.mean(), own.std())),
            "by sample": fit(offset=offsets.BySample(mean, sd)),
        }
        row = {
            f"changed, {name}": 100 * (one.test("rhythm:age")["p_value"] < 0.05).mean() for name, one in results.items()
        }
        for who, age in (("young", YOUNG), ("old", OLD)):
            row[f"amplitude in the {who}"] = results["by sample"].at({"age": age})["amplitude"].mean()
        rows.append(row)
    return pd.DataFrame(rows).mean().rename(str).to_dict()


def measured_dlmo(trials: int, rng: Rng, people: int, visits: int, loss: str = "squared") -> Figures:
    """A schedule, and a DLMO for each person that is measured with an error of 1 h."""
    rows, person = [], np.arange(people).repeat(visits)
    time, subject = np.arange(len(person)) * 24 / max(visits, 6) % 24, person if visits > 1 else None
    for _ in range(trials):
        dlmo, peaks = rng.normal(-2, 1.76, people), rng.uniform(0, 24, 20)
        measured, eta = rng.normal(dlmo, 1)[person], cosines(time - dlmo[person], peaks)
        eta = eta + rng.normal(0, 0.3 * (visits > 1), (len(peaks), people))[:, person]
        values = rng.normal(eta, 0.3) if loss == "squared" else rng.poisson(np.exp(2 + eta))
        fit = partial(jaxcs.fit, values, time, subject=subject, error_model="classical", loss=loss)
        own, as_known = fit(offset=offsets.BySample(measured, 1)).table, fit(offset=None, known_offsets=measured).table
        rows.append(
            {
                "amplitudes covered": covered(own, "amplitude", 1),
                "peaks covered": covered(own, "peak_time", peaks, 24),
                "amplitudes covered if taken as known": covered(as_known, "amplitude", 1),
            }
        )
    return pd.DataFrame(rows).mean().rename(str).to_dict()


def world(name: str, people: int, visits: int, rng: Rng, genes: int = 2000) -> dict[str, Any]:
    """The arguments of a fit. The first 15% of the genes are rhythmic. Spread and amplitude are log-linear in age."""
    _, (young, old), kept = WORLDS[name]
    share, person = rng.uniform(size=people), np.arange(people).repeat(visits)
    time = (rng.uniform(0, 24, people)[person] + np.arange(len(person)) * 24 / visits) % 24
    own = rng.normal(0, young * (old / young) ** share)
    amplitudes = rng.uniform(0.2, 0.8, genes) * (np.arange(genes) < 0.15 * genes)
    curves = amplitudes[:, None] * kept ** share[person] * cosines(time - own[person], rng.uniform(0, 24, genes))
    sheet = pd.DataFrame({"age": YOUNG + (OLD - YOUNG) * share[person]})
    return {"expression": rng.normal(curves, 0.5), "time": time, "subject": person, "covariates": sheet}


def told_apart(trials: int, rng: Rng, name: str, visits: int, people: int = 200) -> Figures:
    (right, (young, old), kept), rows = WORLDS[name], []
    truth = dict(zip(EFFECTS, np.log([1, old / young, kept]) / (OLD - YOUNG), strict=True))
    for _ in range(trials):
        result = jaxcs.fit(**world(name, people, visits, rng), offset="estimate", rhythm_by="age")
        assert result.clocks is not None
        changed = 100 * (result.test("rhythm:age")["p_value"][:300] < 0.05).mean()
        row = {"changed, estimated" if kept == 1 else "changes found": changed}
        for effect, (_, low, high, p_value) in result.clocks.effects.xs("age", level=1).iterrows():
            row["right effect named" if effect == right else f"{effect} named wrongly"] = 100.0 * (p_value < 0.05)
            row[f"{effect} covered"] = 100.0 * (low <= truth[str(effect)] <= high)
        rows.append(row)
    return pd.DataFrame(rows).mean().rename(str).to_dict()


def hidden_times(trials: int, rng: Rng, study: jaxcs.Study, **options: Any) -> Figures:
    """Each fifth of the times is hidden in turn."""
    time, parts = study.time.to_numpy(), []
    for _ in range(max(trials // 40, 1)):
        fifth = rng.permutation(len(time)) % 5
        for hidden in fifth == np.arange(5)[:, None]:
            clocks = jaxcs.estimate_offsets(study.expression, np.where(hidden, np.nan, time), level=0.9, **options)
            parts.append(clocks.samples[hidden].assign(time=time[hidden]))
    read = pd.concat(parts)
    return {
        "median error": float(((read["read_time"] - read["time"] + 12) % 24 - 12).abs().median()),
        "times covered": covered(read, "read_time", read["time"], 24),
        "median width": float((read["read_time_high"] - read["read_time_low"]).median()),
    }


def brain_by_age(trials: int, rng: Rng, study: jaxcs.Study) -> Figures:
    """Effects for ten years; then those of one shuffle of the ages, and how often shuffles name each."""

    def effects(age: np.ndarray) -> pd.DataFrame:
        clocks = jaxcs.estimate_offsets(study.expression, study.time, covariates={"age": age / 10}, by="age")
        return clocks.effects.xs("age", level=1)

    age = study.samples["age"].to_numpy(float)
    shuffled = [effects(rng.permutation(age)) for _ in range(trials)]
    both = pd.concat({"as recorded": effects(age), "shuffled": shuffled[0]}).stack()
    named = 100 * (pd.concat([one["p_value"] for one in shuffled], axis=1) < 0.05).mean(axis=1)
    figures = {", ".join(key): value for key, value in both.items()}
    return figures | {f"shuffles that name {effect}": share for effect, share in named.items()}


def cost(trials: int, rng: Rng, loss: str, error_model: str, visits: int) -> Figures:
    """Warm, on 400 samples. Every person has a mean and an SD of their own."""
    genes, person = 20_000 if visits == 1 or loss == "squared" else 1000, np.arange(400) // visits
    time, mean, sd = rng.uniform(0, 24, 400), rng.normal(0, 1, 400), rng.uniform(0.8, 2.4, 400)
    eta = 0.5 * cosines(time - rng.normal(mean, sd)[person], rng.uniform(0, 24, genes))
    values = rng.normal(eta) if loss == "squared" else rng.poisson(np.exp(3 + eta) * rng.gamma(10, 0.1, eta.shape))
    fit, seconds = partial(jaxcs.fit, values, time, subject=person, loss=loss, error_model=error_model), []
    for offset in (offsets.Normal(0, 1.9), offsets.BySample(mean[person], sd[person])) * 4:
        start = clock.perf_counter()
        fit(offset=offset)
        seconds.append(clock.perf_counter() - start)
    return {"time beside a plain fit": min(seconds[3::2]) / min(seconds[2::2])}


def _cases(data: Path | None) -> Iterator[tuple[str, str, Callable[[int, Rng], Figures]]]:
    for loss in ("squared", "poisson"):
        for model in ("classical", "berkson"):
            yield "given", f"by age, {loss}, {model}", partial(by_age, error_model=model, loss=loss)
        for people, visits in ((400, 1), (40, 6)):
            yield (
                "given",
                f"DLMO, {loss}, {people} × {visits}",
                partial(measured_dlmo, people=people, visits=visits, loss=loss),
            )
    for visits in (1, 4):
        for name in WORLDS:
            yield "estimated", f"{name}, 200 × {visits}", partial(told_apart, name=name, visits=visits)
    yield "small", "neither, 24 × 1", partial(told_apart, name="neither", visits=1, people=24)
    yield "small", "neither, 12 × 4", partial(told_apart, name="neither", visits=4, people=12)
    for loss in ("squared", "negative_binomial"):
        for model in ("classical", "berkson"):
            for visits in (1, 4):
                yield (
                    "cost",
                    f"{loss}, {model}, {visits} a person",
                    partial(cost, loss=loss, error_model=model, visits=visits),
                )
    for name in ("liver-counts", "mouse-muscle", "liver-hourly", "blood-ratios", "brain") if data else ():
        assert data is not None
        study = jaxcs.read_study(next((data / name).glob("expression.csv*")), data / name / "samples.csv")
        options = {"loss": "negative_binomial", "size_factors": "median_ratio"} if name == "liver-counts" else {}
        options |= {"subject": study.samples["subject"]} if name == "blood-ratios" else {}
        yield "hidden", name, partial(hidden_times, study=study, **options)
        if name == "brain":
            yield "brain", "by age", partial(brain_by_age, study=study)


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--trials", type=common.positive, default=200)
    parser.add_argument("--only", nargs="+", metavar="CHECK", help="given, estimated, small, cost, hidden or brain")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    rng, rows = np.random.default_rng(options.seed), []
    with common.quietly():
        cases = [case for case in _cases(common.data_folder()) if not options.only or case[0] in options.only]
        for check, case, measure in common.progress(cases, "by sample"):
            for figure, value in measure(options.trials, rng).items():
                target = None if check == "small" or case in ("blood-ratios", "brain") else TARGETS.get(figure)
                rows.append((check, case, figure, float(value), *common.verdict(value, target)))
    columns = ["check", "case", "figure", "value", "low", "high", "target"]
    common.save(pd.DataFrame(rows, columns=columns), options.out, "by-sample.csv")


if __name__ == "__main__":
    common.run(main)
