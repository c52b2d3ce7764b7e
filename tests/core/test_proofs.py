import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcs.core import proofs
from jaxcs.core.proofs import Change

pytestmark = pytest.mark.usefixtures("x64")

FORMS = [
    *("{} + {}", "{} - {}", "{} * {}", "{} / {}", "xp.maximum({}, {})", "xp.where({} > {}, {}, {})"),
    *("-{}", "xp.exp({})", "xp.log({})", "xp.sqrt({})", "xp.abs({})", "{} ** 2", "{} ** 1.5", "xp.sin({})"),
]


def expression(rng, depth):
    if depth == 0 or rng.random() < 0.15:
        return rng.choice(
            ["y", "y", "eta", "xp.exp(eta)", "(y - eta)", "xp.float64(2.5)", "xp.float64(0)", "xp.float64(0.5)"]
        )
    form = rng.choice(FORMS)
    return "(" + form.format(*(expression(rng, depth - 1) for _ in range(form.count("{}")))) + ")"


@pytest.mark.parametrize("seed", range(3))
@np.errstate(all="ignore")
def test_whatever_is_proved_of_a_random_program_is_true(seed):
    rng, proved = np.random.default_rng(seed), 0
    y, other, eta, d = rng.uniform(0.2, 3, (4, 200))

    def assert_holds(text, found, expected):
        finite = np.isfinite(found + expected) & (abs(expected) < 1e6)
        np.testing.assert_allclose(found[finite], expected[finite], rtol=1e-6, atol=1e-6, err_msg=text)

    for _ in range(150):
        text = expression(rng, 3)
        on_arrays = eval(f"lambda y, eta: {text} + 0 * xp.zeros(200)", {"xp": np})
        program = jax.make_jaxpr(eval(f"lambda y, eta: {text}", {"xp": jnp}))(1.0, 1.0).jaxpr
        if proofs.is_affine(program, 0):
            assert_holds(text, on_arrays((y + other) / 2, eta), (on_arrays(y, eta) + on_arrays(other, eta)) / 2)
        for change, moved in ((Change(shift=1), y + d), (Change(power=1), y * np.exp(d))):
            if (law := proofs.changes(program, [change, Change(shift=1)])[0]) is not None:
                assert_holds(text, on_arrays(moved, eta + d), on_arrays(y, eta) * np.exp(law.power * d) + law.shift * d)
                proved += law.law != (0, 0)
    assert proved > 20
