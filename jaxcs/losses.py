"""Losses for ``fit``. Each built-in one is a ``Loss`` like a user's own; none has a correction of its own.

A loss is fitted faster if the operations that make up its slope in eta prove one of these. None changes the result.

- The slope is affine in y. Samples are then pooled, unless ``subject`` gives anyone more than one.
- It also scales with y and exp(eta) together. Size factors then add nothing to the cost of pooling.
- It depends on y - eta alone. A typical value is then taken off y, which saves digits.

``exp(eta) - y * eta`` is proved affine. ``poisson.logpmf`` branches on y, so it gives the same table more slowly.
"""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from types import FunctionType
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from numpy.typing import ArrayLike

from jaxcs.support import logs
from jaxcs.support.limits import number_between

__all__ = ["Loss", "gamma", "huber", "logistic", "negative_binomial", "poisson", "pseudo_huber", "quantile", "squared"]

Transform: TypeAlias = Callable[[jax.Array], jax.Array]
LossFunction: TypeAlias = Callable[..., jax.Array]
Estimator: TypeAlias = Callable[[jax.Array, jax.Array], jax.Array]


class Link(NamedTuple):
    of_mean: Transform
    mean: Transform


def _same(value: jax.Array) -> jax.Array:
    return value


def _log(mean: jax.Array) -> jax.Array:
    return logs.log(mean)


def _exp(eta: jax.Array) -> jax.Array:
    return jnp.exp(eta)


def _expit(eta: jax.Array) -> jax.Array:
    return jax.nn.sigmoid(eta)


def _logit(mean: jax.Array) -> jax.Array:
    return jnp.log(mean) - jnp.log1p(-mean)


def _probit(mean: jax.Array) -> jax.Array:
    return special.ndtri(mean)


def _normal_cdf(eta: jax.Array) -> jax.Array:
    return special.ndtr(eta)


# JAX's own functions are copied by pickle, and a link must still equal itself on a Dask worker.
LINKS = {
    "identity": Link(_same, _same),
    "log": Link(_log, _exp),
    "logit": Link(_logit, _expit),
    "probit": Link(_probit, _normal_cdf),
}


@dataclass(frozen=True, eq=False)
class Loss:
    """A loss for one sample, with what ``fit`` may assume about it.

    The function is read anew at each call of ``fit``, so it sees the present value of any global. One that computes the
    same as before compiles nothing, and a result keeps the loss as it was. But JAX keeps old values in a helper that is
    under ``jax.jit``, or is a named branch of ``lax.cond``, so pass such a helper its values as arguments.

    Kinks are sought over the bulk of a few genes' values. One elsewhere makes a gene ``unresolved`` if it matters to
    that gene. Use ``jax.nn.softplus`` rather than your own, whose higher derivatives may be NaN.

    Args:
        function: ``(y, eta) -> scalar``. It takes ``parameter`` and then ``nuisance`` as further arguments, if they are
            given. It may branch on y with ``jnp.where``, if both branches are finite.
        link: "identity", "log", "logit", "probit", or a pair of functions (mean to eta, eta to mean). It never changes
            a classical estimate, but gives the start, the test and the scale of pictures. Size factors need the log
            link. If none is stated, it is guessed from where the loss is least, and a gene's test uses the guess only
            if that holds at its own values. A Berkson fit needs a stated link, or ``likelihood``.
        start: The intercept to start from: a number, or a function of one gene's values, which are NaN where missing.
            By default, the link of the gene's mean.
        y_range: The lowest and highest valid y.
        parameter: A number, one number a gene, or a function ``(y, eta) -> scalar`` that estimates it from one gene's
            values (NaN where missing) and its uncorrected fit.
        name: What results call the loss.
        nuisance: Start values, by name, of parameters that are fitted together with the curve in the corrected loss.
            The function gets a dict of them. They are not bounded, so use logs and logits. One whose best value is a
            boundary, such as a share of 0, comes back as a large number with a meaningless standard error, or now and
            then as a ``runaway``. A Berkson fit that averages the mean leaves the error in time in them, and warns.
        likelihood: The function is minus a log likelihood, scale and all. Under Berkson error it is then integrated
            over the offset, at 65 shifts or more, which is right for a censored or zero-inflated model too. Under
            classical error this changes nothing. ``(y - eta) ** 2`` implies a variance of 1/2, so give the true noise
            or fit it; a warning follows if the scores' variance is under half or over twice what the loss implies.
            Weights raise each likelihood to a power, with a mean of 1, which suits precisions with a fitted SD, and not
            trials.
    """

    function: LossFunction
    _: KW_ONLY
    link: str | tuple[Transform, Transform] | None = None
    start: float | Transform | None = None
    y_range: tuple[float, float] = (-math.inf, math.inf)
    parameter: ArrayLike | Estimator | None = None
    name: str | None = None
    nuisance: Mapping[str, float] | None = None
    likelihood: bool = False

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError("A Loss takes a function (y, eta) -> scalar.")
        pair = isinstance(self.link, tuple) and len(self.link) == 2 and all(map(callable, self.link))
        if not (pair or self.link is None or (isinstance(self.link, str) and self.link in LINKS)):
            raise ValueError(
                f"link must be one of {', '.join(LINKS)}, or a pair of functions (mean to eta, eta to mean); "
                f"got {self.link!r}."
            )
        if not isinstance(self.likelihood, bool | np.bool_):
            raise ValueError(f"likelihood must be True or False, not {self.likelihood!r}.")
        if np.shape(self.y_range) != (2,) or not self.y_range[0] < self.y_range[1]:
            raise ValueError(f"y_range must be (lowest, highest), not {self.y_range!r}.")
        if self.nuisance is not None and not (
            isinstance(self.nuisance, Mapping)
            and all(isinstance(name, str) and _is_number(start) for name, start in self.nuisance.items())
        ):
            raise ValueError(
                f"nuisance must map names to finite start values, as in {{'log_sd': 0.0}}; got {self.nuisance!r}."
            )

    def __str__(self) -> str:
        return self.name or getattr(self.function, "__name__", "custom")


