"""A model at a study's samples: the arrays that all genes share. Matrices are coefficients × samples."""

from typing import NamedTuple

import jax
import numpy as np

from jaxcs.core.people import People
from jaxcs.inputs.covariates import check_independent, standardise
from jaxcs.inputs.samples import Samples
from jaxcs.model.linear import Model
from jaxcs.model.waves import Waves
from jaxcs.support.arrays import namespace, staged
from jaxcs.support.messages import counted


class Design(NamedTuple):
    waves: Waves
    matrix: jax.Array  # at the samples' best time
    recorded: jax.Array | None  # the matrix at recorded time; None if no offset is known
    unknown: jax.Array | None  # whether a sample's offset is unknown; None if none is known
    log_depth: jax.Array
    weights: jax.Array  # of the samples
    to_user: jax.Array  # undoes the centring and scaling of covariates
    people: People | None

    @classmethod
    def of(cls, model: Model, samples: Samples) -> "Design":
        model = model.with_covariates(samples.covariates)
        _check_enough(model, samples)
        covariates, mean, sd = standardise(samples.covariates)
        matrix, recorded = (
            np.vstack([model.curve_basis(at).T, covariates]) for at in (samples.best_time, samples.time)
        )
        check_independent(matrix, model.names)
        to_user = np.diag([*np.ones(model.waves.curve.stop), *(1 / sd)])
        to_user[0, model.waves.covariates] = -mean / sd
        return cls(
            waves=model.waves,
            matrix=staged(matrix),
            recorded=None if samples.unknown.all() else staged(recorded),
            unknown=None if samples.unknown.all() else staged(samples.unknown),
            log_depth=staged(samples.log_depth),
            weights=staged(samples.weights_or_ones),
            to_user=staged(to_user),
            people=None if samples.subject is None else People.of(samples.subject),
        )

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.matrix)

    def at(self, turn: jax.Array) -> jax.Array:
        """The matrix X(time + s), for the turn of a shift s. A sample whose offset is known stays where it is."""
        turned = self.waves.turned(self.matrix, turn)
        return turned if self.unknown is None else namespace(turned).where(self.unknown, turned, self.matrix)


def _check_enough(model: Model, samples: Samples) -> None:
    needed, times = model.waves.curve.stop, model.distinct(samples.best_time)
    if times < needed:
        remedy = "Sample at more times, or check the period" if times < 3 else "Use fewer harmonics"
        raise ValueError(
            f"Too few distinct times: {counted(model.waves.harmonics, 'harmonic')} takes at least {needed} within a "
            f"period of {model.period:g}, and the samples have {times}. {remedy}."
        )
    if len(samples) <= len(model.names):
        raise ValueError(
            f"Too few samples: {len(samples)} cannot test {len(model.names)} coefficients. Use fewer harmonics or "
            "covariates."
        )
