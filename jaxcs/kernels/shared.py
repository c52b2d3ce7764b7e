"""What a kernel needs that does not depend on y. The host computes it in NumPy, which spares compiling it.

Only a gene with missing values or weights of its own has its ``Weighing`` computed in the kernel, by the same code.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxcs.accelerators.closed_form import NormalEquations
from jaxcs.accelerators.pooling import Pool
from jaxcs.accelerators.replicates import Replicates
from jaxcs.accelerators.switch import Accelerator
from jaxcs.inference import small_sample
from jaxcs.inference.small_sample import SmallSample
from jaxcs.inference.unevenness import TimeScores
from jaxcs.kernels.arrays import Attempt, KernelSpec
from jaxcs.model.design import Design
from jaxcs.model.regression import Regression
from jaxcs.solver.objectives import SumOver
from jaxcs.stencil.moments import Moments
from jaxcs.support.arrays import namespace


class Weighing(NamedTuple):
    """What follows from a gene's weights."""

    regression: Regression
    equations: NormalEquations | None  # in closed form
    unevenness: jax.Array | None
    units: SmallSample[jax.Array] | None  # unless they depend on the fit


class Shared(NamedTuple):
    """Of a cosinor."""

    moments: Moments
    time_scores: TimeScores | None
    pools: list[Pool] | None  # the nodes of the search, and those of its check
    replicates: Replicates | None
    complete: Weighing | None = None  # of a gene that has every value

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, spec: KernelSpec, design: Design, attempt: Attempt) -> "Shared":
        classical = spec.sum_over is SumOver.LOSS
        timed = classical and not design.people
        moments = Moments.of(design, attempt.stencil, timed or (classical and spec.in_closed_form))
        time_scores = TimeScores.of(design, moments, attempt.even_correction) if timed else None
        pools = attempt.pools and [Pool.of(attempt.pools[0], nodes) for nodes in attempt.pools[1:]]
        replicates = Replicates.of(design) if spec.accelerator is Accelerator.REPLICATES else None
        shared = cls(moments, time_scores, pools, replicates)
        return shared._replace(complete=shared.weighing(spec, design, attempt, design.weights))

    def weighing(self, spec: KernelSpec, design: Design, attempt: Attempt, weights: jax.Array) -> Weighing:
        regression, equations, units = regression_of(spec, design, weights), None, None
        if spec.in_closed_form:
            squares = spec.sum_over is SumOver.LOSS
            equations = NormalEquations.of(design, attempt.stencil, self.moments, regression.weights, squares)
            equations = equations.with_inverse()
        if not design.people and not spec.loss.bends:
            units = small_sample.of_regression(design, regression)
        unevenness = self.time_scores and self.time_scores.unevenness(regression.weights)
        return Weighing(regression, equations, unevenness, units)


def counted(spec: KernelSpec, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The weights with a mean of 1 where a value is not missing, and the number of values."""
    n = (weights > 0).sum(dtype=weights.dtype)
    return weights * n / namespace(weights).where(n > 0, weights.sum(), 1.0) if spec.weighted else weights, n


def regression_of(spec: KernelSpec, design: Design, weights: jax.Array) -> Regression:
    return Regression.of(design, *counted(spec, weights))
