"""A curve at a study's samples: eta = curve(parameters, time + s) + covariates.

It takes the place of a ``Design`` in a gene's loss. Where that has a matrix for each shift, this has the times.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.core.linalg import apply, invert
from jaxcs.core.people import People
from jaxcs.model.design import Design
from jaxcs.model.kernel_curve import KernelCurve
from jaxcs.model.waves import Waves


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Directions(Waves):
    """The rows of a tangent design that change a curve's shape, and so stand for its waves."""

    directions: int = 0

    @property
    def turn_size(self) -> int:
        return self.directions


class Tangent(NamedTuple):
    """The linear model that touches a curve at some theta. Leverage and baselines are those of this model."""

    design: Design  # an intercept, the other directions of the curve, and the covariates
    to_theta: jax.Array  # takes its coefficients to a change of theta


class CurveDesign(NamedTuple):
    """Its coefficients are the curve's parameters, and then those of the scaled covariates."""

    curve: KernelCurve
    linear: Design  # of the cosinor
    matrix: jax.Array  # the samples' best time
    recorded: jax.Array | None
    covariates: jax.Array  # not centred, since a curve need have no intercept to make up for that
    log_depth: jax.Array

    @classmethod
    def of(cls, curve: KernelCurve, design: Design, shift: jax.Array) -> "CurveDesign":
        """``shift`` has been taken off the gene's values."""
        assert design.times is not None
        rows, (best, recorded) = design.waves.covariates, design.times
        covariates, on_best_time = design.matrix[rows] - design.to_user[0, rows, None], design.recorded is None
        return cls(curve, design, best, None if on_best_time else recorded, covariates, design.log_depth - shift)

    @property
    def size(self) -> int:
        return self.curve.size + len(self.covariates)

    @property
    def to_user(self) -> jax.Array:
        """The factor of each coefficient that undoes the scaling of covariates."""
        scales = jnp.diagonal(self.linear.to_user)[self.linear.waves.covariates]
        return jnp.append(jnp.ones(self.curve.size, scales.dtype), scales)

    @property
    def people(self) -> People | None:
        return self.linear.people

    @property
    def by_draw(self) -> "CurveDesign":
        return self._replace(linear=self.linear.by_draw)

    def for_draws(self, of_people: jax.Array) -> jax.Array:
        return self.linear.for_draws(of_people)

    def at(self, shift: jax.Array) -> jax.Array:
        """The times after a stencil's shift. A sample whose offset is known stays where it is."""
        return self.matrix + (shift[0] if self.linear.unknown is None else jnp.where(self.linear.unknown, shift[0], 0))

    def eta(self, coefficients: jax.Array, times: jax.Array) -> jax.Array:
        eta = self.curve.values(coefficients[: self.curve.size], times) + self.log_depth
        return eta + apply(coefficients[self.curve.size :], self.covariates) if len(self.covariates) else eta

    def basis(self, coefficients: jax.Array, times: jax.Array) -> jax.Array:
        """The gradient of eta."""
        return jnp.concatenate([self.curve.linearised(coefficients[: self.curve.size], times)[1], self.covariates])

    def bend(self, coefficients: jax.Array, times: jax.Array, slopes: jax.Array) -> jax.Array:
        """Σ slope × the Hessian of eta, which the Hessian of Gauss and Newton leaves out."""
        return self.curve.second_derivatives(coefficients[: self.curve.size], times) @ slopes

    def tangent(self, coefficients: jax.Array) -> Tangent:
        """The parameter that does most to raise the whole curve gives its place to the intercept."""
        size, basis = self.curve.size, self.basis(coefficients, self.matrix)[: self.curve.size]
        scale = jnp.sqrt((basis**2).mean(axis=1))
        scale = jnp.where(scale > 0, scale, 1.0)
        basis, rows = basis / scale[:, None], self.linear.waves.covariates
        level = invert(basis @ basis.T)[0] @ basis.sum(axis=1)
        others = jnp.arange(size - 1) + (jnp.arange(size - 1) >= jnp.abs(level).argmax())
        picks = jnp.eye(size, dtype=basis.dtype)[others]
        matrix = jnp.concatenate([jnp.ones_like(basis[:1]), picks @ basis, self.linear.matrix[rows]])
        of_curve = jnp.column_stack([level, picks.T, jnp.outer(level, self.linear.to_user[0, rows])]) / scale[:, None]
        to_theta = jnp.eye(self.size, dtype=basis.dtype).at[:size].set(of_curve)
        design = self.linear._replace(waves=_Directions(0, directions=size - 1), matrix=matrix, recorded=None)
        return Tangent(design, to_theta)
