"""The warnings that follow ``solve``. None can be given under jit or vmap."""

import numpy as np

from jaxcs.analyses.solve_call import Call
from jaxcs.core.status import Status
from jaxcs.inputs.samples import Samples
from jaxcs.kernels.roots import Solved, scores_at
from jaxcs.losses import squared
from jaxcs.panels.advice import answers_disagree
from jaxcs.panels.error_model import rules_out_classical
from jaxcs.panels.findings import advise_on_scale
from jaxcs.panels.options import Options
from jaxcs.solver.minimisers import NEWTON
from jaxcs.stencil.quadrature import Quadrature
from jaxcs.support.messages import warn

_IF_SCHEDULED = (
    "write the loss as minus a log likelihood, with the noise's scale as a parameter, and give "
    "error_model='integrated'."
)


def advise_on_solution(call: Call, root: Solved) -> None:
    if isinstance(call.correction, Quadrature):
        _advise_on_likelihood(call, root)
    elif call.series.offset is not None and call.series.order != 0:
        _advise_on_times(call)
        _advise_on_remainder(call, root)


def _fitted(call: Call, root: Solved) -> tuple[np.ndarray, list[np.ndarray]]:
    """Which genes converged; then their theta, bread and covariance, each with two axes after that of the genes."""
    fitted, parts = np.ravel(root.status) == Status.OK, (root.theta, root.bread, root.covariance)
    return fitted, [np.reshape(part, (len(fitted), len(call.names), -1))[fitted] for part in parts]


def _advise_on_likelihood(call: Call, root: Solved) -> None:
    _, (_, bread, covariance) = _fitted(call, root)
    units = len(call.inputs.people.labels) if call.inputs.people else call.inputs.shape[-1]
    ratios = np.abs(np.linalg.eigvals(np.linalg.solve(bread, covariance))).clip(1e-300)
    advise_on_scale(np.exp(np.log(ratios).mean(axis=1)), np.full(len(ratios), units - len(call.names)))


def _advise_on_times(call: Call) -> None:
    """The checks of ``fit``, on the first gene's times. Without a period, a schedule's length serves for one."""
    time, people = np.atleast_2d(np.asarray(call.inputs.unpacked()[1], float))[0], call.inputs.people
    present = np.isfinite(time)
    if len(distinct := np.unique(time[present])) < 2:
        return
    samples = Samples.plain(time[present], (people.of_sample if people else np.arange(len(time)))[present])
    period = float(call.series.period or np.ptp(distinct) + np.diff(distinct).min())
    try:
        options = Options(call.series.offset, None, "classical", period, 1, squared(), NEWTON, 0.95, "float64", None)
    except ValueError:
        return  # an offset in hours refuses a length that looks like a period in another unit
    if rules_out_classical(options, samples):
        warn(
            "The times follow a schedule, which rules out the classical error that the corrected score assumes. Unless "
            f"they cover whole cycles evenly, the estimates are biased and intervals miss. So {_IF_SCHEDULED}"
        )
    elif call.series.period is not None and answers_disagree(options, samples):
        warn(
            "The sampling times, or each person's, are so uneven that the classical and Berkson corrections disagree. "
            f"If a protocol or clinic hours fixed the times, {_IF_SCHEDULED}"
        )


def _advise_on_remainder(call: Call, root: Solved) -> None:
    """One Newton step with what the sum leaves out shows whether that matters."""
    series, (fitted, (theta, bread, covariance)) = call.series, _fitted(call, root)
    if series.order == 1 or not fitted.any():
        return
    try:
        remainder = series.past_the_cap() if series.order is None else series.next_terms()
    except ValueError:
        return  # this offset has no further terms that can be computed
    if remainder is None:
        return
    score = np.reshape(scores_at(call.target, True, remainder, call.inputs, root.theta), (len(fitted), -1))[fitted]
    change = -np.einsum("gab,gb->ga", bread, score)
    with np.errstate(all="ignore"):
        in_errors = np.nan_to_num(np.abs(change) / np.sqrt(np.einsum("gaa->ga", covariance)))
    # In a very large study any change is many standard errors, so it must also be 2% of the parameter.
    in_errors = np.where(np.abs(change) > 0.02 * np.abs(theta[..., 0]), in_errors, 0.0)
    if (moved := in_errors.max(axis=1) > 0.5).mean() < 0.1:
        return
    gene, at = np.unravel_index(in_errors.argmax(), in_errors.shape)
    where = f" in {moved.sum():,} of {len(moved):,} genes" if len(fitted) > 1 else ""
    effect = (
        f"would move {call.names[at]} from {theta[gene, at, 0]:.4g} by about {change[gene, at]:+.2g}, which is over "
        "half a standard error."
    )
    if series.order is None:
        warn(
            f"The whole series stops where its gain reaches the cap, and that matters{where}: the quicker waves "
            f"{effect} Raise max_gain. If the fit then fails, the curve is sharper than this offset lets one see."
        )
    else:
        warn(
            f"The series has not settled at order {series.order}{where}: its next two terms {effect} See whether the "
            "terms fall or grow with solution.convergence(). Then raise the order, use center=True, or sum the whole "
            "series with order=None and period=."
        )
