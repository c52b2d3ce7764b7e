"""False calls, bias and coverage on studies that are drawn at random.

A study passes if it is calibrated, or if it gets a warning whose remedy makes it so.

Each study draws its schedule, people, loss, noise, missing values, offset, true error model, known offsets, covariates,
terms, weights and moderation; ``random_designs.py`` has the chances. It has 1,000 flat genes and 1,000 with amplitudes
of 0.4 to 1.2. Each gene draws its people's offsets anew. Where offsets set the recorded times, or an Empirical is
measured, they are drawn anew for every 40 genes.

A study is calibrated if at most 7% of flat genes are called at 5%, and 90 to 99% of amplitudes and of peaks are
covered, each within two Monte Carlo standard errors. At least 90% of its rhythmic genes must be ok.

The manual's figures for seed 8 leave out offsets by sample, which are drawn for a third of the normal offsets. Its
figures for those come from the first 150 studies of seed 9. 300 studies take about 90 minutes on 2 cores.
"""

import multiprocessing
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxcs
from experiments import common
from experiments.random_designs import Panel, Study
from experiments.studies import Design

MOST_CALLED, COVERED, LEAST_OK = 7.0, (90.0, 99.0), 90.0
GROSSLY_CALLED, GROSSLY_COVERED = 10.0, 85.0
_ALLOWED_ERRORS = 2  # Monte Carlo standard errors
_RUNS = 25  # among which the rhythmic genes are split, where those of one run must share offsets
_MOST_REMEDIES = 3
_OF_LOST_GENES = ("The correction failed", "too few people count")


class Trial(NamedTuple):
    """A study, and the options that its user has changed on the advice of warnings."""

    study: Study
    changes: dict[str, Any]

    def changed(self, **changes: Any) -> "Trial":
        return Trial(self.study, self.changes | changes)


