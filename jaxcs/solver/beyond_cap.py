"""What the cap costs a curve, and the repair.

The whole series drops the quick waves of the data, but not those of the curve. So it fits a sharp curve as if the data
had none, and the curve comes out too smooth. With h the curve's waves beyond the cap and I each value's information,
the loss has charged Σ I h² / 2 for them. That is taken off again, and the shape then rests on the waves that are seen.

If the stencil keeps a share W of a wave, h is the curve filtered by √(1 - W). The repair is exact for squared loss and
evenly spread internal times. The status is ``too sharp`` if h has over ``tuned.MOST_BEYOND_THE_CAP`` of the curve's SD.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.core.sums import total
from jaxcs.model.curve_design import CurveDesign
from jaxcs.solver.gene_loss import GeneLoss
from jaxcs.solver.minimisers import Totals
from jaxcs.solver.objectives import Objective
from jaxcs.stencil.shifts import Stencil
from jaxcs.support import tuned

_HOPELESS = 1.3  # a sharpness at which the search stops, since it would only go on to a step


class BeyondCap(NamedTuple):
    design: CurveDesign
    stencil: Stencil  # it keeps the waves beyond the cap
    information: jax.Array

    def waves(self, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        """h at each sample, and its gradient in the curve's parameters."""
        design, parameters = self.design, theta[: self.design.curve.size]

        def term(shift: jax.Array, weight: jax.Array) -> tuple[jax.Array, jax.Array]:
            values, gradient = design.curve.linearised(parameters, design.at(shift))
            return weight * values, weight * gradient

        return self.stencil.sum(term)

    def sharpness(self, theta: jax.Array, waves: jax.Array) -> jax.Array:
        """The SD of h over that of the whole curve, as a multiple of the most that is allowed."""
        values = self.design.curve.values(theta[: self.design.curve.size], self.design.matrix)
        return jnp.std(waves) / jnp.std(values) / tuned.MOST_BEYOND_THE_CAP


class Refunded(NamedTuple):
    """A corrected loss, less its charge for the waves beyond the cap."""

    corrected: Objective
    beyond: BeyondCap

    @property
    def gene(self) -> GeneLoss:
        return self.corrected.gene

    def _less_baselines(self, rows: jax.Array) -> jax.Array:
        people, baselines, information = self.gene.design.people, self.gene.baselines, self.beyond.information
        if people is None or baselines is None:
            return rows
        shares = people.totals(rows, information) / (baselines.penalty + people.totals(information))
        return rows - shares[..., people.of_sample]

    def totals(self, theta: jax.Array) -> Totals:
        (design, stencil, information), (waves, gradient) = self.beyond, self.beyond.waves(theta)
        totals, slopes = self.corrected.totals(theta), information * self._less_baselines(waves)
        bend = stencil.sum(lambda shift, weight: design.bend(theta, design.at(shift), weight * slopes))
        hessian, others = (gradient * information) @ self._less_baselines(gradient).T, (0, len(theta) - len(gradient))
        hopeless = self.beyond.sharpness(theta, waves) > _HOPELESS
        assert totals.bend is not None
        return totals._replace(
            value=totals.value - total(slopes * waves) / 2,
            gradient=(totals.gradient - jnp.pad(gradient @ slopes, others)) * ~hopeless,
            bend=totals.bend - jnp.pad(hessian + bend, others),
        )

    def scores(self, theta: jax.Array) -> jax.Array:
        (waves, gradient), people = self.beyond.waves(theta), self.gene.design.people
        refund = gradient * self.beyond.information * self._less_baselines(waves)
        return self.corrected.scores(theta).at[: len(gradient)].add(-(people.totals(refund) if people else refund))
