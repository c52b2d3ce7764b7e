"""The sandwich covariance: bread × meat × bread', with meat = Σ_u s_u s_u' / (1 - h_u).

A *unit* u is a person if people have several samples, and otherwise a sample. s_u is its score and h_u its leverage.
For samples this is HC2 (MacKinnon and White 1985). ``small_sample.py`` gives the leverage.

The bread is the inverse Hessian of the summed corrected loss. A Berkson fit with a link other than the identity takes
the Hessian of Gauss and Newton.

The ``covariance`` of ``solve`` has no design matrix to take a leverage from. With people it uses h_u = tr(bread H_u) /
p, where H_u is the person's part of the Hessian and p is the number of parameters. That is 1 / G for G equal people.
Without people it uses h_u = 0.
"""

from jaxcs.core.linalg import apply
from jaxcs.core.sums import cross_products
from jaxcs.support import tuned
from jaxcs.support.arrays import A, namespace


def capped(leverage: A) -> A:
    """The leverage, held below 1: a unit that alone fixes a coefficient has no residual to scale up."""
    return namespace(leverage).clip(leverage, 0.0, tuned.MAX_LEVERAGE)


def variance_inflation(leverage: A) -> A:
    """The factor 1 / (1 - h). The fit leans towards each unit, and so shrinks the variance of its score by 1 - h."""
    return 1 / (1 - capped(leverage))


def sandwich(bread: A, scores: A, leverage: A) -> A:
    """The covariance, from scores that are parameters × units. ``bread`` may have only some of its rows."""
    return mapped(bread, cross_products(scores, variance_inflation(leverage)))


def mapped(by: A, covariance: A) -> A:
    """The covariance of a linear map of the estimates."""
    return apply(apply(by, covariance), by.T)
