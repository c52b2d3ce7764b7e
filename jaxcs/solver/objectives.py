"""One gene's corrected loss and its derivatives. The kinds differ in what the stencil's sum is taken over."""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxcs.core.compiling import stored
from jaxcs.core.sums import cross_products, total
from jaxcs.losses import Link
from jaxcs.solver.baselines import Profile
from jaxcs.solver.gene_loss import GeneLoss, Local
from jaxcs.solver.minimisers import Totals
from jaxcs.stencil.shifts import Stencil, Sum


class SumOver(Enum):
    LOSS = auto()  # classical error: Theorem 1
    MEAN = auto()  # Berkson error
    DESIGN = auto()  # Berkson error with an identity link, or no correction
    LIKELIHOOD = auto()  # Berkson error, for a loss that is minus a log likelihood


class Objective(Protocol):
    @property
    def gene(self) -> GeneLoss: ...

    def totals(self, theta: jax.Array) -> Totals: ...

    def scores(self, theta: jax.Array) -> jax.Array:
        """Each unit's gradient, as theta × units."""


class Plain(NamedTuple):
    """Σ loss(y, X θ), for a design matrix that the stencil may have filtered."""

    gene: GeneLoss
    matrix: jax.Array

    def totals(self, theta: jax.Array) -> Totals:
        return self.gene.local(theta, self.matrix).totals()

    def scores(self, theta: jax.Array) -> jax.Array:
        return self.gene.local(theta, self.matrix).scores()


def _over_shifts(
    gene: GeneLoss, theta: jax.Array, stencil: Stencil, term: Callable[[Local, jax.Array], Sum], in_logs: bool = False
) -> Sum:
    """Add up ``term(the loss at a shift, its weight)``. Baselines are sought from those of the last shift."""

    def one(turn: jax.Array, weight: jax.Array, last: jax.Array | None) -> tuple[Sum, jax.Array | None]:
        baselines = gene.baselines._replace(values=last) if gene.baselines and last is not None else None
        shifted = gene._replace(baselines=baselines).local(theta, stored(gene.design.at(turn)))
        return term(shifted, weight), shifted.loss.values if isinstance(shifted.loss, Profile) else None

    return stencil.sum_in_turn(one, gene.baselines and gene.baselines.values, in_logs)


class Classical(NamedTuple):
    """Σ_q w_q Σ loss(y, X(time + s_q) θ). A person's samples shift together, and their baseline is fitted anew."""

    gene: GeneLoss
    stencil: Stencil

    def totals(self, theta: jax.Array) -> Totals:
        def term(shifted: Local, weight: jax.Array) -> Totals:
            if weight.ndim:
                return shifted.totals(self.gene.by_unit(weight))
            totals = jax.tree.map(lambda part: weight * part, shifted.totals())
            return totals._replace(size=jnp.abs(totals.size))

        return _over_shifts(self.gene, theta, self.stencil, term)

    def scores(self, theta: jax.Array) -> jax.Array:
        gene = self.gene
        return _over_shifts(gene, theta, self.stencil, lambda shifted, weight: gene.by_unit(weight) * shifted.scores())


def mean_and_gradient(link: Link, eta: jax.Array, matrix: jax.Array) -> jax.Array:
    """The mean as a first row, and then its gradient in the coefficients."""
    mean, slope = jax.jvp(link.mean, (eta,), (jnp.ones_like(eta),))
    return jnp.concatenate([mean[None], matrix * slope])


def on_link_scale(link: Link, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Eta and its gradient, from the rows of ``mean_and_gradient`` or an average of them."""
    eta, slope = jax.jvp(link.of_mean, (rows[0],), (jnp.ones_like(rows[0]),))
    return eta, rows[1:] * slope


class Berkson:
    """Σ loss(y, link(Σ_q w_q mean(X(time + s_q) θ))), with the Hessian of Gauss and Newton."""

    def __init__(self, gene: GeneLoss, stencil: Stencil) -> None:
        self.gene, self.stencil = gene, stencil

    def _averaged(self, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        link = self.gene.loss.link
        assert link is not None

        def term(turn: jax.Array, weight: jax.Array) -> jax.Array:
            matrix = self.gene.design.at(turn)
            basis = self.gene.design.basis(self.gene.coefficients(theta), matrix)
            return weight * mean_and_gradient(link, self.gene.eta(theta, matrix), basis)

        return on_link_scale(link, self.stencil.sum(term))

    def totals(self, theta: jax.Array) -> Totals:
        eta, gradient = self._averaged(theta)
        return self.gene.at(theta, eta).totals(gradient, shared=False)

    def scores(self, theta: jax.Array) -> jax.Array:
        eta, gradient = self._averaged(theta)
        return self.gene.at(theta, eta).scores(gradient)


class Integrated(NamedTuple):
    """-Σ_u log Σ_q w_q exp(-loss_uq), where loss_uq is a unit's loss at the shift s_q.

    With π_uq the posterior chance of that shift, a unit's score is the mean of its scores under π (Fisher's identity).
    Its Hessian is the mean of its Hessians, less the covariance of those scores (Louis 1982).
    """

    gene: GeneLoss
    stencil: Stencil

    def _by_unit(self, theta: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array | None]:
        """Each unit's loss and score, and the Hessian of their sum, with a curve's bend apart."""

        def log_joint(shifted: Local, weight: jax.Array) -> jax.Array:
            return jnp.log(self.gene.by_unit(weight)) - shifted.loss.by_unit

        logs = _over_shifts(self.gene, theta, self.stencil, log_joint, in_logs=True)

        def term(shifted: Local, weight: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array | None]:
            chances = jnp.exp(jnp.log(self.gene.by_unit(weight)) - shifted.loss.by_unit - logs)
            scores, totals = shifted.scores(), shifted.totals(chances)
            return chances * scores, totals.hessian - cross_products(scores, chances), totals.bend

        scores, hessian, bend = _over_shifts(self.gene, theta, self.stencil, term)
        return -logs, scores, hessian + scores @ scores.T, bend

    def totals(self, theta: jax.Array) -> Totals:
        losses, scores, hessian, bend = self._by_unit(theta)
        return Totals(total(losses), total(jnp.abs(losses)), total(scores), hessian, bend)

    def scores(self, theta: jax.Array) -> jax.Array:
        return self._by_unit(theta)[1]


OBJECTIVES: dict[SumOver, Callable[[GeneLoss, Stencil], Objective]] = {
    SumOver.LOSS: Classical,
    SumOver.MEAN: Berkson,
    SumOver.LIKELIHOOD: Integrated,
    SumOver.DESIGN: lambda gene, stencil: Plain(gene, gene.design.at(stencil.mean_turn)),
}
