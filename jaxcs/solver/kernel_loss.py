"""A loss as the kernels see it, with the shortcuts that are proved to hold for it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.core import proofs
from jaxcs.core.frozen import Frozen
from jaxcs.core.proofs import UNCHANGED, Change
from jaxcs.core.sums import sums_and_gram, totals
from jaxcs.losses import LINKS, Estimator, Link, Loss, LossFunction, Transform, is_built_in, is_squared
from jaxcs.solver.minimisers import Totals
from jaxcs.support.arrays import PyTree, precision
from jaxcs.support.derivatives import operations_on
from jaxcs.support.messages import first_line

# Values of y at which each link is tried out.
_LINK_TRIALS = {
    "identity": (-2.5, 0.3, 0.7, 3.0, 11.0, 250.0),
    "log": (0.3, 0.7, 1.0, 2.0, 7.0, 250.0),
    "logit": (0.1, 0.3, 0.7, 0.85),
}


class Slopes(NamedTuple):
    """The loss and its derivatives, each with a last axis over samples."""

    value: jax.Array
    first: jax.Array  # in eta
    second: jax.Array
    in_nuisance: jax.Array | None = None  # nuisance × samples
    crossed: jax.Array | None = None  # in eta and the nuisance
    second_in_nuisance: jax.Array | None = None  # nuisance × nuisance × samples

    def scores(self, basis: jax.Array) -> jax.Array:
        """Each sample's gradient in theta, where ``basis`` is the gradient of eta."""
        return stacked(basis * self.first, self.in_nuisance)

    def totals(self, basis: jax.Array, shared: bool = True) -> Totals:
        """Sum the loss, its gradient and its Hessian over samples. ``shared`` says that all genes have this basis."""
        gradient, hessian = sums_and_gram(basis, self.first, self.second, shared)
        if self.in_nuisance is not None and self.crossed is not None and self.second_in_nuisance is not None:
            crossed = basis @ self.crossed.T
            gradient = jnp.append(gradient, self.in_nuisance.sum(axis=-1))
            hessian = jnp.block([[hessian, crossed], [crossed.T, self.second_in_nuisance.sum(axis=-1)]])
        value, size = totals(self.value, jnp.abs(self.value))
        return Totals(value, size, gradient, hessian)

    @property
    def by_unit(self) -> jax.Array:
        """Each sample's loss."""
        return self.value

    def weighted_totals(self, basis: jax.Array, shares: jax.Array) -> Totals:
        """The totals if each sample counts by its share."""
        return jax.tree.map(lambda part: part * shares, self).totals(basis)


def stacked(rows: jax.Array, more: jax.Array | None) -> jax.Array:
    return rows if more is None else jnp.concatenate([rows, more])


class Shortcuts(NamedTuple):
    """What is proved of the loss's slope in eta. A proof chooses speed, and never a statistic."""

    location: bool = False  # it depends on y - eta alone, so that a baseline may be taken off both
    affine: bool = False  # it is affine in y, so that samples can be pooled
    depth_power: int | None = None  # k, if slope(y, eta + log s) = s^k slope(y / s, eta)


