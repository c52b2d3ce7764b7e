"""Curves for ``fit``. Each built-in one is a ``Curve`` like a user's own; none has a correction of its own.

With t the internal time and P the fit's ``period``, ``damped`` and ``sigmoid`` give eta as

    baseline + initial_amplitude × exp(-damping × t) × cos(2π (t - phase) / period)
    minimum + height × expit(steepness × (cos(2π (t - phase) / P) - threshold))

``damped`` fits each gene's own ``period``, which starts from P and stays positive. A ``phase`` is not wrapped, and a
size may come out negative with its phase half a cycle on. The columns of a result's table are not affected by either.
"""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

__all__ = ["Curve", "damped", "sigmoid"]

Theta: TypeAlias = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Curve:
    """A smooth function of internal time, periodic or not, for ``fit`` to use in the place of a cosinor.

    If either function has an argument named ``period``, it is given that of the fit. Both are read anew at each call,
    as a ``Loss`` is. Covariates, size factors and people's baselines are added to the curve.

    With an offset, the curve and its slope must not jump, though its curvature may. Unless it has the fit's period, it
    must also be finite for about 14 SDs of the offset beyond the samples, so it can take no logarithm or root of time.

    Args:
        function: ``(theta, time) -> eta`` for one time, on the link's scale, written with ``jax.numpy``. theta is a
            dict of two numbers or more, all of which it must use. They are not bounded, so write a scale as its log.
        start: Such a dict; or a function ``(mesor, amplitude, peak_time) -> dict`` of each gene's own cosinor, on the
            link's scale, also written with ``jax.numpy``. A poor start can end in a local minimum, and a poor fit can
            set off the warning of autocorrelation.
        name: What results call the curve.

    The table:
        ``mesor`` and ``amplitude`` are the mean, and half of highest less lowest, between the times 0 and ``period``.
        ``peak_time`` is that of the peak at or next to the highest point, and is NaN for a rise or a dip. Unless the
        curve has the fit's period, it may lie some hours outside that cycle. ``acrophase`` is that of the nearest
        cosine. The naive columns are the curve's on recorded time or, if that has no fit, the cosinor's. A warning says
        if the samples or the curve's changes lie outside the cycle.

    Statuses:
        A gene with one of these keeps its test and its naive columns.

        - ``unidentified``: the curve cannot be told from a flat line; or it has no best fit, as when a sigmoid is as
          good a cosine or a step; or one sample or person fixes its shape. A curve that is only a linear model in other
          parameters stays ``ok`` in a flat gene.
        - ``too sharp``: the offset has blurred away the waves that would show its shape.
        - ``not finite``: the curve or its start is NaN or infinite, perhaps only beyond the samples.
        - ``unresolved``: no stencil is fine enough for it.

    >>> def drifting(theta, time):
    ...     return theta["level"] + theta["slope"] * time + theta["size"] * jnp.cos((time - theta["at"]) * jnp.pi / 12)
    >>> str(Curve(drifting, lambda mesor, size, at: {"level": mesor, "slope": 0.0, "size": size, "at": at}))
    'drifting'
    """

    function: Callable[..., jax.Array]
    start: Theta | Callable[..., Theta]
    _: KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError("A Curve takes a function (theta, time) -> eta.")
        if not (callable(self.start) or isinstance(self.start, Mapping)):
            raise TypeError(
                "A Curve's start must be a dict of numbers, or a function (mesor, amplitude, peak_time) that returns "
                f"one; got {self.start!r}."
            )

    def __str__(self) -> str:
        return self.name or getattr(self.function, "__name__", "custom").replace("<lambda>", "custom")


def _damped(theta: Theta, time: jax.Array) -> jax.Array:
    """A cosine with a period of its own, whose amplitude falls by the share ``damping`` in each unit of time."""
    period = jnp.where(theta["period"] > 0, theta["period"], jnp.nan)  # the solver takes no step that leads to NaN
    wave = jnp.cos(2 * jnp.pi * (time - theta["phase"]) / period)
    return theta["baseline"] + theta["initial_amplitude"] * jnp.exp(-theta["damping"] * time) * wave


def _damped_start(mesor: float, amplitude: float, peak_time: float, period: float = 24) -> Theta:
    return {"baseline": mesor, "initial_amplitude": amplitude, "phase": peak_time, "period": period, "damping": 0.0}


def _sigmoid(theta: Theta, time: jax.Array, period: float = 24) -> jax.Array:
    """The extended cosinor of Marler and others (2006): it is high while the cosine is above ``threshold``."""
    wave = jnp.cos(2 * jnp.pi * (time - theta["phase"]) / period)
    return theta["minimum"] + theta["height"] * jax.nn.sigmoid(theta["steepness"] * (wave - theta["threshold"]))


def _sigmoid_start(mesor: float, amplitude: float, peak_time: float) -> Theta:
    height = 2.4 * amplitude  # at this steepness, the curve then has the cosinor's first harmonic
    return {"minimum": mesor - height / 2, "height": height, "phase": peak_time, "threshold": 0.0, "steepness": 2.0}


damped = Curve(_damped, _damped_start, name="damped")
"""A fading cosine with a period of its own, for cells in culture."""
sigmoid = Curve(_sigmoid, _sigmoid_start, name="sigmoid")
"""Marler's extended cosinor, which switches between a low and a high level, for activity and melatonin."""

BUILT_IN = {"damped": damped, "sigmoid": sigmoid}


def as_curve(curve: Curve | str | None) -> Curve | None:
    if curve is None or isinstance(curve, Curve):
        return curve
    if isinstance(curve, str) and curve in BUILT_IN:
        return BUILT_IN[curve]
    raise ValueError(f"curve must be a jaxcs.Curve(function, start), or one of {', '.join(BUILT_IN)}; got {curve!r}.")
