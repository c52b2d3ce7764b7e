"""The compiled part of a ``Solution``'s errors: each unit's score and information. ``solve`` itself runs none of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.core.compiling import QUICK_TO_COMPILE, jit_to_keep
from jaxcs.inference.any_model import UnitParts
from jaxcs.inference.unevenness import TimeScores
from jaxcs.kernels.roots import over_genes
from jaxcs.model.design import Design
from jaxcs.model.waves import Waves
from jaxcs.solver.any_model import GeneEquation, Target, gene_equation
from jaxcs.solver.information import Information
from jaxcs.solver.solve_inputs import Inputs
from jaxcs.stencil.gains import Filter
from jaxcs.stencil.moments import Moments
from jaxcs.stencil.series import Correction, Expansion, Series
from jaxcs.stencil.shifts import Stencil

_COSINOR = Waves(1)


class Cosinor(NamedTuple):
    """Unevenness belongs to the times and the offset. So any model takes that of a cosinor with its period."""

    period: float
    stencil: Stencil
    even_correction: np.ndarray

    @classmethod
    def of(cls, series: Series) -> "Cosinor | None":
        if series.offset is None or series.period is None:
            return None
        offset = series.each or (series.offset.zero_mean() if series.center else series.offset)
        gains = np.asarray(Filter(offset, series.order, float(series.period), series.max_gain).term_gains(2).sum(0))
        first = 1 / np.mean(1 / gains[..., 1])
        return cls(float(series.period), Stencil.of(gains, _COSINOR), np.array([first.imag, first.real]))

    def unevenness(self, inputs: Inputs, present: jax.Array) -> jax.Array:
        """λ, with the arguments that go by sample for covariates."""
        time, weights = jnp.nan_to_num(inputs.unpacked()[1]), present.astype(float)
        rows = [jnp.ones((1, len(time))), _COSINOR.basis(2 * np.pi / self.period * time).T]
        for values in inputs.covariates:
            values = jnp.asarray(values, float).reshape(len(time), -1).T
            values = values - jnp.nanmean(values, axis=1, keepdims=True)
            sd = jnp.sqrt(jnp.nanmean(values**2, axis=1, keepdims=True))
            rows.append(jnp.nan_to_num(values / jnp.where(sd > 0, sd, 1.0)))
        matrix = jnp.vstack(rows)
        design = Design(_COSINOR, matrix, None, None, 0 * time, weights, jnp.eye(len(matrix)), None)
        moments = Moments.of(design, self.stencil, squares=True)
        return TimeScores.of(design, moments, jnp.asarray(self.even_correction)).unevenness(weights)


@jit_to_keep(1, QUICK_TO_COMPILE)
def unit_parts(
    target: Target, correction: Correction, plain: Expansion, cosinor: Cosinor | None, inputs: Inputs, theta: jax.Array
) -> UnitParts:
    """At each gene's root. With a ``cosinor``, scores lose the share of their time scores that is no error."""

    def of_gene(own: Inputs, theta: jax.Array) -> UnitParts:
        gene, information = gene_equation(target, correction, own), Information.of(target, plain, own, theta)
        if cosinor is None:
            scores = gene.scores(theta)[1]
        else:
            _, x, y, _ = own.unpacked()
            scores, time_scores = jax.lax.map(
                lambda y: gene_equation(target, correction, own.with_data(x, y)).scores(theta)[1],
                jnp.stack([y, information.fitted]),
            )
            share = 1 - cosinor.unevenness(own, gene.present)
            scores -= jnp.where(information.has_mean & jnp.isfinite(time_scores).all(), share * time_scores, 0.0)
        by_sample = scores, information.hessians, gene.present.astype(scores.dtype)
        scores, hessians, sizes = map(own.people.totals, by_sample) if own.people else by_sample
        return UnitParts(scores, jnp.moveaxis(hessians, -1, 0), sizes, information.spread, information.waves)

    return over_genes(of_gene, correction, inputs, theta)


@jit_to_keep(1, QUICK_TO_COMPILE)
def plain_slopes(target: Target, plain: Expansion, inputs: Inputs, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
    """With no correction: the scores as parameters × samples, and their derivatives as parameters × the rest."""

    def of_gene(own: Inputs, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        gene = GeneEquation(target, plain, own)
        return gene.scores(theta)[1], jax.jacfwd(lambda at: gene.scores(at)[1].ravel())(theta).T

    return over_genes(of_gene, plain, inputs, theta)