def _is_number(value: ArrayLike) -> bool:
    return np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf" and bool(np.isfinite(value))


def _squared(y: jax.Array, eta: jax.Array) -> jax.Array:
    return (y - eta) ** 2 / 2


def _poisson(y: jax.Array, eta: jax.Array) -> jax.Array:
    return jnp.exp(eta) - y * eta


def _negative_binomial(y: jax.Array, eta: jax.Array, dispersion: jax.Array) -> jax.Array:
    """y log(1 + 1 / odds) + log(1 + odds) / dispersion, with one logarithm and nothing large that cancels."""
    of_odds, of_inverse = logs.softplus_both_ways(eta + jnp.log(dispersion))
    return y * of_inverse + of_odds * (1 / dispersion)


def _gamma(y: jax.Array, eta: jax.Array) -> jax.Array:
    return y * jnp.exp(-eta) + eta


def _logistic(y: jax.Array, eta: jax.Array) -> jax.Array:
    return jax.nn.softplus(eta) - y * eta


def _pseudo_huber(y: jax.Array, eta: jax.Array, scale: jax.Array) -> jax.Array:
    return scale**2 * jnp.sqrt(1 + ((y - eta) / scale) ** 2)


def _huber(y: jax.Array, eta: jax.Array, scale: jax.Array) -> jax.Array:
    residual = y - eta
    return jnp.where(jnp.abs(residual) <= scale, residual**2 / 2, scale * (jnp.abs(residual) - scale / 2))


def _smoothed_check(tau: float, y: jax.Array, eta: jax.Array, bandwidth: jax.Array) -> jax.Array:
    """The check loss u (τ - [u < 0]), averaged over a normal error in u (Fernandes, Guerre and Horta 2021)."""
    z = (y - eta) / bandwidth
    return bandwidth * (
        z * (tau - 0.5 + special.erf(z / math.sqrt(2)) / 2) + jnp.exp(-(z**2) / 2) / math.sqrt(math.tau)
    )


def _moment_dispersion(y: jax.Array, eta: jax.Array) -> jax.Array:
    mean = jnp.where(jnp.isnan(y), jnp.nan, jnp.exp(eta))
    return jnp.maximum(jnp.nansum((y - mean) ** 2 / mean - 1) / jnp.nansum(mean), 1e-6)


def _median(y: jax.Array) -> jax.Array:
    return jnp.nanmedian(y)


def _robust_scale(y: jax.Array, eta: jax.Array) -> jax.Array:
    """Huber's 1.345 robust SDs. The floors serve when most residuals are zero."""
    size = jnp.abs(y - eta)
    floor = jnp.maximum(0.01 * jnp.nanmean(size), 1e-3 * jnp.nanstd(eta))
    return jnp.maximum(1.345 * 1.4826 * jnp.nanmedian(size), floor)


def _quantile_of(tau: float, y: jax.Array) -> jax.Array:
    return jnp.nanquantile(y, tau)


def _bandwidth(y: jax.Array, eta: jax.Array) -> jax.Array:
    """Half the robust SD of the residuals about their median. Past 1,024 values it falls at a kernel's usual rate."""
    robust_sd = _robust_scale(y, eta + jnp.nanmedian(y - eta)) / 1.345
    return robust_sd * jnp.minimum(0.5, 2 * jnp.isfinite(y).sum(dtype=y.dtype) ** -0.2)


