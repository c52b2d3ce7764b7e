"""A model at a study's samples: the arrays that all genes share. Matrices are coefficients × samples."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxcs.core.linalg import apply
from jaxcs.core.people import Draws, People
from jaxcs.inputs.covariates import check_independent, standardise
from jaxcs.inputs.samples import Samples
from jaxcs.model.linear import Model
from jaxcs.model.waves import Waves
from jaxcs.support.arrays import namespace, staged
from jaxcs.support.messages import counted


class Design(NamedTuple):
    waves: Waves
    matrix: jax.Array  # at the samples' best time
    recorded: jax.Array | None  # the matrix at recorded time; None if that is the best time
    unknown: jax.Array | None  # whether a sample's offset is unknown; None if none is known
    log_depth: jax.Array
    weights: jax.Array  # of the samples
    to_user: jax.Array  # undoes the centring and scaling of covariates, and the whitening of modifiers
    people: People | None
    draws: Draws | None = None  # if some people are several
    times: jax.Array | None = None  # the best and the recorded, if a curve is fitted

    @classmethod
    def of(cls, model: Model, samples: Samples) -> "Design":
        model, waves = model.with_covariates(samples.covariates, samples.modifiers), model.waves
        covariates, mean, sd = _checked_covariates(model, samples)
        modifiers, whitening = whitened_modifiers(samples)
        matrix, recorded = (
            np.vstack([model.curve_basis(at, modifiers).T, covariates]) for at in (samples.best_time, samples.time)
        )
        to_user, changes = np.diag([*np.ones(waves.curve.stop), *(1 / sd)]), waves.changes
        to_user[0, waves.covariates] = -mean / sd
        to_user[changes, changes] = np.kron(whitening.T, np.eye(waves.turn_size))
        return cls(
            waves=waves,
            matrix=staged(matrix),
            recorded=None if samples.on_recorded_time else staged(recorded),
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

    @property
    def by_draw(self) -> "Design":
        """With draws in the place of people."""
        return self._replace(people=self.draws.of_samples) if self.draws else self

    def by_person(self, of_draws: jax.Array) -> jax.Array:
        return self.draws.by_person.totals(of_draws) if self.draws else of_draws

    def for_draws(self, of_people: jax.Array) -> jax.Array:
        return self.draws.by_person.spread(of_people) if self.draws else of_people

    def eta(self, coefficients: jax.Array, matrix: jax.Array) -> jax.Array:
        return apply(coefficients, matrix) + self.log_depth

    def basis(self, coefficients: jax.Array, matrix: jax.Array) -> jax.Array:
        """The gradient of eta."""
        return matrix

    def at(self, turn: jax.Array) -> jax.Array:
        """The matrix X(time + s), for the turn of a shift s. A sample whose offset is known stays where it is."""
        turned = self.waves.turned(self.matrix, turn)
        return turned if self.unknown is None else namespace(turned).where(self.unknown, turned, self.matrix)


def whitened_modifiers(samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """Columns × samples that are uncorrelated and have an SD of 1, and the matrix that makes them of the modifiers."""
    columns = samples.covariates[list(samples.modifiers)].to_numpy().T if samples.modifiers else np.zeros((0, 1))
    scale = np.diag(1 / columns.std(axis=1))
    whitening = np.linalg.solve(
        np.transpose(np.linalg.qr((scale @ columns).T, mode="r")) / np.sqrt(len(samples)), scale
    )
    return whitening @ columns, whitening


def _checked_covariates(model: Model, samples: Samples) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """``standardise`` them, if the design can tell every coefficient apart."""
    _check_enough(model, samples)
    covariates, mean, sd = standardise(samples.covariates)
    curve = model.curve_basis(samples.best_time, covariates[samples.covariates.columns.isin(samples.modifiers)]).T
    # In this order the fault is laid on the simplest term that has it.
    terms, changes = (*model.terms[:2], *model.covariates, *model.rhythms[1:]), model.waves.changes
    of_terms = {column: term.name for term in terms for column in term.columns} if samples.modifiers else None
    names = [column for term in terms for column in term.columns]
    check_independent(np.vstack([curve[: changes.start], covariates, curve[changes]]), names, of_terms)
    return covariates, mean, sd


def _check_enough(model: Model, samples: Samples) -> None:
    for period in model.periods:
        needed, times = model.waves.first.stop, replace(model, period=period).distinct(samples.best_time)
        if times < needed:
            remedy = "Sample at more times, or check the period" if times < 3 else "Use fewer harmonics"
            raise ValueError(
                f"Too few distinct times: {counted(model.waves.harmonics, 'harmonic')} takes at least {needed} within "
                f"a period of {period:g}, and the samples have {times}. {remedy}."
            )
    if len(samples) <= len(model.names):
        fewer = "terms in rhythm_by" if model.modifiers else "harmonics"
        raise ValueError(
            f"Too few samples: {len(samples)} cannot test {len(model.names)} coefficients. Use fewer {fewer} or "
            "covariates."
        )
