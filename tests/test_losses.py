import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import statsmodels.api as sm

from experiments import kinks, recovery, studies
from experiments.zoo import nested_step
from jaxcs import Loss, fit, losses
from tests import helpers
from tests.helpers import OFFSET, SAMPLES, assert_same


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "harmonics", "covariate"),
    helpers.thinned([*((name, 1, False) for name in recovery.LOSSES), ("squared", 2, True), ("poisson", 2, True)], 2),
)
def test_a_loss_recovers_the_truth_and_equals_nested_grad(rng, name, harmonics, covariate):
    y, time, options = recovery.study(name, harmonics, covariate, 40_000, 4, rng)
    errors = recovery.errors(fit(y, time, offset=studies.OFFSET, **options).table, harmonics)
    assert abs(errors["amplitude error, %"]) < 2 and abs(errors["peak error, h"]) < 0.1
    assert errors["naive amplitude error, %"] < -8 and errors["naive peak error, h"] < -1.5

    result, loss = fit(y[:1], time, offset=OFFSET, order=2, **options), losses.as_loss(options["loss"])
    parameter = [] if loss.parameter is None else [result.loss_parameter.iloc[0]]
    step = nested_step(
        lambda y, eta: loss.function(y, eta, *parameter),
        *(result.coefficients.iloc[0], time, y[0], OFFSET, 2),
        columns=options["covariates"],
    )
    assert step < (1e-9 if name == "squared" else 1e-6)


@pytest.mark.parametrize(
    ("loss", "family"),
    [
        ("poisson", sm.families.Poisson()),
        (losses.negative_binomial(0.1), sm.families.NegativeBinomial(alpha=0.1)),
        ("gamma", sm.families.Gamma(sm.families.links.Log())),
        ("logistic", sm.families.Binomial()),
    ],
    ids=["poisson", "negative_binomial", "gamma", "logistic"],
)
def test_without_an_offset_it_is_a_glm(rng, loss, family):
    y, time, depth = helpers.count_panel(rng)
    y, depth = (1.0 * (y > 20), None) if loss == "logistic" else (1.0 + y, depth)
    y[:, 5] = np.nan
    age = rng.normal(50, 10, SAMPLES)
    result = fit(y, time, offset=None, loss=loss, size_factors=depth, covariates={"age": age})
    design, used = np.column_stack([helpers.basis(time), age]), ~np.isnan(y[0])
    for values, coefficients in zip(y, result.coefficients.to_numpy(), strict=True):
        model = sm.GLM(values[used], design[used], family, offset=None if depth is None else np.log(depth[used]))
        np.testing.assert_allclose(coefficients, model.fit(tol=1e-13).params, atol=1e-6)


def test_failing_counts_say_why(rng):
    y, time, depth = helpers.count_panel(rng)
    y[0], y[1] = 0, np.arange(SAMPLES) == 7
    table = fit(y, time, offset=OFFSET, loss="poisson", size_factors=depth).table
    assert table["status"].tolist() == ["constant", "runaway", "ok", "ok"]
    assert_same(table[2:], fit(y[2:], time, offset=OFFSET, loss="poisson", size_factors=depth).table)


@pytest.mark.slow
def test_a_user_states_a_link_a_start_and_a_range(rng):
    time = rng.uniform(8, 20, 4000)
    y = rng.poisson((6 + helpers.waves(time - rng.normal(-2, 1, 4000), [14] * 8, 2.0)) ** 2)
    link = (jnp.sqrt, jnp.square)
    loss = Loss(lambda y, eta: eta**2 - 2 * y * jnp.log(eta), link=link, start=5.0, y_range=(0, np.inf), name="root")
    result = fit(y, time, offset=OFFSET, loss=loss, error_model="berkson")
    np.testing.assert_allclose(result.table[["mesor", "amplitude", "peak_time"]].mean(), [6, 2, 14], rtol=0.02)
    assert result.settings["loss"] == "root"
    with pytest.raises(ValueError, match="states neither.*link"):
        fit(y, time, offset=OFFSET, loss=loss.function, error_model="berkson")


@pytest.mark.parametrize(
    "kinked",
    [lambda y, eta: jnp.abs(y - eta), lambda y, eta: optax.huber_loss(eta, y, delta=25.0)]
    + [lambda y, eta: jnp.maximum(0.9 * (y - eta), 0.1 * (eta - y))],
    ids=["absolute", "Huber", "quantile"],
)
def test_a_finite_order_refuses_a_kink(rng, kinked):
    with pytest.raises(ValueError, match="not smooth.*pseudo_huber"):
        fit(*helpers.panel(rng), offset=OFFSET, loss=kinked, order=2)


