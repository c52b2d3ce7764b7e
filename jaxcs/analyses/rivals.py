"""What ``simulate_orders`` can run beside the corrected score. Each trial is a gene of the call."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxcs.analyses.solve_call import Call
from jaxcs.core.status import Status
from jaxcs.kernels.roots import Solved, scores_at
from jaxcs.offsets import BySample, Normal, Offset
from jaxcs.offsets.by_sample import drawn_by_person
from jaxcs.stencil.series import Expansion
from jaxcs.support.arrays import by_person


class Estimates(NamedTuple):
    """By trial."""

    theta: np.ndarray
    covariance: np.ndarray
    converged: np.ndarray

    @classmethod
    def of(cls, root: Solved) -> "Estimates":
        return cls(np.asarray(root.theta, float), np.asarray(root.covariance, float), np.equal(root.status, Status.OK))


RIVALS = ("simex", "oracle")
_PLAIN = Expansion(0.0, np.ones(1))
# The variance that is added, in multiples of the offset's own, and how many data sets are made with each.
_ADDED, _REPEATS = np.array([0.0, 0.5, 1.0, 1.5, 2.0]), 50


def _at_times(call: Call, time: np.ndarray) -> Call:
    """The call with no correction, as if the samples had been recorded at these times."""
    return replace(call, inputs=call.inputs.with_data(time, call.inputs.unpacked()[2]), correction=_PLAIN)


def oracle(call: Call, internal: np.ndarray) -> Estimates:
    """The fit on the true internal times, which no real study has."""
    with jax.debug_nans(False):
        return Estimates.of(jax.device_get(_at_times(call, internal).root()))


def simex(call: Call, recorded: np.ndarray, offset: Offset, person: np.ndarray, rng: np.random.Generator) -> Estimates:
    """Simulation and extrapolation (Cook and Stefanski 1994).

    The times lose the mean offset, and each person's gain a normal error with λ times its variance. The mean
    uncorrected fit is taken for a quadratic in λ, and read at λ = -1, where no error is left. That is a weighted sum
    of fits, so a unit's influence is the same sum of its influences, and their squares give the sandwich of Carroll,
    Küchenhoff, Lombard and Stefanski (1996). A trial fails unless most of its fits converge, at each λ.
    """
    mean, sd = offset.numbers(call.series.period) if isinstance(offset, BySample) else offset.moments()[:2]
    if np.isnan(sd).any():
        raise ValueError(f"{offset!r} implies a negative variance, so SIMEX has no error to add.")
    weights = np.array([1, -1, 1]) @ np.linalg.pinv(np.vander(_ADDED, 3))
    theta, influence, converged = np.zeros(()), np.zeros(()), np.array(True)
    for added, weight in zip(_ADDED, weights, strict=True):
        repeats, sums = _REPEATS if added else 1, (np.zeros(()),) * 3
        for _ in range(repeats):
            errors = np.sqrt(added) * sd * drawn_by_person(Normal(0.0, 1.0), len(recorded), person, rng)
            sums = jax.tree.map(np.add, sums, _fit(_at_times(call, recorded - mean + errors)))
        count, share = sums[0], weight / np.maximum(sums[0], 1)
        theta, influence = theta + share[:, None] * sums[1], influence + share[:, None, None] * sums[2]
        converged = converged & (count > repeats / 2)
    units = by_person(np.swapaxes(influence, 0, 1), person).swapaxes(0, 1)
    people = units.shape[1]
    covariance = units.mT @ units * (people / max(people - 1, 1) if call.inputs.people else 1.0)  # as solve inflates it
    return Estimates(theta, covariance, converged)


def _fit(call: Call) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whether each trial converged, then its theta and its samples' influence, which are 0 if it did not."""
    with jax.enable_x64(call.x64), jax.debug_nans(False):
        root = jax.device_get(call.root())
        scores = np.asarray(scores_at(call.target, False, _PLAIN, call.inputs, root.theta), float)
    ok = root.status == Status.OK
    scores, bread = (np.where(ok[:, None, None], one, 0.0) for one in (scores, root.bread))
    return 1.0 * ok, np.where(ok[:, None], root.theta, 0.0), -scores @ bread.mT