class KernelLoss(NamedTuple):
    """A loss that can key compiled code: it is hashable, and equal for losses that compute alike."""

    function: LossFunction
    takes_parameter: bool
    nuisance: tuple[tuple[str, float], ...]  # names and start values
    link: Link | None
    link_is_guess: bool = False  # it then gives start values, and a gene's test only if its own values bear it out
    start: float | Transform | None = None
    estimator: Estimator | None = None
    shortcuts: Shortcuts = Shortcuts()
    takes_root: bool = False

    @property
    def bends(self) -> bool:
        """Whether it has a link, and that is not the identity."""
        return self.link not in (None, LINKS["identity"])

    def value(self, y: jax.Array, eta: jax.Array, parameter: jax.Array, nuisance: jax.Array) -> jax.Array:
        named = [{name: nuisance[at] for at, (name, _) in enumerate(self.nuisance)}] if self.nuisance else []
        return jnp.asarray(self.function(y, eta, *[parameter] * self.takes_parameter, *named), dtype=eta.dtype)

    def slopes(self, y: jax.Array, eta: jax.Array, parameter: jax.Array, nuisance: jax.Array) -> Slopes:
        """The loss and its derivatives at each pair of y and eta."""
        return _slopes(self, y, eta, parameter, nuisance)

    def _differentiated(self, y: jax.Array, eta: jax.Array, parameter: jax.Array, nuisance: jax.Array) -> Slopes:
        def in_eta(y: jax.Array, eta: jax.Array) -> Slopes:
            both = jax.value_and_grad(lambda eta: self.value(y, eta, parameter, nuisance))
            (value, first), (_, second) = jax.jvp(both, (eta,), (jnp.ones_like(eta),))
            # XLA turns a root whose value goes unused into an rsqrt, which a CPU takes four times as long over.
            return Slopes(value, first + 0 * value if self.takes_root else first, second)

        def in_both(y: jax.Array, eta: jax.Array) -> Slopes:
            def gradient(point: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
                value, first = jax.value_and_grad(lambda at: self.value(y, at[0], parameter, at[1:]))(point)
                return first, (value, first)

            second, (value, first) = jax.jacfwd(gradient, has_aux=True)(jnp.append(eta, nuisance))
            return Slopes(value, first[0], second[0, 0], first[1:], second[1:, 0], second[1:, 1:])

        return jax.vmap(in_both if self.nuisance else in_eta, out_axes=-1)(y, eta)

    def nuisance_start(self, dtype: jax.typing.DTypeLike) -> jax.Array:
        return jnp.array([start for _, start in self.nuisance], dtype)


_slopes = jax.jit(
    KernelLoss._differentiated, static_argnums=0
)  # a kernel needs them a dozen times, and traces them once


def kernel_loss(loss: Loss, samples: int, dtype: str) -> KernelLoss:
    """Read a loss for the kernels. A user's functions are frozen as they are now."""
    if is_squared(loss):
        return KernelLoss(loss.function, False, (), LINKS["identity"], shortcuts=Shortcuts(location=True, affine=True))
    number, vector = np.ones((), dtype), np.ones(samples, dtype)
    nuisance = tuple((name, float(start)) for name, start in (loss.nuisance or {}).items())
    extras: dict[str, PyTree] = {"parameter": number} if loss.parameter is not None else {}
    extras |= {"nuisance": {name: number for name, _ in nuisance}} if nuisance else {}
    with precision(dtype):
        return _with_shortcuts(
            KernelLoss(
                function=_frozen(loss.function, "The loss", {"y": number, "eta": number, **extras}),
                takes_parameter=loss.parameter is not None,
                nuisance=nuisance,
                link=_link_of(loss, number),
                start=_frozen(loss.start, "start", {"y": vector})
                if callable(loss.start)
                else loss.start and float(loss.start),
                estimator=_frozen(loss.parameter, "parameter", {"y": vector, "eta": vector})
                if callable(loss.parameter)
                else None,
            ),
            dtype,
        )


def _link_of(loss: Loss, number: np.ndarray) -> Link | None:
    if not isinstance(loss.link, tuple):
        return None if loss.link is None else LINKS[loss.link]
    return Link(*(_Elementwise(_frozen(part, "Each function of a link", {"value": number})) for part in loss.link))


@dataclass(frozen=True)
class _Elementwise:
    function: Transform

    def __call__(self, values: jax.Array, /) -> jax.Array:
        return jnp.vectorize(self.function)(values).astype(jnp.result_type(values))


def _frozen(function: Callable[..., jax.Array], role: str, examples: dict[str, PyTree]) -> Callable[..., jax.Array]:
    if is_built_in(function):
        return function
    try:
        frozen = Frozen(function, *examples.values())
    except (TypeError, KeyError) as failure:
        raise TypeError(
            f"{role} must be a function ({', '.join(examples)}) -> scalar written with jax.numpy, without Python "
            f"branches on its arguments. Calling it gave {first_line(failure)}"
        ) from failure
    if (shape := getattr(frozen.output, "shape", type(frozen.output).__name__)) != ():
        raise ValueError(f"{role} must return one scalar, but it returned {shape}.")
    return frozen


@functools.lru_cache(maxsize=64)
def _with_shortcuts(loss: KernelLoss, dtype: str) -> KernelLoss:
    number = np.ones((), dtype)
    gradient = jax.grad(loss.value, argnums=(1, 3) if loss.nuisance else 1)
    program = jax.make_jaxpr(gradient)(number, number, number, np.ones(len(loss.nuisance), dtype)).jaxpr

    def responds(y: Change, eta: Change, slope: Change) -> bool:
        found: Sequence[Change | None] = proofs.changes(program, [y, eta, UNCHANGED, UNCHANGED])
        return all(change is not None and change.law == slope.law for change in found)

    if loss.link is None and (link := _guessed_link(loss)):
        loss = loss._replace(link=link, link_is_guess=True)
    shortcuts = Shortcuts(
        location=not loss.bends and responds(Change(shift=1), Change(shift=1), UNCHANGED),
        affine=not loss.nuisance and proofs.is_affine(program, 0),
        depth_power=next((k for k in (0, 1) if responds(Change(power=1), Change(shift=1), Change(power=k))), None),
    )
    return loss._replace(shortcuts=shortcuts, takes_root="sqrt" in operations_on(program, 1))


def is_least_at(slopes: Slopes, eta: jax.Array) -> jax.Array:
    """Whether the loss is least at eta, to within rounding."""
    return jnp.abs(slopes.first) < jnp.finfo(eta.dtype).eps ** 0.4 * slopes.second * (1 + jnp.abs(eta))


def _guessed_link(loss: KernelLoss) -> Link | None:
    """The link g for which the loss is least at eta = g(y). A censored or inflated y may be an exception."""
    names = np.array([name for name, values in _LINK_TRIALS.items() for _ in values])
    y = np.concatenate(list(_LINK_TRIALS.values()))

    def tried(y: jax.Array) -> jax.Array:
        eta = jnp.select([names == name for name in _LINK_TRIALS], [LINKS[name].of_mean(y) for name in _LINK_TRIALS])
        return is_least_at(loss.slopes(y, eta, jnp.asarray(0.37), loss.nuisance_start(float)), eta)

    least = np.asarray(jax.jit(tried)(y))
    return next((LINKS[name] for name in _LINK_TRIALS if least[names == name].sum() >= 2), None)
