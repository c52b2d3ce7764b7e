"""A loss as the kernels see it, with the traits that trying it out reveals."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.core.assumptions import has_kink, hashable, may_branch
from jaxcs.losses import LINKS, Link, Loss, is_squared


class Slopes(NamedTuple):
    """The loss and its first two derivatives in eta, for each sample."""

    value: jax.Array
    first: jax.Array
    second: jax.Array


class KernelLoss(NamedTuple):
    """Hashable, and equal for equal losses, so that it can key compiled code."""

    function: Callable[..., Any]
    takes_parameter: bool
    link: Link | None
    start: Any = None
    estimator: Callable[..., Any] | None = None
    location: bool = False  # adding a constant to y only adds it to the intercept
    affine: bool = False  # its slope in eta is affine in y, so that samples can be pooled
    depth_power: int | None = None  # k, if slope(y, eta + log s) = s^k slope(y / s, eta)

    def value(self, y: Any, eta: Any, parameter: Any) -> Any:
        value = self.function(y, eta, parameter) if self.takes_parameter else self.function(y, eta)
        return jnp.asarray(value, dtype=eta.dtype)

    def slopes(self, y: Any, eta: Any, parameter: Any) -> Slopes:
        def one(y: Any, eta: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
            both = jax.value_and_grad(lambda eta: self.value(y, eta, parameter))
            (value, first), (_, second) = jax.jvp(both, (eta,), (jnp.ones_like(eta),))
            return value, first, second

        return Slopes(*jax.vmap(one)(y, eta))


def kernel_loss(loss: Loss) -> KernelLoss:
    link = LINKS[loss.link] if isinstance(loss.link, str) else loss.link and Link(*loss.link)
    family = KernelLoss(hashable(loss.function), loss.parameter is not None, link)
    if is_squared(loss):
        return family._replace(location=True, affine=True)
    estimator = loss.parameter if callable(loss.parameter) else None
    return _tried_out(family._replace(start=loss.start, estimator=estimator), tuple(loss.y_range))


def _trial_values(y_range: tuple[float, float], count: int, largest: float = 2e6) -> np.ndarray:
    """Valid values of y: fractions and counts and, where the range allows, negative and large ones."""
    low, high = y_range
    if np.isfinite(high - low):
        return low + (high - low) * np.linspace(0.03, 0.97, count)
    sizes = np.geomspace(0.02, largest, count)
    if np.isfinite(low) or np.isfinite(high):
        return low + sizes if np.isfinite(low) else high - sizes
    return sizes * np.resize([1, 1, -1], count)


@functools.lru_cache(maxsize=64)
def _tried_out(family: KernelLoss, y_range: tuple[float, float]) -> KernelLoss:
    with jax.enable_x64(True):
        _check_signature(family)
        traits = jax.device_get(_traits(family, _trial_values(y_range, 48)))
    link = family.link or next((LINKS[name] for name in LINKS if traits[name]), None)
    power = next((k for k in (0, 1) if traits[f"power {k}"]), None)
    return family._replace(
        link=link,
        location=bool(traits["location"]) and link == LINKS["identity"],
        affine=bool(traits["affine"]),
        depth_power=power,
    )


def _check_signature(family: KernelLoss) -> None:
    try:
        shape = jax.eval_shape(family.value, 1.0, jnp.ones(()), 1.0).shape
    except TypeError as failure:
        arguments = "(y, eta, parameter)" if family.takes_parameter else "(y, eta)"
        raise TypeError(
            f"The loss must be a function {arguments} -> scalar written with jax.numpy, without Python "
            f"branches on its arguments. Calling it gave: {str(failure).splitlines()[0]}"
        ) from failure
    if shape != ():
        raise ValueError(f"The loss must return one scalar for one sample, but it returned the shape {shape}.")


@functools.partial(jax.jit, static_argnums=0)
def _traits(family: KernelLoss, y: jax.Array) -> dict[str, jax.Array]:
    eta, shift = np.resize([0.3, -1.1, 2.3, 5.2, -3.4], len(y)), np.resize([0.7, -0.4, 1.9], len(y))
    centre = np.linspace(-2.0, 2.0, len(y))
    points = {
        "plain": (y, eta),
        "reversed": (y[::-1], eta),
        "mixed": (0.3 * y + 0.7 * y[::-1], eta),
        "moved": (y + shift, eta + shift),
        "deeper": (y * np.exp(shift), eta + shift),
        **{name: (link.mean(jnp.asarray(centre)), centre) for name, link in LINKS.items()},
    }
    ys, etas = (jnp.concatenate(parts) for parts in zip(*points.values(), strict=True))
    _, first, second = family.slopes(ys, etas, 0.37)
    slope = dict(zip(points, first.reshape(len(points), -1), strict=True))
    curvature = dict(zip(points, second.reshape(len(points), -1), strict=True))

    def equal(a: jax.Array, b: jax.Array) -> jax.Array:
        return (jnp.abs(a - b) <= 1e-9 * (jnp.abs(a) + jnp.abs(b))).all()

    # Pooling takes the slope's derivative in y, which rounding or a stopped gradient would hide.
    in_y = jax.jvp(lambda y: family.slopes(y, eta, 0.37)[1], (y,), (y[::-1] - y,))[1]
    location = equal(slope["moved"], slope["plain"]) & (family.start is None or callable(family.start))
    if callable(family.start):
        location &= equal(family.start(eta + 9.0), family.start(eta) + 9.0)
    if family.estimator:
        location &= equal(family.estimator(eta + 9.0, centre + 9.0), family.estimator(eta, centre))
    return {
        "affine": equal(slope["mixed"], 0.3 * slope["plain"] + 0.7 * slope["reversed"])
        & equal(in_y, slope["reversed"] - slope["plain"]),
        "location": location,
        "power 0": equal(slope["deeper"], slope["plain"]),
        "power 1": equal(slope["deeper"], slope["plain"] * np.exp(shift)),
        **{name: (jnp.abs(slope[name]) < 1e-7 * curvature[name]).all() for name in LINKS},
    }


@functools.lru_cache(maxsize=64)
def is_kinked(family: KernelLoss, y_range: tuple[float, float]) -> bool:
    """Whether the loss, its slope or its curvature jumps as eta varies."""

    def loss(parameter: Any, eta: Any, y: Any) -> Any:
        return family.value(y, eta, parameter)

    y = _trial_values(y_range, 24, largest=30.0)
    if not may_branch(loss, 1.0, 1.0, ()):
        return False
    if family.link in (LINKS["log"], LINKS["logit"]):
        middle, span = 0 * y, np.full(len(y), 12.0)  # a guard against overflow, further out, is no kink
    else:
        middle, span = y, np.resize([0.5, 7.0, 300.0, 2e4], len(y))
    return has_kink(loss, (np.full(len(y), 0.37), y, ()), middle - 0.9137 * span, middle + span, depth=2)