def _with_more_people(trial: Trial) -> Trial:
    (times, subject), people = trial.study.design, trial.study.design.people
    copies = -(-12 // people)
    design = Design(np.tile(times, copies), (subject + people * np.arange(copies)[:, None]).ravel())
    return trial._replace(study=replace(trial.study, design=design))


def _measured(trial: Trial) -> Trial:
    return trial._replace(study=replace(trial.study, known=3))


def _berkson_or_measured(trial: Trial) -> Trial:
    return trial.changed(error_model="berkson") if trial.study.errors == "berkson" else _measured(trial)


# What a user does on reading each warning.
REMEDIES: dict[str, Callable[[Trial], Trial]] = {
    "classical and Berkson corrections disagree": _berkson_or_measured,
    "to have been measured": lambda trial: trial.changed(error_model=trial.study.errors),
    "The noise changes with the time of day": lambda trial: trial.changed(noise_by_time=True),
    "is not affine in y": lambda trial: trial.changed(loss="squared"),
    "The correction failed": _berkson_or_measured,
    "clocks seem more alike": _measured,
    "too few people count": lambda trial: trial.changed(moderate=True),
    "are noisier than the rest": lambda trial: trial.changed(noise_by_time=True),
    "With only": _with_more_people,
    "Too few people count": _with_more_people,
}


class Figures(NamedTuple):
    """In percent, but for the biases. Coverage is among the rhythmic genes that are ``ok``."""

    called: float  # of flat genes, or of unchanged rhythms if that is more
    amplitude_covered: float
    peak_covered: float
    ok: float
    amplitude_bias: float  # the median, as a share of the truth
    peak_bias: float  # the median, in hours
    excess: float  # the worst miss of a target, less its Monte Carlo allowance. It is calibrated up to 0.

    @property
    def gross(self) -> bool:
        return self.called > GROSSLY_CALLED or min(self.amplitude_covered, self.peak_covered) < GROSSLY_COVERED


def _fitted(panel: Panel, changed: dict[str, Any]) -> tuple[pd.DataFrame, tuple[str, ...]]:
    with common.quietly():
        result = jaxcs.fit(panel.values, panel.time, **panel.options | changed)
    table, hours = result.at(panel.point) if panel.point else result.table, common.HOURS_A_RADIAN
    changes = [term for term in result.terms if term.startswith("rhythm:")]
    of_change = result.test(changes[0])["p_value"] if changes else np.nan
    late = common.angle((table["peak_time"] - panel.peak) / hours) * hours
    columns = {
        "rhythmic": panel.amplitude > 0,
        "p_value": result.table["p_value"],
        "p_value_of_change": np.where(panel.unchanged, of_change, np.nan),
        "ok": table["status"] == "ok",
        "amplitude_covered": (table["amplitude_low"] <= panel.amplitude) & (panel.amplitude <= table["amplitude_high"]),
        "peak_covered": (table["peak_time"] - late).between(table["peak_time_low"], table["peak_time_high"]),
        "amplitude_bias": table["amplitude"] / np.where(panel.amplitude > 0, panel.amplitude, np.nan) - 1,
        "peak_bias": late,
    }
    return pd.DataFrame(columns), result.notes


def _percent(events: pd.Series, runs: pd.Series | None, target: float) -> tuple[float, float]:
    """A share and its Monte Carlo allowance: that of independent genes at the target, or of runs if that is more."""
    variance = target * (100 - target) / max(len(events), 1)
    if runs is not None:
        variance = max(variance, ((100 * (events - events.mean()).groupby(runs).sum() / len(events)) ** 2).sum())
    return 100 * events.mean(), _ALLOWED_ERRORS * np.sqrt(variance)


def measured(trial: Trial, genes: int, rng: np.random.Generator) -> tuple[Figures, tuple[str, ...]]:
    """Half of the genes are flat. The warnings are those of the whole panel, and of any run that loses many genes."""
    study, half = trial.study, genes // 2
    # Where the rhythmic genes are judged in runs of their own, the warnings need only a few.
    table, notes = _fitted(study.panel(half, half // 10 if study.shares_offsets else half, rng), trial.changes)
    flat, rhythmic = table[~table["rhythmic"]], table[table["rhythmic"]]
    if study.shares_offsets:
        runs = [_fitted(study.panel(0, max(half // _RUNS, 1), rng), trial.changes) for _ in range(_RUNS)]
        rhythmic = pd.concat([run for run, _ in runs], keys=range(_RUNS), names=["run", "gene"]).reset_index()
        lost = (note for run, said in runs if 100 * run["ok"].mean() < LEAST_OK for note in said)
        notes += tuple(note for note in lost if any(words in note for words in _OF_LOST_GENES))
    ok = rhythmic[rhythmic["ok"]]
    called, allowance = _percent(flat["p_value"].dropna() < 0.05, None, MOST_CALLED)
    misses, covered = [called - allowance - MOST_CALLED, LEAST_OK - 100 * rhythmic["ok"].mean()], []
    if len(same := rhythmic.dropna(subset="p_value_of_change")):
        changed, allowance = _percent(same["p_value_of_change"] < 0.05, same.get("run"), MOST_CALLED)
        called, misses = np.fmax(called, changed), [*misses, changed - allowance - MOST_CALLED]
    for name in ("amplitude_covered", "peak_covered"):
        (share, below), (_, above) = (_percent(ok[name], ok.get("run"), target) for target in COVERED)
        misses += [COVERED[0] - below - share, share - above - COVERED[1]]
        covered.append(share)
    biases = ok["amplitude_bias"].median(), ok["peak_bias"].median()
    return Figures(called, *covered, 100 * rhythmic["ok"].mean(), *biases, np.nanmax(misses)), notes


def _remedied(trial: Trial, notes: tuple[str, ...], taken: list[str]) -> tuple[str, Trial] | None:
    for words, remedy in REMEDIES.items():
        if words not in taken and any(words in note for note in notes):
            return words, remedy(trial)
    return None


def judged(seed: int, genes: int, number: int) -> dict[str, Any]:
    """One study's description, its figures as it was drawn, and its verdict."""
    rng, began = np.random.default_rng([seed, number]), time.perf_counter()
    trial, taken = Trial(Study.drawn(rng), {}), []
    row: dict[str, Any] = {"study": number, **trial.study.description}
    # Each study compiles anew. Only one that searches for baselines repays XLA's optimisations.
    dear = row["loss"] != "squared" and row["people"] != "none"
    jax.config.update("jax_disable_most_optimizations", not dear)
    try:
        figures, notes = measured(trial, genes, rng)
        openings = dict.fromkeys(re.sub(r"\d+ (rhythmic )?genes?", "genes", re.split(r"[.,:] ", it)[0]) for it in notes)
        row |= figures._asdict() | {"warnings": " | ".join(openings)}
        verdict, gross = "calibrated" if figures.excess <= 0 else "silent", figures.gross
        while figures.excess > 0 and len(taken) < _MOST_REMEDIES and (advice := _remedied(trial, notes, taken)):
            taken.append(advice[0])
            figures, notes = measured(trial := advice[1], genes, rng)
            verdict = "warned" if figures.excess <= 0 else "warned, not mended"
        row |= {"verdict": verdict, "gross": gross and verdict == "silent", "excess_after": figures.excess}
    except ValueError as refusal:
        row |= {"verdict": "refused", "gross": False, "warnings": str(refusal)}
    jax.clear_caches()  # no other study has these shapes
    return row | {"remedies": " | ".join(taken), "seconds": time.perf_counter() - began}


def summary(table: pd.DataFrame) -> pd.DataFrame:
    counts = table["verdict"].value_counts()
    passed = counts.get("calibrated", 0) + counts.get("warned", 0)
    figures = {
        "passed, %": (100 * passed / len(table), (95, 100)),
        "of those through a warning, %": (100 * counts.get("warned", 0) / max(passed, 1), (0, 20)),
        "gross and silent": (table["gross"].sum(), (0, 0)),
        **{name: (count, None) for name, count in counts.items()},
    }
    rows = [(name, value, *common.verdict(value, target)) for name, (value, target) in figures.items()]
    return pd.DataFrame(rows, columns=["figure", "value", "low", "high", "target"])


def draw_spread(table: pd.DataFrame, folder: Path) -> None:
    panels = {
        "called": ("Flat genes called at 5%", (0, MOST_CALLED)),
        "amplitude_covered": ("Amplitudes covered", COVERED),
        "peak_covered": ("Peaks covered", COVERED),
    }
    kinds = {
        "calibrated": (table["verdict"] == "calibrated", ".", "#0072b2"),
        "mended by a warning's remedy": (table["verdict"] == "warned", "^", "#e69f00"),
        "failed": (~table["verdict"].isin(["calibrated", "warned"]), "x", "black"),
    }
    with common.picture(folder, "random_studies.png", 1, 3) as axes:
        for axis, (name, (title, target)) in zip(axes[0], panels.items(), strict=True):
            axis.axhspan(*target, color="0.9")
            for label, (rows, marker, colour) in kinds.items():
                axis.plot(table["samples"][rows], table[name][rows], marker, color=colour, markersize=4, label=label)
            axis.set(title=f"{title}, %", xlabel="Samples", xscale="log")
            axis.set_xticks([6, 20, 60, 200, 400], ["6", "20", "60", "200", "400"])
        axis.figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--studies", type=common.positive, default=300)
    parser.add_argument("--genes", type=common.positive, default=2000, help="in each study")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", type=int, nargs="+", metavar="NUMBER", help="run just these studies")
    parser.add_argument("--workers", type=common.positive, default=2, help="processes")
    parser.add_argument("--with-terms", action="store_true", help="run just the studies that draw rhythm_by")
    options, rows = parser.parse_args(arguments), []
    numbers = options.only or range(options.studies)
    if options.with_terms:
        numbers = [at for at in numbers if Study.drawn(np.random.default_rng([options.seed, at])).rhythm_by]
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        results = as_completed([pool.submit(judged, options.seed, options.genes, number) for number in numbers])
        for _ in common.progress(numbers, "studies"):
            rows.append(next(results).result())
            table = pd.DataFrame(rows)
            table = table.sort_values("excess", ascending=False) if "excess" in table else table
            common.save(table, options.out, "random_studies.csv", show=False)
    print(table.head(15).drop(columns=["warnings", "seconds"]).to_string(index=False, float_format="{:.3g}".format))
    common.save(summary(table), options.out, "random_summary.csv")
    draw_spread(table, options.out)


if __name__ == "__main__":
    common.run(main)
