import functools
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcs
from jaxcs.core.frozen import Frozen
from tests import helpers
from tests.helpers import OFFSET, assert_same

DELTA = 1.0
TABLE = np.ones(3)


def reads_a_global(x):
    return DELTA * jax.nn.softplus(x)


@jax.custom_jvp
def has_a_rule(x):
    return x


has_a_rule.defjvp(lambda primals, tangents: (primals[0], DELTA * tangents[0]))


@pytest.fixture
def set_delta(monkeypatch):
    return lambda value: monkeypatch.setitem(globals(), "DELTA", value)


@pytest.mark.parametrize(
    "function", [reads_a_global, jax.jit(reads_a_global), has_a_rule], ids=["plain", "jit", "rule"]
)
def test_a_function_is_known_by_what_it_computes(set_delta, function):
    before, slope = Frozen(function, 1.0), jax.grad(function)(0.0)
    assert before == Frozen(function, 1.0) and hash(before) == hash(Frozen(function, 1.0))
    set_delta(1 + 2e-7)
    assert before != Frozen(function, 1.0)
    set_delta(3.0)
    assert (jax.grad(before)(0.0), jax.grad(Frozen(function, 1.0))(0.0)) == (slope, 3 * slope)


def test_an_array_that_is_changed_in_place_is_seen():
    table = np.ones(5000, np.float32)
    before = Frozen(function := lambda x: (x * table).sum(), 1.0)
    table[2500] = 2
    assert before != Frozen(function, 1.0) and before(1.0) == 5000


def test_a_function_that_differs_where_it_is_unpickled_is_refused(set_delta, monkeypatch):
    monkeypatch.setitem(sys.modules, __name__, type(sys)(__name__))
    sys.modules[__name__].reads_a_global = reads_a_global
    stored = pickle.dumps(Frozen(reads_a_global, 1.0))
    assert pickle.loads(stored)(0.0) == reads_a_global(0.0)
    set_delta(2.0)
    with pytest.raises(ValueError, match="does not compute here"):
        pickle.loads(stored)(0.0)


class Robust:
    delta = 0.3

    def __call__(self, y, eta):
        return jnp.sqrt(1 + ((y - eta) / self.delta) ** 2)


@pytest.mark.slow
def test_fit_sees_a_changed_attribute_and_an_earlier_result_does_not(rng, compilations):
    (y, time), loss = helpers.panel(rng), Robust()
    fit = functools.partial(jaxcs.fit, y, time, offset=OFFSET, order=2)
    first = fit(loss=loss)
    compilations.clear()
    assert_same(fit(loss=loss).table, first.table)
    assert not compilations
    loss.delta = 3.0
    for delta, result in ((0.3, first), (3.0, fit(loss=loss))):
        assert_same(result.table, fit(loss=jaxcs.losses.pseudo_huber(delta)).table, rtol=1e-3)
    np.testing.assert_allclose(first.sensitivity([OFFSET])["amplitude_ratio"], 1)


def test_solve_sees_a_changed_global(set_delta, compilations, x64):
    def shifted_mean(theta, x, y):
        return (y - theta - DELTA) ** 2

    def solved():
        return jaxcs.solve(shifted_mean, 0.0, np.zeros(3), np.array([4.0, 5, 6]), offset=None)

    first = solved()
    compilations.clear()
    assert solved().converged and not compilations
    set_delta(2.0)
    assert (first.theta, solved().theta) == (4, 3)
    np.testing.assert_allclose(first.scores.ravel(), [2, 0, -2])


def test_a_jitted_method_is_a_loss_and_reads_its_object_afresh():
    class Expectile:
        weight = 0.5

        @functools.partial(jax.jit, static_argnums=0)
        def loss(self, y, eta):
            return self.weight * (y - eta) ** 2

    model = Expectile()
    assert Frozen(model.loss, 1.0, 1.0)(3.0, 1.0) == 2
    model.weight = 2.0
    assert Frozen(model.loss, 1.0, 1.0)(3.0, 1.0) == 8
    time = np.arange(24.0)
    y = np.cos(time / 4)[None]
    found, expected = (jaxcs.fit(y, time, offset=OFFSET, loss=loss).coefficients for loss in (model.loss, "squared"))
    np.testing.assert_allclose(found, expected, atol=1e-7)


def exp_with_rules(depth, last):
    """exp, whose derivatives come from a chain of rules that all look alike. Only that at this depth is scaled."""
    function = jax.custom_jvp(lambda x: jnp.exp(x))
    slope = exp_with_rules(depth - 1, last) if depth > 1 else lambda x: last * jnp.exp(x)
    function.defjvp(lambda primals, tangents: (jnp.exp(primals[0]), slope(primals[0]) * tangents[0]))
    return function


@pytest.mark.parametrize("depth", [1, 2, 3, 7])
@pytest.mark.parametrize("within", [lambda f: f, lambda f: lambda x: jax.lax.cond(x > 0, jax.jit(f), jnp.sin, x)])
def test_a_rule_that_differs_at_any_depth_is_seen(depth, within):
    first, again, other = (Frozen(within(exp_with_rules(depth, last)), 1.0) for last in (1.0, 1.0, 2.0))
    assert first == again != other


def test_a_rule_for_the_reverse_mode_is_seen_and_so_is_one_inside_it():
    def with_rule(last):
        function, slope = jax.custom_vjp(lambda x: jnp.exp(x)), exp_with_rules(2, last)
        function.defvjp(lambda x: (jnp.exp(x), x), lambda x, back: (slope(x) * back,))
        return Frozen(function, 1.0)

    assert with_rule(1.0) == with_rule(1.0) != with_rule(2.0)


def test_a_rule_within_a_rule_is_frozen_too(set_delta):
    half_square = jax.custom_jvp(lambda x: x**2 / 2)
    half_square.defjvp(lambda primals, tangents: (primals[0] ** 2 / 2, has_a_rule(primals[0]) * tangents[0]))
    before = Frozen(half_square, 1.0)
    set_delta(3.0)
    assert [jax.grad(jax.grad(one))(1.0) for one in (before, Frozen(half_square, 1.0))] == [1, 3]


@pytest.mark.slow
def test_solve_sees_a_rule_whose_second_derivative_has_changed(x64):
    def root(last):
        function, offset = exp_with_rules(2, last), jaxcs.offsets.Normal(0, 0.1)
        loss = lambda theta, x, y: theta**2 / 2 - theta * function(x)  # noqa: E731
        return jaxcs.solve(loss, 0.0, np.zeros(3), np.zeros(3), offset=offset).theta

    np.testing.assert_allclose([root(1.0), root(2.0)], [1 - 0.005, 1 - 0.01])
