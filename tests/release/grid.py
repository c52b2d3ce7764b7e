"""Whole tables over a grid of options, from made-up genes of 12 people × 4 visits.

Every loss meets every error model, with and without people. The four other options take turns, so that each loss and
each model meets each of them.
"""

import itertools
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcs
from jaxcs import offsets

INPUTS = Path(__file__).with_name("inputs")
KINDS = {
    "squared": "log",
    "pseudo_huber": "log",
    "poisson": "counts",
    "negative_binomial": "counts",
    "gamma": "positive",
    "logistic": "shares",
    "joint_sd": "log",
}
ESTIMATES = r"^((naive_)?(mesor|amplitude|peak_time)(_difference)?|peak_shift|intercept|(sin|cos)\d|age|batch.*)$"
SWITCHES = ("covariates", "weights", "missing", "moderate")


def _cases():
    crossed = itertools.product(list(KINDS)[:6], ("none", "classical", "berkson"), ((), ("people",)))
    for at, (loss, model, people) in enumerate(crossed):
        yield (
            "fit",
            loss,
            model,
            *people,
            *(name for bit, name in enumerate(SWITCHES) if (7 * at + at // 16) >> bit & 1),
        )
    for loss, model in itertools.product(("squared", "negative_binomial"), ("classical", "berkson")):
        yield "fit", loss, model, "known", "measured"
        yield "fit", loss, model, "people", "measured", "harmonics"
        yield "fit", loss, model, "three_people"
        yield "fit", loss, model, "tiled", "covariates"
    yield "fit", "joint_sd", "classical"
    yield "fit", "joint_sd", "classical", "people"
    for loss, people, moderate in itertools.product(
        ("squared", "negative_binomial"), ((), ("people",)), ((), ("moderate",))
    ):
        yield "compare", loss, "berkson", *people, *moderate


CASES = [" ".join(case) for case in _cases()]


def _normal(y, eta, nuisance):
    return (y - eta) ** 2 / 2 * jnp.exp(-2 * nuisance["log_sd"]) + nuisance["log_sd"]


def table_of(case):
    """The result's table, and for a fit its coefficients too."""
    verb, loss, model, *chosen = case.split()
    y = pd.read_csv(INPUTS / "grid_values.csv", index_col=[0, 1]).loc[KINDS[loss]]
    samples = pd.read_csv(INPUTS / "grid_samples.csv", index_col=0)
    if "missing" in chosen:
        y = y.mask(np.arange(y.size).reshape(y.shape) % 13 == 0)
    if "tiled" in chosen:  # enough samples for them to be pooled
        y, samples = pd.concat([y] * 4, axis=1, ignore_index=True), pd.concat([samples] * 4, ignore_index=True)
    options = {
        "people": {"subject": samples["subject"]},
        "three_people": {"subject": np.arange(len(samples)) % 3},
        "covariates": {"covariates": samples[["batch"] if "tiled" in chosen else ["age", "batch"]]},
        "weights": {"weights": samples["weight"]},
        "moderate": {"moderate": True},
        "harmonics": {"harmonics": 2},
        "known": {"known_offsets": samples["dlmo"].where(samples["age"] > 45)},
        "measured": {"offset": offsets.Empirical(np.linspace(-2.5, 0.5, 15))},
    }
    arguments = {
        "offset": None if model == "none" else offsets.Normal(-1.0, 1.0),
        "error_model": "auto" if model == "none" else model,
        "loss": jaxcs.Loss(_normal, nuisance={"log_sd": 0.0}) if loss == "joint_sd" else loss,
        "size_factors": samples["depth"] if KINDS[loss] == "counts" else None,
    }
    for name in chosen:
        arguments |= options.get(name, {})
    with warnings.catch_warnings(action="ignore", category=jaxcs.JaxcsWarning):
        if verb == "compare":
            return jaxcs.compare(y, samples["time"], samples["group"], **arguments).table
        result = jaxcs.fit(y, samples["time"], **arguments)
    return result.table.join(result.coefficients)


def standard_error(table, name):
    """Of a stored estimate. A coefficient takes the amplitude's, and a difference a fifth of its interval."""
    name = name.removeprefix("naive_")
    if f"{name}_low" in table and f"{name}_se" not in table:
        return (table[f"{name}_high"] - table[f"{name}_low"]) / 5
    return table[f"{name}_se" if f"{name}_se" in table else "amplitude_se"]


def store(folder):
    for verb in ("fit", "compare"):
        tables = {case: table_of(case) for case in CASES if case.startswith(verb)}
        pd.concat(tables, names=["case", "gene"]).to_csv(folder / f"grid_{verb}.csv", float_format="%.9g")
