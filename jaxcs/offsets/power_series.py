"""Arithmetic on power series, each a list of Taylor coefficients from the constant term up."""

from jaxcs.support.arrays import Array, Number

Series = list[Number]


def cut(series: Series, order: int) -> Series:
    """Terms 0..order, padded with zeros."""
    return [*series, *[0.0] * order][: order + 1]


def exp(series: Series) -> Series:
    """exp of a series whose constant term is 0."""
    result: Series = [1.0]
    for n in range(1, len(series)):
        result.append(sum(k * series[k] * result[n - k] for k in range(1, n + 1)) / n)
    return result


def log(series: Series) -> Series:
    """log of a series whose constant term is 1."""
    result: Series = [0.0]
    for n in range(1, len(series)):
        result.append(series[n] - sum(k * result[k] * series[n - k] for k in range(1, n)) / n)
    return result


def negate(series: Series) -> Series:
    return [-term for term in series]


def add(first: Series, second: Series) -> Series:
    """The sum, to the order of the first."""
    return [a + b for a, b in zip(first, cut(second, len(first) - 1), strict=True)]


def evaluate(series: Series, point: Array) -> Array:
    total = 0 * point
    for term in reversed(series):
        total = total * point + term
    return total
