"""The order of genes and of samples, the origin of time and the unit of y change no result of any verb."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcs
from jaxcs import offsets
from tests import helpers
from tests.analyses.test_solving import cosinor

pytestmark = pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))]


class Study(NamedTuple):
    y: pd.DataFrame
    sheet: pd.DataFrame
    unit: float = 1.0
    origin: float = 0.0

    @property
    def options(self):
        people = self.sheet["person"]
        return {"subject": None if people.is_unique else people}

    def restored(self, table):
        """The table in the first study's units and order. A time of day becomes a point of the circle."""
        table = table.select_dtypes(float).sort_index(kind="stable")
        for name in table:
            if name.endswith("value"):
                table[name] = np.log(table[name])
            elif "mesor" in name or "amplitude" in name:
                table[name] /= self.unit
            elif name.removesuffix("_low").removesuffix("_high").endswith(("peak_time", "read_time")):
                table[name] = np.exp(1j * (table[name] - self.origin) * np.pi / 12)
        return table.drop(columns=["acrophase", "time"], errors="ignore").astype(complex).to_numpy()


def twins(seed):
    """A drawn study, and the same one told otherwise. It has more genes and people than any verb takes at once."""
    rng, genes = np.random.default_rng(seed), 600
    time = np.repeat(np.arange(12) * 4.0, 4) if seed % 2 else rng.uniform(0, 48, helpers.SAMPLES)
    person = rng.permutation(helpers.SAMPLES) % (12 if seed % 4 in (0, 3) else helpers.SAMPLES)
    curves = helpers.waves(time - rng.normal(0, 1.2, helpers.SAMPLES)[person], rng.uniform(0, 24, genes))
    y = rng.normal(8, 2, (genes, 1)) + curves * rng.uniform(-1, 1, (genes, 1)).clip(0)
    y += rng.lognormal(-1.2, 0.4, (genes, 1)) * (rng.normal(size=y.shape) + rng.normal(size=y.shape)[:, person])
    y = helpers.labelled(y)
    sheet = pd.DataFrame({"time": time, "person": person, "group": person % 2}, y.columns)
    unit, origin, order = rng.lognormal(0, 5), rng.uniform(-30, 30), rng.permutation(y.columns)
    moved = sheet.loc[order].assign(time=sheet["time"] + origin)
    return Study(y, sheet), Study(unit * y.iloc[rng.permutation(genes)][order], moved, unit, origin)


def assert_one_result(seed, verb, tolerance=1e-6):
    first, second = (study.restored(verb(study)) for study in twins(seed))
    assert np.isfinite(first).mean() > 0.9
    np.testing.assert_allclose(second, first, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("seed", SEEDS)
def test_fit(seed):
    def table(study):
        options = study.options | {"moderate": seed < 2, "noise_by_time": seed == 1}
        return jaxcs.fit(study.y, study.sheet["time"], offset=helpers.OFFSET, **options).table

    assert_one_result(seed, table)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2])
def test_terms(seed):
    def table(study):
        sheet = study.sheet[["group"]].astype(str).assign(age=study.sheet["person"] + study.origin)
        options = study.options | {"covariates": sheet, "rhythm_by": "group + age", "moderate": seed == 0}
        result = jaxcs.fit(study.y, study.sheet["time"], offset=helpers.OFFSET, **options)
        young, old = ({"age": age + study.origin, "group": "1"} for age in (3, 9))
        parts = {term: result.test(term) for term in result.terms}
        parts |= {"at": result.at(old), "contrast": result.contrast(old, young)}
        return pd.concat([part.add_prefix(f"{name}_") for name, part in parts.items()], axis=1).drop(
            columns="at_acrophase"
        )

    assert_one_result(seed, table)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_compare(seed):
    def table(study):
        time, group = study.sheet["time"], study.sheet["group"]
        return jaxcs.compare(study.y, time, group, offset=helpers.OFFSET, moderate=bool(seed), **study.options).table

    assert_one_result(seed, table)


@pytest.mark.parametrize("seed", SEEDS)
def test_estimate_offsets(seed):
    def table(study):
        clocks = jaxcs.estimate_offsets(study.y, study.sheet["time"], **study.options)
        own = clocks.table.loc[study.sheet["person"] if study.options["subject"] is not None else study.sheet.index]
        return clocks.samples.join(own.drop(columns="status").set_axis(study.sheet.index)).assign(sd=clocks.sd)

    assert_one_result(seed, table, 1e-5)


@pytest.mark.parametrize("seed", SEEDS)
def test_scan_periods(seed):
    def table(study):
        found = jaxcs.scan_periods(study.y, study.sheet["time"], offset=helpers.OFFSET, **study.options).table
        turns = (found.pop("peak_time") - study.origin) / found["period"]  # each gene's peak is within its own period
        return found.assign(sin=np.sin(2 * np.pi * turns), cos=np.cos(2 * np.pi * turns))

    assert_one_result(seed, table)


@pytest.mark.parametrize("seed", SEEDS[:2])
def test_solve(seed):
    def table(study):
        with jax.enable_x64(True):
            solution = jaxcs.solve(cosinor, np.zeros(3), study.sheet["time"], study.y, offset=helpers.OFFSET)
        (mesor, sin, cos), covariance = np.asarray(solution.theta).T, np.asarray(solution.covariance)
        columns = {"mesor": mesor, "amplitude": np.hypot(sin, cos), "peak_time": np.arctan2(sin, cos) * 12 / np.pi}
        return pd.DataFrame(columns | {"mesor_se": covariance[:, 0, 0] ** 0.5}, study.y.index)

    assert_one_result(seed, table)


@pytest.mark.parametrize("seed", [1, 2])
def test_power(seed):
    """Seeded trials stand for a formula here. Another order or origin meets other trials, within their error."""

    def table(study):
        sizes = {"amplitude": study.unit * np.array([0.1, 0.2]), "noise_sd": study.unit * 0.3}
        found = jaxcs.power(study.sheet["time"], offset=offsets.Normal(0, 1.5), **sizes)
        return study.restored(found)

    first, second = map(table, twins(seed))
    np.testing.assert_allclose(second[:, 2:], first[:, 2:], rtol=1e-6)
    np.testing.assert_allclose(second[:, 1], first[:, 1], atol=3 * np.sqrt(2 * 0.25 / 10_000))
