"""Samples that are added to fill a kernel's shape change no number."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxcs import Curve, Loss, compare, fit, offsets
from jaxcs.panels import block_fitter
from jaxcs.panels.padding import rounded_up
from tests import helpers
from tests.helpers import OFFSET, assert_same


def cosinor(theta, time):
    return theta["level"] + theta["sin"] * jnp.sin(time * np.pi / 12) + theta["cos"] * jnp.cos(time * np.pi / 12)


def study(rng, samples):
    time, depth, person = helpers.times(rng, samples), rng.lognormal(0, 0.3, samples), np.arange(samples) % 11
    y = 1.0 * rng.poisson(depth * np.exp(3 + helpers.waves(time, amplitude=0.5)) * rng.gamma(10, 0.1, (4, samples)))
    group = pd.DataFrame({"group": np.arange(samples) % 3 == 0})
    counts = {"loss": "negative_binomial", "size_factors": depth}
    by_sample = offsets.BySample(rng.normal(size=11)[person], rng.choice([0.5, 1.0], samples))
    options = {
        "weights and known offsets": {"weights": depth, "known_offsets": np.where(person < 5, depth, np.nan)},
        "counts": counts | {"offset": offsets.Empirical(rng.normal(size=20))},
        "people with several draws": {"subject": person, "offset": by_sample},
        "counts with people": counts | {"subject": person, "error_model": "berkson"},
        "counts in cells": counts
        | {"loss": "poisson", "covariates": group, "offset": by_sample, "error_model": "classical"},
        "terms": {"covariates": group, "rhythm_by": "group", "weights": rng.uniform(0.5, 2, y.shape)},
        "robust": {"loss": "pseudo_huber", "order": 2},
        "curve": {"curve": Curve(cosinor, {"level": 20, "sin": 1, "cos": 1}), "order": 2},
    }
    return y, time, options


CASES = [("weights and known offsets", 43), ("terms", 43), ("counts", 43), ("counts with people", 43), ("curve", 43)]
CASES += [("counts in cells", 107), ("counts", 107), ("robust", 43), ("people with several draws", 43)]


@pytest.mark.slow
@pytest.mark.parametrize(("case", "samples"), helpers.thinned(CASES, 10))
def test_a_padded_fit_is_the_unpadded_one(rng, monkeypatch, kernels, case, samples):
    y, time, options = study(rng, samples)
    padded = fit(y, time, **{"offset": OFFSET} | options[case])
    monkeypatch.setattr(block_fitter, "allows_padding", lambda loss: False)
    exact = fit(y, time, **{"offset": OFFSET} | options[case])
    assert [len(arrays[0].weights) for _, arrays in (kernels[0], kernels[-1])] == [samples + 5, samples]
    assert_same(padded.table, exact.table, rtol=1e-7)
    np.testing.assert_allclose(padded.standard_errors, exact.standard_errors, rtol=1e-7)


@pytest.mark.slow
def test_people_in_both_groups_are_matched_without_the_padding(rng, monkeypatch):
    y, time, _ = study(rng, 43)
    given = np.hstack([y, rng.normal(y, 3)]), np.tile(time, 2), np.repeat(["a", "b"], 43)
    padded = compare(*given, offset=OFFSET, subject=np.tile(np.arange(43), 2)).table
    monkeypatch.setattr(block_fitter, "allows_padding", lambda loss: False)
    pd.testing.assert_frame_equal(padded, compare(*given, offset=OFFSET, subject=np.tile(np.arange(43), 2)).table)


def test_a_sample_fewer_compiles_nothing(rng, compilations):
    y, time = helpers.panel(rng)
    fit(y, time, offset=OFFSET)
    compilations.clear()
    for left_out in (1, 7):
        result = fit(y[:, left_out:], time[left_out:], offset=None)
        expected = np.linalg.lstsq(helpers.basis(time[left_out:]), y[:, left_out:].T)[0].T
        np.testing.assert_allclose(result.coefficients, expected, atol=1e-12)
        assert (result.table["n"] == len(time) - left_out).all()
    assert not compilations


@pytest.mark.slow
def test_a_users_estimator_sees_only_their_samples(rng):
    y, time, _ = study(rng, 43)
    loss = Loss(lambda y, eta, scale: (y - eta) ** 2 / scale, parameter=lambda y, eta: len(y) + 0 * jnp.mean(y - eta))
    assert (fit(y, time, offset=None, loss=loss).loss_parameter == 43).all()


def test_sizes_are_few_and_waste_little():
    sizes = {samples: rounded_up(samples) for samples in range(4, 5000)}
    assert all(0 <= size - samples <= max(7, samples / 16) for samples, size in sizes.items())
    assert len(set(sizes.values())) < 110
