"""How a user's own loss fares at each order of the series, by simulation."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from jaxcs.analyses.rivals import RIVALS, Estimates, oracle, simex
from jaxcs.analyses.solve_call import SPARE_STEPS
from jaxcs.analyses.solving import checked_call
from jaxcs.offsets import Offset
from jaxcs.offsets.base import checked_offset
from jaxcs.offsets.by_sample import drawn_by_person
from jaxcs.solver.minimisers import NEWTON, SolverLike
from jaxcs.solver.solve_inputs import person_codes
from jaxcs.stencil.sample_loss import SampleLoss
from jaxcs.stencil.series import Series
from jaxcs.support.arrays import PyTree
from jaxcs.support.limits import checked_order, number_between, whole_number
from jaxcs.support.moments import as_floats


def simulate_orders(
    loss: SampleLoss,
    truth: PyTree,
    draw: Callable[[PyTree, np.ndarray, np.random.Generator], ArrayLike],
    time: ArrayLike,
    *,
    offset: Offset,
    orders: Iterable[int | None] | None = None,
    trials: int = 200,
    center: bool = False,
    period: float | None = None,
    args: tuple[PyTree, ...] = (),
    solver: SolverLike = "newton",
    max_steps: int | None = None,
    max_gain: float | None = None,
    subject: ArrayLike | None = None,
    equation: bool = False,
    level: float = 0.95,
    seed: int = 0,
    true_offset: Offset | None = None,
    true_error_model: str = "classical",
    rivals: Iterable[str] = (),
) -> pd.DataFrame:
    """Repeat a study with new offsets and noise, and solve each repeat at each order, starting from the truth.

    ``center``, ``period``, ``args``, ``solver``, ``max_gain``, ``subject`` and ``equation`` are as for ``solve``.

    Args:
        loss: ``loss(theta, x, y, *args)``, as for ``solve``.
        truth: The true theta.
        draw: ``draw(truth, time, rng)`` returns one study's y, from the internal times and a NumPy Generator.
        time: The samples' internal times. Their recorded times are these plus an offset for each person.
        offset: The one that is corrected for. It is also drawn from, unless ``true_offset`` is given.
        orders: By default 0, 1, 2 and 4 and, with a period, 6 and the whole series (None).
        trials: How many repeats. Every order sees the same ones.
        max_steps: 20 for Newton by default, since it starts from the truth.
        level: The confidence level of the intervals whose coverage is counted.
        seed: The same seed gives the same repeats.
        true_offset: The one that is drawn from, to see what a wrong ``offset`` costs.
        true_error_model: "classical" or "berkson". Under Berkson error, ``time`` holds the recorded times, and the
            internal ones are these less the offsets. The correction is the classical one still.
        rivals: Any of "simex" and "oracle". They see the same repeats, and have rows after those of the orders. The
            oracle is the uncorrected fit on the true internal times. SIMEX (Cook and Stefanski 1994) takes the mean
            offset off the times, adds a normal error with λ = 0.5, 1, 1.5 and 2 times the offset's variance, 50 times
            each, and reads a quadratic through the mean fits at λ = -1.

    Returns:
        A row for each parameter and order: ``truth``, ``bias``, ``bias_se`` (its Monte Carlo error), ``spread`` (the
        estimates' SD), ``se`` (their median standard error), ``coverage`` and ``converged``. Bias and spread are over
        the trials that converged; one that did not counts as not covering.
    """
    if checked_offset(offset) is None:
        raise ValueError("simulate_orders compares orders of the correction, so it needs an offset.")
    if orders is None:
        orders = (0, 1, 2, 4) if period is None else (0, 1, 2, 4, 6, None)
    rivals = list(dict.fromkeys([rivals] if isinstance(rivals, str) else rivals))
    if unknown := [name for name in rivals if name not in RIVALS]:
        raise ValueError(f"rivals may hold 'simex' and 'oracle', not {unknown[0]!r}.")
    if not (orders := [None if order is None else checked_order(order) for order in orders]) and not rivals:
        raise ValueError("orders must list at least one order.")
    if true_error_model not in ("classical", "berkson"):
        raise ValueError(f"true_error_model must be 'classical' or 'berkson', not {true_error_model!r}.")
    trials, level = whole_number("trials", trials, 2, 10**7), number_between("level", level, 0, 1)
    given, rng = as_floats(time), np.random.default_rng(seed)
    if given.ndim != 1:
        raise ValueError("time must hold one internal time for each sample, as from rng.uniform(0, 24, 200).")
    person = np.arange(len(given)) if subject is None else person_codes(subject, len(given))
    drawn = drawn_by_person(checked_offset(true_offset, period) or offset, trials, person, rng)
    fixed = np.tile(given, (trials, 1))
    internal, recorded = (fixed, fixed + drawn) if true_error_model == "classical" else (fixed - drawn, fixed)
    y = np.array([draw(truth, times.copy(), rng) for times in internal], dtype=float)
    if y.shape != recorded.shape:
        raise ValueError(f"draw must return one y for each of the {len(given)} times, not the shape {y.shape[1:]}.")

    series = Series(offset, None if period is not None and None in orders else 2, center, period, max_gain)
    call = checked_call(loss, truth, recorded, y, args, subject, series, solver, max_steps, equation)
    if max_steps is None and call.solver is NEWTON:
        call = replace(call, max_steps=SPARE_STEPS)
    found = [Estimates.of(root) for root in call.by_order(orders)] if orders else []
    for name in rivals:
        found.append(simex(call, recorded, offset, person, rng) if name == "simex" else oracle(call, internal))
    true = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(call.split.parameters)]).astype(float)
    quantile = special.stdtrit(max(person.max(), 1), 0.5 + level / 2)
    parts = [_summary(estimates, true, quantile).set_axis(call.names) for estimates in found]
    keys = [*("whole" if order is None else order for order in orders), *rivals]
    return pd.concat(parts, keys=keys, names=["order", "parameter"]).swaplevel().loc[call.names]


def _summary(estimates: Estimates, truth: np.ndarray, quantile: float) -> pd.DataFrame:
    theta, covariance, converged = estimates
    errors = pd.DataFrame(theta - truth)[converged]
    se = pd.DataFrame(np.sqrt(np.einsum("gaa->ga", covariance)))[converged]
    return pd.DataFrame(
        {
            "truth": truth,
            "bias": errors.mean(),
            "bias_se": errors.sem(),
            "spread": errors.std(),
            "se": se.median(),
            "coverage": (errors.abs() <= quantile * se).sum() / len(converged),
            "converged": converged.mean(),
        }
    )
