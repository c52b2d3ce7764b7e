import numpy as np
import optax
import pytest

import jaxcs
from experiments import studies
from experiments.zoo import nested_step
from jaxcs import fit, losses, offsets
from tests import helpers
from tests.helpers import OFFSET, SAMPLES, assert_same


@pytest.mark.parametrize("loss", [losses.poisson(), losses.negative_binomial(0.1)], ids=["pooled", "general"])
def test_routes_with_size_factors_equal_nested_grad(rng, loss):
    y, time, depth = helpers.count_panel(rng)
    y[0] = rng.poisson(depth * np.exp(4 + helpers.waves(time, [5], 2.0)))  # needs a finer grid than the rest
    offset, parameter = offsets.Normal(0.3, 0.6), [] if loss.parameter is None else [0.1]
    result = fit(y, time, offset=offset, order=3, loss=loss, size_factors=depth)
    arguments = result.coefficients.iloc[0], time, y[0], offset, 3, np.log(depth)
    assert nested_step(lambda y, eta: loss.function(y, eta, *parameter), *arguments) < 1e-6

    # The uncertainty of an estimated offset: a shift of everyone's offset moves the peak by as much.
    values = rng.normal(0, 0.5, 30)
    few, many = (
        fit(y[1:], time, offset=offsets.Empirical(np.tile(values, copies)), loss=loss, size_factors=depth).table
        for copies in (1, 1000)
    )
    np.testing.assert_allclose(few["peak_time_se"] ** 2 - many["peak_time_se"] ** 2, values.var(ddof=1) / 30, rtol=0.1)


def test_a_users_squared_loss_gives_the_closed_forms_table(rng):
    y, time = helpers.panel(rng)
    options = {"offset": offsets.Empirical(rng.normal(size=15)), "subject": np.arange(SAMPLES) % 12}
    own = fit(1e4 * y, time, loss=lambda y, eta: 3 * (y - eta) ** 2, **options)
    assert_same(own.table, fit(1e4 * y, time, **options).table, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [optax.adam(0.02), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_optax_gives_newtons_table(rng, solver):
    y, time, depth = helpers.count_panel(rng)
    options = {"offset": OFFSET, "loss": "poisson", "size_factors": depth}
    assert_same(fit(y, time, solver=solver, **options).table, fit(y, time, **options).table, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_daytime_sampling_needs_the_berkson_model(rng, loss):
    design = studies.Design(rng.uniform(8, 20, 4000), np.arange(4000))
    eta = 3 + studies.rhythms(design, 40, rng, peak=13)
    y = rng.normal(eta, 0.3) if loss == "squared" else rng.poisson(np.exp(eta))
    depth = None if loss == "squared" else np.ones(4000)  # one peak in all genes looks like uneven depth
    table = fit(y, design.time, offset=studies.OFFSET, loss=loss, size_factors=depth, error_model="berkson").table
    assert table["amplitude"].mean(skipna=False) == pytest.approx(1, abs=0.02)
    assert table["peak_time"].mean() == pytest.approx(13, abs=0.1)
    assert table["amplitude"].std() == pytest.approx(table["amplitude_se"].mean(), rel=0.35)
    if loss == "squared":
        with pytest.warns(jaxcs.JaxcsWarning, match="error_model='berkson'") as caught:
            classical = fit(y[:, ::84], np.linspace(9, 19, SAMPLES), offset=studies.OFFSET).table
        assert len(caught) == 1 and (classical["status"] == "saddle").all()
