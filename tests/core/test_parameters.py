from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcs
from jaxcs import Status, offsets
from jaxcs.core.parameters import split
from tests import helpers

pytestmark = pytest.mark.usefixtures("x64")
OFFSET = offsets.Normal(0.0, 0.5)
SHRUNK = 1 + (0.5 * np.pi / 12) ** 2 / 2  # two terms multiply a wave by this


def library(name):
    return pytest.importorskip(name, reason=f"{name} is not installed; it is in the test extra")


def waves(x):
    return jnp.array([jnp.sin(x * jnp.pi / 12), jnp.cos(x * jnp.pi / 12)])


def equinox_cosinor():
    eqx = library("equinox")

    class Cosinor(eqx.Module):
        layer: eqx.nn.Linear
        dropout: eqx.nn.Dropout
        basis: Callable
        harmonic: int
        name: str

    layers = eqx.nn.Linear(2, 1, key=jax.random.key(0)), eqx.nn.Dropout(0.5, inference=True)
    names = ["layer.bias[0]", "layer.weight[0, 0]", "layer.weight[0, 1]"]
    return Cosinor(*layers, waves, 1, "gene"), lambda m, x: m.layer(m.dropout(m.basis(m.harmonic * x)))[0], names


def nnx_cosinor():
    nnx = library("flax.nnx")

    class Cosinor(nnx.Module):
        def __init__(self):
            self.layer, self.scale = nnx.Linear(2, 1, rngs=nnx.Rngs(0), param_dtype=float), nnx.BatchStat(jnp.ones(()))
            self.dropout = nnx.Dropout(0.5, deterministic=True, rngs=nnx.Rngs(1))

    names = ["layer.bias[0]", "layer.kernel[0, 0]", "layer.kernel[1, 0]"]
    return Cosinor(), lambda m, x: m.layer(m.dropout(waves(x)))[0] * m.scale[...], names


def linen_cosinor():
    layer = library("flax.linen").Dense(1, param_dtype=float)
    names = ["params.bias[0]", "params.kernel[0, 0]", "params.kernel[1, 0]"]
    return layer.init(jax.random.key(0), waves(0.0)), lambda params, x: layer.apply(params, waves(x))[0], names


MODELS = [equinox_cosinor, nnx_cosinor, linen_cosinor]


@pytest.mark.slow
@pytest.mark.parametrize("make", helpers.thinned(MODELS, 3, lambda make: make is nnx_cosinor))
def test_a_model_is_solved_and_comes_back_whole(rng, make):
    (model, curve, names), (y, time) = make(), helpers.panel(rng)
    before = curve(model, 1.0)
    solution = jaxcs.solve(lambda m, x, y: (y - curve(m, x)) ** 2, model, time, y[0], offset=None)
    expected = np.linalg.lstsq(helpers.basis(time), y[0])[0]
    assert type(solution.theta) is type(model) and curve(model, 1.0) == before
    assert curve(solution.theta, 6.0) == pytest.approx(expected[0] + expected[1])
    np.testing.assert_allclose(solution.summary().loc[names, "estimate"], expected)
    assert solution.summary(lambda m: curve(m, 0.0)).loc["value", "estimate"] == pytest.approx(
        expected[0] + expected[2]
    )


@pytest.mark.parametrize("make", [MODELS[0], *(pytest.param(one, marks=pytest.mark.slow) for one in MODELS[1:])])
def test_a_models_score_has_the_form_of_its_gradient(make):
    model, curve, _ = make()

    def loss(model, x, y):
        return y * curve(model, x)

    level = (curve(model, 3.0) + curve(model, 15.0)) / 2
    assert jaxcs.corrected_loss(loss, OFFSET)(model, 3.0, 1.0) == pytest.approx(
        level + SHRUNK * (curve(model, 3.0) - level)
    )
    score, terms = (
        jaxcs.corrected_score(loss, OFFSET)(model, 3.0, 1.0),
        jaxcs.series_terms(loss, OFFSET, 2)(model, 3.0, 1.0),
    )
    np.testing.assert_allclose(np.sort(jax.flatten_util.ravel_pytree(score)[0]), [SHRUNK / 2**0.5] * 2 + [1])
    assert jax.tree.structure(score) == jax.tree.structure(split(model).parameters)
    jax.tree.map(lambda term, whole: np.testing.assert_allclose(term.sum(axis=0), whole), terms, score)


def test_plain_numbers_are_parameters_unless_they_are_declared_counts():
    eqx = library("equinox")

    class Wave(eqx.Module):
        mesor: float
        amplitude: jax.Array
        harmonics: tuple[int, ...]
        on: bool

    model = split({"wave": Wave(0, 2.0, (1, 2), True), "link": jnp.exp, "level": 3})
    assert jax.tree.leaves(model.parameters) == [3, 0, 2.0]
    whole = model.whole(jax.tree.map(lambda number: number + 1, model.parameters))
    assert whole == {"wave": Wave(1, 3.0, (1, 2), True), "link": jnp.exp, "level": 4}
    with pytest.raises(ValueError, match="holds no parameters"):
        split(eqx.nn.Lambda(jnp.exp))


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("make", MODELS)
def test_a_model_is_the_truth_of_a_simulation(rng, make):
    model, curve, names = make()

    def draw(model, time, rng):
        return rng.normal(jax.vmap(lambda x: curve(model, x))(time), 0.3)

    given = lambda m, x, y: (y - curve(m, x)) ** 2, model, draw, rng.uniform(0, 24, 200)
    table = jaxcs.simulate_orders(*given, offset=OFFSET, orders=[2], trials=100, rivals=["oracle"]).loc[names]
    assert len(table) == 6 and (table["bias"].abs() < 4 * table["bias_se"]).all()


@pytest.mark.slow
@pytest.mark.long
def test_an_equinox_network_gives_its_curve_and_no_errors(rng, optimised):
    network, time = (
        library("equinox").nn.MLP(2, "scalar", 6, 1, jnp.tanh, key=jax.random.key(0)),
        rng.uniform(0, 24, 600),
    )
    y, grid = rng.normal(np.exp(np.cos(time * np.pi / 12)), 0.2), np.arange(24.0)
    options = {"offset": None, "solver": optax.adam(0.02), "max_steps": 2000}
    solution = jaxcs.solve(lambda m, x, y: (y - m(waves(x))) ** 2, network, time, y, **options)
    summary = solution.summary(lambda m: jax.vmap(lambda x: m(waves(x)))(grid))
    assert solution.status == Status.UNIDENTIFIED and set(summary["status"]) == {"unidentified"}
    assert np.abs(summary["estimate"] - np.exp(np.cos(grid * np.pi / 12))).max() < 0.15 and summary["se"].isna().all()


@pytest.mark.slow
@pytest.mark.long
def test_each_gene_may_start_from_a_model_of_its_own(rng):
    (model, curve, _), (y, time), eqx = equinox_cosinor(), helpers.panel(rng), library("equinox")
    starts = jax.tree.map(lambda leaf: np.stack([leaf] * 4) if eqx.is_array(leaf) else leaf, model)
    solution = jaxcs.solve(lambda m, x, y: (y - curve(m, x)) ** 2, jaxcs.ByGene(starts), time, y, offset=None)
    np.testing.assert_allclose(solution.theta.layer.bias[:, 0], np.linalg.lstsq(helpers.basis(time), y.T)[0][0])