def _positive(name: str, value: ArrayLike) -> ArrayLike:
    numbers = np.asarray(value, dtype=float)
    if not (np.isfinite(numbers) & (numbers > 0)).all():
        raise ValueError(f"The {name} must be above 0, for every gene. Leave it out to have it estimated.")
    return value


def squared() -> Loss:
    """Least squares, for log expression and other roughly normal values."""
    return Loss(_squared, link="identity", name="squared")


def poisson() -> Loss:
    """Counts, with a log link. Tests and intervals allow for overdispersion."""
    return Loss(_poisson, link="log", y_range=(0, math.inf), name="poisson")


def negative_binomial(dispersion: ArrayLike | None = None) -> Loss:
    """Counts with variance μ + dispersion μ², with a log link.

    Args:
        dispersion: A number, or one a gene. By default, the method of moments estimates it from each gene's uncorrected
            fit.
    """
    parameter = _moment_dispersion if dispersion is None else _positive("dispersion", dispersion)
    return Loss(_negative_binomial, link="log", y_range=(0, math.inf), parameter=parameter, name="negative_binomial")


def gamma() -> Loss:
    """Positive values whose SD is proportional to their mean, with a log link."""
    return Loss(_gamma, link="log", y_range=(math.ulp(0.0), math.inf), name="gamma")


def logistic() -> Loss:
    """Zeros and ones, or proportions, with a logit link."""
    return Loss(_logistic, link="logit", y_range=(0, 1), name="logistic")


def pseudo_huber(scale: ArrayLike | None = None) -> Loss:
    """A smooth loss that is nearly squared within ``scale`` of the curve, and nearly linear beyond.

    Args:
        scale: A number, or one a gene. By default, 1.345 robust SDs about each gene's uncorrected fit.
    """
    parameter = _robust_scale if scale is None else _positive("scale", scale)
    return Loss(_pseudo_huber, link="identity", start=_median, parameter=parameter, name="pseudo_huber")


def huber(scale: ArrayLike | None = None) -> Loss:
    """Huber's loss, which is squared within ``scale`` of the curve, and linear beyond.

    Its curvature jumps, so it takes no finite ``order``. It is statsmodels' ``HuberT(t)`` at a fixed scale s, where
    ``scale`` is t × s.

    Args:
        scale: A number, or one a gene. By default, 1.345 robust SDs about each gene's uncorrected fit.
    """
    parameter = _robust_scale if scale is None else _positive("scale", scale)
    return Loss(_huber, link="identity", start=_median, parameter=parameter, name="huber")


def quantile(tau: float, bandwidth: ArrayLike | None = None) -> Loss:
    """The curve below which a share ``tau`` of the values lie.

    The check loss is smoothed by a normal kernel (Fernandes, Guerre and Horta 2021). So it fits the quantile of the
    noise plus that kernel, which lies a little further out. That moves the mesor, and not the amplitude.

    Args:
        tau: The share, where 0.5 is the median. A far quantile's loss is sharp, and is steadier with ``max_gain=6``.
        bandwidth: The kernel's SD: a number, or one a gene. By default it is half a robust SD, or 2 n^(-1/5) of one if
            that is less. Under a thirtieth of the noise, it can leave a gene ``singular``.
    """
    tau = number_between("tau", tau, 0, 1)
    return Loss(
        functools.partial(_smoothed_check, tau),
        link="identity",
        start=functools.partial(_quantile_of, tau),
        parameter=_bandwidth if bandwidth is None else _positive("bandwidth", bandwidth),
        name=f"quantile({tau:g})",
    )


BUILT_IN: dict[str, Callable[[], Loss]] = {
    "squared": squared,
    "poisson": poisson,
    "negative_binomial": negative_binomial,
    "gamma": gamma,
    "logistic": logistic,
    "pseudo_huber": pseudo_huber,
    "huber": huber,
}


LossLike: TypeAlias = str | Loss | LossFunction | Callable[[], Loss]


def as_loss(loss: LossLike) -> Loss:
    if isinstance(loss, Loss):
        return loss
    if loss is quantile or (isinstance(loss, str) and loss == "quantile"):
        raise ValueError("Say which quantile, as in loss=jaxcs.losses.quantile(0.5) for the median.")
    if callable(loss):
        return next((make() for make in BUILT_IN.values() if make is loss), None) or Loss(cast(LossFunction, loss))
    if not isinstance(loss, str) or loss not in BUILT_IN:
        raise ValueError(
            f"Unknown loss {loss!r}. Choose one of {', '.join(BUILT_IN)}, or give a function (y, eta) -> scalar."
        )
    return BUILT_IN[loss]()


def is_squared(loss: Loss) -> bool:
    return loss.function is _squared and not loss.nuisance


def is_huber(function: object) -> bool:
    return function is _huber


def is_built_in(function: object) -> bool:
    """These read no global that a user can change."""
    return isinstance(function, FunctionType) and function.__module__ == __name__
