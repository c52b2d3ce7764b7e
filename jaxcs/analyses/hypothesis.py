"""Whether Wald's test is valid for a hypothesis. At the null, theta must be about normal and derive about linear.

Both fail for an amplitude of 0. A peak is then not identified (Davies 1977), and the length of two coefficients has
a corner. Either way one degree of freedom is counted where there are two, and three times too many genes are called.
That is a fault of the hypothesis and not of a gene. So a few genes are moved to the null, and most must pass there.
"""

import jax
import numpy as np

from jaxcs.analyses.derived import Derived
from jaxcs.analyses.solve_call import Call
from jaxcs.analyses.solve_errors import by_gene, of_genes, uncorrected
from jaxcs.core.status import Status
from jaxcs.kernels.root_units import plain_slopes
from jaxcs.kernels.roots import Solved
from jaxcs.support.arrays import spread_over
from jaxcs.support.messages import listing

_GENES, _STEPS, _HALVINGS = 16, 60, 12
_NEARBY = 1e-3  # of the way from the null to the estimate
_LOST = 1e-4  # what is left of the slope along a direction of theta that no longer matters
_REMEDY = (
    "Wald's test would give wrong p-values. To test for a rhythm, fit a model that is linear in its sine and cosine "
    "coefficients and test those, or use fit. With no rhythm, the shape of a curve does not matter."
)


def check_regular(call: Call, root: Solved, derived: Derived) -> None:
    """``root`` is ``by_gene``."""
    if not len(rows := spread_over(np.flatnonzero(root.status == Status.OK), _GENES)):
        return
    rows = np.resize(rows, min(len(root.status), _GENES))  # one shape, however many genes failed
    theta, errors = np.asarray(root.theta[rows], float), np.sqrt(np.einsum("gaa->ga", root.covariance[rows]))
    errors = np.where(errors > 0, errors, 1.0)
    values, gradients = derived(theta)
    sizes = np.linalg.norm(gradients * errors[:, None], axis=-1)
    sizes = np.where(sizes > 1e-12 * sizes.max(axis=1, keepdims=True), sizes, np.inf)
    null = _nearest_null(derived, theta, errors, sizes)

    before, beyond = (derived(null + side * _NEARBY * (theta - null))[0] for side in (1, -1))
    distance = np.abs(values) / sizes
    stuck = (distance > 0.01 * distance.max(axis=1, keepdims=True).clip(1)) & ~(before * beyond < 0)
    if stuck.any(axis=1).mean() > 0.5:
        raise ValueError(
            f"derive does not pass smoothly through 0 in {listing(np.array(derived.names)[stuck.any(axis=0)])}. It "
            f"stops there, as an amplitude or a square does, or no theta makes all of its outputs 0. {_REMEDY}"
        )
    lost, directions = _lost_directions(call, rows, theta, np.where(stuck.any(axis=1)[:, None], theta, null))
    if lost.mean() > 0.5:
        moves = np.abs(directions[lost][0]) / errors[lost][0]
        raise ValueError(
            f"Where derive is 0, the loss does not identify {listing(np.array(call.names)[moves > 0.3 * moves.max()])}"
            f", as it does not a peak whose amplitude is 0. {_REMEDY}"
        )


def _nearest_null(derived: Derived, theta: np.ndarray, errors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """By the steps of Gauss and Newton, which are halved until they help. Parameters and outputs are in their SEs."""

    def at(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, gradients = derived(theta)
        slopes = np.nan_to_num(gradients * errors[:, None] / sizes[..., None], posinf=0.0, neginf=0.0)
        return values / sizes, slopes, np.linalg.norm(values / sizes, axis=1)

    enough, going = 1e-9 * at(theta)[2], np.ones(len(theta), bool)
    for _ in range(_STEPS):
        values, slopes, distance = at(theta)
        if not (going := going & (distance > enough)).any():
            break
        step, waiting = -errors * np.vecdot(np.linalg.pinv(slopes, rtol=1e-7), values[:, None]), going
        for halvings in range(_HALVINGS):
            helps = waiting & (at(trial := theta + step / 2**halvings)[2] < distance)
            theta, waiting = np.where(helps[:, None], trial, theta), waiting & ~helps
            if not waiting.any():
                break
        going = going & ~waiting
    return theta


def _lost_directions(
    call: Call, rows: np.ndarray, theta: np.ndarray, null: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whether some direction of theta moves no sample's loss at the null, and the direction that moves them least.

    An equation need be the gradient of nothing. So there, a direction that moves no sample's equation is lost too.
    """
    plain, lost, directions = uncorrected(call), np.zeros(len(rows), bool), np.zeros_like(theta)
    with jax.enable_x64(call.x64), jax.debug_nans(False):
        both = [by_gene(call, plain_slopes(call.target, plain, *of_genes(call, rows, at))) for at in (theta, null)]
    for fitted, there in list(zip(*both, strict=True))[: 1 + call.target.equation]:
        usable = np.isfinite(fitted).all(axis=(1, 2)) & np.isfinite(there).all(axis=(1, 2))
        fitted, there = (np.where(usable[:, None, None], one, 0.0).astype(float) for one in (fitted, there))
        scale = np.linalg.norm(fitted, axis=-1, keepdims=True).clip(1e-300)
        left, sizes, _ = np.linalg.svd(fitted / scale, full_matrices=False)
        whitening = left.mT / sizes.clip(1e-12)[..., None] / scale.mT
        usable &= sizes[:, -1] > 1e-12  # values that lie on the curve have no scores to compare with
        left, sizes, _ = np.linalg.svd(np.where(usable[:, None, None], whitening @ there, 0.0), full_matrices=False)
        new = usable & (sizes[:, -1] <= _LOST * sizes[:, 0].clip(max=1.0))
        lost, directions = lost | new, np.where(new[:, None], np.vecdot(whitening.mT, left[:, None, :, -1]), directions)
    return lost, directions
