import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments import studies, zoo
from jaxcs import JaxcsWarning, Loss, fit, offsets
from tests import helpers
from tests.helpers import OFFSET, SAMPLES, assert_same


def normal(y, eta, own):
    return (y - eta) ** 2 / 2 * jnp.exp(-2 * own["log_sd"]) + own["log_sd"]


NORMAL = Loss(normal, nuisance={"log_sd": 0.0})


@pytest.mark.parametrize("scale", [1e-6, 1e-4, 1, 1e5])
def test_a_joint_sd_leaves_the_table_of_squared_loss(rng, scale):
    y, time = helpers.panel(rng)
    options = {"offset": offsets.Empirical(rng.normal(0, 0.5, 15)), "subject": np.arange(SAMPLES) % 12}
    y += rng.normal(0, 5, 12)[options["subject"]]  # baselines this far apart are not shrunk, whatever the SD is
    result = fit(helpers.labelled(scale * y), time, loss=NORMAL, **options)
    assert_same(result.table, fit(scale * y, time, **options).table, rtol=1e-4)
    assert (list(result.nuisance.index), list(result.nuisance)) == (["g0", "g1", "g2", "g3"], ["log_sd"])
    assert result.settings["nuisance"] == ["log_sd"] and list(result.coefficients) == ["intercept", "sin1", "cos1"]


@pytest.mark.slow
def test_baselines_do_not_shrink_a_joint_sd(rng):
    """Twelve baselines take a quarter of the noise of 48 samples, which a plain likelihood would lose."""
    time, subject = helpers.times(rng), np.arange(SAMPLES) % 12
    y = helpers.waves(time, rng.uniform(0, 24, 400)) + rng.normal(0, 0.3, (400, SAMPLES))
    y += rng.normal(0, 3, (400, 12))[:, subject]
    result = fit(y, time, offset=None, subject=subject, loss=NORMAL)
    assert np.exp(2 * result.nuisance["log_sd"]).mean(skipna=False) == pytest.approx(0.09 * 34 / 36, rel=0.04)
    squared = fit(y, time, offset=None, subject=subject).table
    np.testing.assert_allclose(result.table["amplitude"], squared["amplitude"], atol=1e-3, equal_nan=False)


@pytest.mark.slow
def test_error_in_time_no_longer_passes_for_noise(rng):
    internal = rng.uniform(0, 24, 20_000)
    y, time = rng.normal(helpers.waves(internal, amplitude=0.85), 0.3), internal + studies.OFFSET.sample(20_000, rng)
    corrected, naive = (np.exp(fit(y, time, offset=one, loss=NORMAL).nuisance) for one in (studies.OFFSET, None))
    np.testing.assert_allclose(corrected, 0.3, atol=0.02)
    np.testing.assert_allclose(naive, 0.4, atol=0.02)
    np.testing.assert_allclose(naive["log_sd"] ** 2, np.linalg.lstsq(helpers.basis(time), y.T)[1] / 20_000, rtol=1e-5)


@pytest.mark.slow
def test_a_share_of_zero_is_an_estimate_and_no_runaway(rng):
    time = helpers.times(rng)
    y = 1.0 + rng.poisson(np.exp(2 + helpers.waves(time)))

    def inflated(y, eta, own):
        return zoo.zero_inflated(y, y * eta - jnp.exp(eta), jax.nn.sigmoid(own["logit_share"]))

    result = fit(y, time, offset=OFFSET, loss=Loss(inflated, link="log", nuisance={"logit_share": 0}))
    estimates = [name for name in helpers.ESTIMATES if name != "statistic"]  # a nuisance rules out the deviance test
    assert_same(result.table, fit(y, time, offset=OFFSET, loss="poisson").table, rtol=1e-3, columns=estimates)
    assert (result.nuisance < -10).all(axis=None)


@pytest.mark.slow
def test_a_variance_that_the_offset_more_than_explains_is_no_estimate():
    time = np.arange(SAMPLES) / 2
    y = helpers.waves(time) + 0.01 * np.cos(time * np.pi)
    with pytest.warns(JaxcsWarning, match="failed for 4 rhythmic genes.*smaller SD"):
        assert "ok" not in set(fit(y, time, offset=OFFSET, loss=NORMAL).table["status"])


@pytest.mark.slow
def test_a_parameter_comes_before_the_nuisance_and_berkson_says_what_it_leaves(rng):
    y, time = helpers.panel(rng)
    loss = Loss(
        lambda y, eta, extra, own: normal(y, eta, {"log_sd": own["log_sd"] + extra}),
        link="identity",
        parameter=[0, 1, 2, 3],
        nuisance={"log_sd": 0.0},
    )
    with pytest.warns(JaxcsWarning, match="error in time included"):
        result = fit(y[[0] * 4], time, offset=OFFSET, loss=loss, error_model="berkson")
    residual = np.linalg.lstsq(helpers.basis(time), y[0])[1][0]
    np.testing.assert_allclose(result.nuisance["log_sd"], np.log(residual / SAMPLES) / 2 - np.arange(4), atol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Loss(normal, nuisance=["log_sd"]), "names to finite start values"),
        (lambda: Loss(normal, nuisance={"log_sd": np.nan}), "names to finite start values"),
        (lambda: Loss(normal, nuisance={"sd": 1.0}), r"\(y, eta, nuisance\).*log_sd"),
        (lambda: Loss(lambda y, eta: y - eta, nuisance={"sd": 1.0}), r"\(y, eta, nuisance\)"),
    ],
)
def test_bad_nuisance_parameters_are_refused(rng, make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(*helpers.panel(rng), offset=OFFSET, loss=make())
