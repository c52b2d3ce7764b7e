"""A random baseline for each person, whose variance is ρ times that of the noise.

People lie along the last axis. A person's *gram* is Σ w x x' over their samples. The first entry of x is 1, so the
gram's first row holds their totals T = Σ w x, and its first entry their *size* m = Σ w. All of this takes NumPy's
arrays too.
"""

from typing import Generic, NamedTuple

from jaxcs.core.linalg import invert
from jaxcs.support import tuned
from jaxcs.support.arrays import A, namespace


def shrinkage(sizes: A, ratio: A | float) -> A:
    """The share ρ / (1 + m ρ) of a person's total that is their baseline's best linear predictor."""
    return ratio / (1 + sizes * ratio)


def less_baselines(products: A, ratio: A | float) -> A:
    """Each person's Σ w a b', less what their baseline takes of it. The first entries of a and b are 1."""
    return products - shrinkage(products[0, 0], ratio) * products[:, :1] * products[:1]


class RandomIntercept(NamedTuple, Generic[A]):
    """The side of generalised least squares that does not depend on y."""

    ratio: A
    totals: A
    shrinkage: A
    grams: A  # less the baselines
    inverse: A  # of their sum

    @classmethod
    def of(cls, grams: A, ratio: A) -> "RandomIntercept[A]":
        reduced = less_baselines(grams, ratio)
        return cls(ratio, grams[0], shrinkage(grams[0, 0], ratio), reduced, invert(reduced.sum(axis=-1))[0])

    def less_baselines(self, sums: A) -> A:
        """Each person's Σ w x y, less what their baseline takes of it."""
        return sums - self.shrinkage * self.totals * sums[0]


def variance_ratio(grams: A, inverse: A, count: A | float, residual: A, residual_totals: A) -> A:
    """ρ by Henderson's method III: ρ = (RSS / σ² - (n - p)) / (Σ m - tr[(X'X)⁻¹ Σ T T']).

    ``inverse``, ``residual`` and ``residual_totals`` are (X'X)⁻¹, RSS and each person's Σ w e in the fit without
    baselines. The last two may have first axes over genes. σ² comes from the fit with a free baseline for each person.

    Baselines that go with the time of day pass for a rhythm in the first fit. So ρ is at least what people's means
    about the second fit show, beyond the error of that fit.
    """
    xp, totals, sizes = namespace(grams, residual), grams[0], grams[0, 0]
    people, inverse_sizes = (sizes > 0).sum(), xp.where(sizes > 0, 1 / xp.where(sizes > 0, sizes, 1), 0)
    eps, pooled_gram, between_gram = xp.finfo(sizes.dtype).eps, grams.sum(axis=-1), (totals * inverse_sizes) @ totals.T
    most = eps**-0.4 / sizes.max()  # as good as free, but it keeps what is constant within people identified
    free = RandomIntercept.of(grams, most)
    within = free.inverse @ (pooled_gram - between_gram)  # projects on what varies within people

    change = -(residual_totals * free.shrinkage) @ totals.T @ free.inverse
    between = (residual_totals - change @ totals) ** 2 @ inverse_sizes
    df = count - people - xp.trace(within)
    # Few degrees of freedom may give far too small a variance, so it is its inverse that is unbiased.
    noise = (residual + (change @ pooled_gram * change).sum(axis=-1) - between) / xp.maximum(df - 2, df / 4)
    noise = xp.maximum(noise, eps * residual / count)

    unabsorbed = xp.maximum(sizes.sum() - (totals * (inverse @ totals)).sum(), 1e-3 * sizes.sum())
    henderson = (residual / noise - (count - len(totals))) / unabsorbed
    error_of_fit = tuned.CLEAR_CONFLICT**2 * xp.trace(within @ free.inverse @ between_gram)
    at_least = (between / noise - people - error_of_fit) / sizes.sum()
    return xp.where((df > 0.5) & (residual > 0), xp.clip(xp.maximum(henderson, at_least), 0, most), 0)