def test_the_whole_series_refuses_a_loss_with_no_hessian(rng):
    with pytest.raises(ValueError, match="no Hessian"):
        fit(*helpers.panel(rng), offset=OFFSET, loss=lambda y, eta: jnp.abs(y - eta))
    with pytest.raises(ValueError, match="whole series"):
        fit(*helpers.panel(rng), offset=OFFSET, loss="huber", order=2)


def test_huber_is_statsmodels_robust_fit(rng):
    y, time = helpers.panel(rng)
    y += 0.3 * rng.standard_t(2, y.shape)
    models = (sm.RLM(gene, helpers.basis(time), sm.robust.norms.HuberT()) for gene in y)
    theirs = [model.fit(conv="coefs", tol=1e-12, maxiter=500) for model in models]
    ours = fit(y, time, offset=None, loss=losses.huber([1.345 * one.scale for one in theirs]))
    np.testing.assert_allclose(ours.coefficients, [one.params for one in theirs], atol=1e-7)


@pytest.mark.slow
def test_a_narrow_quantile_is_statsmodels_quantile_regression(rng):
    y, time = helpers.panel(rng)
    ours = fit(y, time, offset=None, loss=losses.quantile(0.7, bandwidth=0.01)).coefficients.to_numpy()
    theirs = np.array([sm.QuantReg(gene, helpers.basis(time)).fit(0.7).params for gene in y])
    residuals = y - np.stack([ours, theirs]) @ helpers.basis(time).T
    own, least = (residuals * (0.7 - (residuals < 0))).mean(axis=-1)
    assert (np.abs(own - least) < 0.01 / np.sqrt(2 * np.pi)).all()  # the most that smoothing adds to the check loss


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
@pytest.mark.parametrize(
    "loss",
    [lambda y, eta: optax.huber_loss(eta, y, delta=0.8), pytest.param(losses.quantile(0.5), marks=pytest.mark.long)],
    ids=["a user's Huber", "median"],
)
def test_the_whole_series_corrects_a_robust_loss(rng, optimised, loss):
    figures = kinks.robust({"loss": loss}, 25, rng)
    assert figures["ok"] == 100 and abs(figures["amplitude"] - 100) < 4 and figures["naive"] < 92
    assert 91 < figures["amplitude covered"] < 98.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
def test_a_nuisance_parameters_interval_covers(rng, optimised):
    assert 92 < kinks.nuisance_covered(40, rng) < 98


@pytest.mark.parametrize(("loss", "value"), [("poisson", -1), ("negative_binomial", -1), ("gamma", 0), ("logistic", 2)])
def test_a_value_out_of_range_names_its_gene_and_sample(rng, loss, value):
    y = helpers.labelled(rng.uniform(0.1, 0.9, (4, SAMPLES)))
    y.loc["g2", "s7"] = value
    with pytest.raises(ValueError, match=f"Gene g2 has the value {value} in sample s7"):
        fit(y, helpers.times(rng), offset=OFFSET, loss=loss)


def test_a_dispersion_for_each_gene_is_matched_by_name(rng):
    y, time, depth = helpers.count_panel(rng)
    dispersion = pd.Series([0.4, 0.3, 0.2, 0.1], ["g3", "g2", "g1", "g0"])
    options = {"offset": OFFSET, "size_factors": depth}
    result = fit(helpers.labelled(y), time, loss=losses.negative_binomial(dispersion), **options)
    assert result.loss_parameter.tolist() == [0.1, 0.2, 0.3, 0.4]
    assert_same(result.table[2:3], fit(y[2], time, loss=losses.negative_binomial(0.3), **options).table)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: losses.negative_binomial(0), "above 0"),
        (lambda: Loss(np.add, link="cauchit"), "pair of functions"),
        (lambda: Loss(np.add, y_range=(1, 0)), "lowest, highest"),
        (lambda: lambda y: y, r"\(y, eta\)"),
        (lambda: lambda y, eta: np.exp(eta) - y, "jax.numpy"),
        (lambda: lambda y, eta: jnp.stack([y, eta]), "one scalar"),
    ],
)
def test_bad_losses_are_refused(rng, make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(*helpers.panel(rng), offset=OFFSET, loss=make())
