"""A curve's fits with no correction. They take the course of a cosinor's, without those of the test."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.core.status import Status
from jaxcs.model.curve_design import CurveDesign
from jaxcs.solver.curve_search import CurveSearch
from jaxcs.solver.minimisers import NEWTON, Outcome, minimise
from jaxcs.solver.objectives import Plain
from jaxcs.solver.search import Limits
from jaxcs.solver.stages import Course, Fit, Stage, schedule
from jaxcs.solver.working import Working


class Starts(NamedTuple):
    """Theta, from the gene's cosinor on each time."""

    best: jax.Array
    recorded: jax.Array


class CurveFits(NamedTuple):
    naive: Fit
    best: Fit
    unit: jax.Array  # the noise on eta's scale
    linked: jax.Array  # whether the loss's link holds for this gene
    unfinished: jax.Array  # whether any fit ran out of steps

    @property
    def working(self) -> Working:
        return Working.of(self.best.gene, self.best.theta, self.best.eta, self.linked)

    @property
    def information(self) -> jax.Array:
        """That of each value, times its weight."""
        return self.best.gene.weights * self.working.information


def fit_curve_stages(
    course: Course, design: CurveDesign, starts: Starts, limits: Limits, information: jax.Array
) -> CurveFits:
    stages, places = schedule(course.gene)
    stages = stages[: max(places.naive, places.best) + 1]
    before = [None, *(stage.recorded for stage in stages)]
    stages = [stage._replace(anew=stage.recorded != last) for stage, last in zip(stages, before, strict=False)]

    def solve(stage: Stage, loss: Plain, theta: jax.Array) -> Outcome:
        theta = jnp.where(stage.anew, jnp.where(stage.recorded, starts.recorded, starts.best), theta)
        search = CurveSearch(loss, limits, course.unit, information=information)
        return minimise(search, theta, NEWTON, limits.max_steps)

    history = course.run(course.gene._replace(design=design), stages, starts.best, solve)
    unfinished = (history.found.status == Status.TOO_MANY_STEPS).any()
    return CurveFits(history.fit(places.naive), history.fit(places.best), course.unit, course.linked, unfinished)
