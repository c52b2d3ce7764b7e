"""One gene's corrected loss and its derivatives. The three kinds differ in what the stencil's sum is taken over."""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxcs.core.compiling import stored
from jaxcs.losses import Link
from jaxcs.solver.gene_loss import GeneLoss
from jaxcs.solver.minimisers import Totals
from jaxcs.stencil.shifts import Stencil


class SumOver(Enum):
    LOSS = auto()  # classical error: Theorem 1
    MEAN = auto()  # Berkson error
    DESIGN = auto()  # Berkson error with an identity link, or no correction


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
        return self.gene.at(theta, self.gene.eta(theta, self.matrix)).totals(self.matrix)

    def scores(self, theta: jax.Array) -> jax.Array:
        return self.gene.at(theta, self.gene.eta(theta, self.matrix)).scores(self.matrix)


class Classical(NamedTuple):
    """Σ_q w_q Σ loss(y, X(time + s_q) θ). A person's samples shift together, and their baseline is fitted anew."""

    gene: GeneLoss
    stencil: Stencil

    def _shifted(self, turn: jax.Array) -> Plain:
        return Plain(self.gene, stored(self.gene.design.at(turn)))

    def totals(self, theta: jax.Array) -> Totals:
        def term(turn: jax.Array, weight: jax.Array) -> Totals:
            totals = jax.tree.map(lambda part: weight * part, self._shifted(turn).totals(theta))
            return totals._replace(size=jnp.abs(totals.size))

        return self.stencil.sum(term)

    def scores(self, theta: jax.Array) -> jax.Array:
        return self.stencil.sum(lambda turn, weight: weight * self._shifted(turn).scores(theta))


def mean_and_gradient(link: Link, eta: jax.Array, matrix: jax.Array) -> jax.Array:
    """The mean as a first row, and then its gradient in the coefficients."""
    mean, slope = jax.jvp(link.mean, (eta,), (jnp.ones_like(eta),))
    return jnp.concatenate([mean[None], matrix * slope])


def on_link_scale(link: Link, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Eta and its gradient, from the rows of ``mean_and_gradient`` or an average of them."""
    eta, slope = jax.jvp(link.of_mean, (rows[0],), (jnp.ones_like(rows[0]),))
    return eta, rows[1:] * slope


class Berkson(NamedTuple):
    """Σ loss(y, link(Σ_q w_q mean(X(time + s_q) θ))), with the Hessian of Gauss and Newton."""

    gene: GeneLoss
    stencil: Stencil

    def _averaged(self, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        link = self.gene.loss.link
        assert link is not None

        def term(turn: jax.Array, weight: jax.Array) -> jax.Array:
            matrix = self.gene.design.at(turn)
            return weight * mean_and_gradient(link, self.gene.eta(theta, matrix), matrix)

        return on_link_scale(link, self.stencil.sum(term))

    def totals(self, theta: jax.Array) -> Totals:
        eta, gradient = self._averaged(theta)
        return self.gene.at(theta, eta).totals(gradient, shared=False)

    def scores(self, theta: jax.Array) -> jax.Array:
        eta, gradient = self._averaged(theta)
        return self.gene.at(theta, eta).scores(gradient)


OBJECTIVES: dict[SumOver, Callable[[GeneLoss, Stencil], Objective]] = {
    SumOver.LOSS: Classical,
    SumOver.MEAN: Berkson,
    SumOver.DESIGN: lambda gene, stencil: Plain(gene, gene.design.at(stencil.mean_turn)),
}
