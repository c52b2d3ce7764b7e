"""Fit a rhythm to every gene of a panel."""

from collections.abc import Sequence
from typing import Literal, cast

import numpy as np

from jaxcs.analyses.clocks import clocks_for, is_to_be_estimated
from jaxcs.analyses.result import Result
from jaxcs.curves import Curve, as_curve
from jaxcs.inputs.panel import Matrix, as_panel
from jaxcs.inputs.samples import Covariates, PerSample, gather
from jaxcs.inputs.weights import read_weights
from jaxcs.losses import LossLike, as_loss
from jaxcs.offsets import Offset
from jaxcs.panels.advice import advise
from jaxcs.panels.curve_fits import advise_on_curve, check_curve, with_curve
from jaxcs.panels.findings import advise_on_fits
from jaxcs.panels.noise_by_time import weighed_by_noise
from jaxcs.panels.options import Options
from jaxcs.panels.panel_fit import PanelFit
from jaxcs.panels.screening import screen_depth, screen_fit
from jaxcs.solver.minimisers import SolverLike, as_solver
from jaxcs.support.clock import strictest
from jaxcs.support.messages import noting


def fit(
    expression: Matrix,
    time: PerSample,
    *,
    offset: Offset | Literal["estimate"] | None,
    order: int | None = None,
    error_model: str = "auto",
    period: float | Sequence[float] = 24,
    harmonics: int = 1,
    loss: LossLike = "squared",
    subject: PerSample | None = None,
    covariates: Covariates | None = None,
    size_factors: PerSample | None = None,
    known_offsets: PerSample | None = None,
    solver: SolverLike = "newton",
    level: float = 0.95,
    dtype: str = "float64",
    max_gain: float | None = None,
    weights: PerSample | Matrix | None = None,
    moderate: bool = False,
    noise_by_time: bool = False,
    rhythm_by: str | None = None,
    curve: Curve | str | None = None,
) -> Result:
    """Estimate each gene's rhythm on internal time, from recorded times and the offsets' distribution.

    Arguments with one value a sample are matched by label if they are a Series, and otherwise by
    position. With AnnData they may name a column of ``obs``.

    Args:
        expression: Genes × samples: a DataFrame, an array (memory-mapped too), a SciPy sparse matrix or
            a Dask array; or AnnData, which is samples × genes. NaN is a missing value.
        time: Each sample's recorded time: numbers in the unit of ``period``, clock times or dates.
        offset: The distribution of recorded time less internal time. None is the uncorrected fit, and
            "estimate" reads the distribution from the panel, as ``estimate_offsets`` does, with a spread that may
            change with the terms of ``rhythm_by``.
        order: Sum terms 0..order of the series. None is the whole series.
        error_model: "classical", or "berkson" if a schedule fixed the recorded times. "auto" takes Berkson
            where those times rule the classical model out.
        period: Of the rhythm; or several, which are fitted together. The table is then of the first.
        harmonics: How many multiples of each period's frequency make up the curve.
        loss: A name from ``jaxcs.losses``, a ``Loss``, or a function ``(y, eta) -> scalar``.
        subject: Each sample's person, so that each person has a baseline and counts once in tests and intervals.
        covariates: A DataFrame of numeric and categorical columns, one row a sample.
        size_factors: For a log link: one number a sample, "total" or "median_ratio".
        known_offsets: Each sample's own offset, NaN where it is unknown.
        solver: "newton", or an optax optimiser.
        level: Of the intervals.
        dtype: "float64" or "float32", whatever JAX's own setting is.
        max_gain: Where the whole series stops; 20 by default, and less for an Empirical of few people.
        weights: Each sample's weight, or genes × samples of them: precisions, or binomial trials. They
            multiply the loss, so only their ratios matter. 0 leaves a value out.
        moderate: Share variances between genes in the test, which finds more rhythms in a small study.
        noise_by_time: Estimate from the panel how the noise changes with the time of day, and weigh samples by it.
        rhythm_by: A formula over the covariates, such as "age + sex" or "genotype * tissue". Each of its columns gets
            waves of its own. The result's ``test``, ``at`` and ``contrast`` then tell how the rhythm changes.
        curve: A ``Curve`` to fit in the place of the cosinor, or the name of one in ``jaxcs.curves``. The table is
            then read from its first ``period``, and the test of rhythm is still that of the cosinor's ``harmonics``.
    """
    minimiser, estimating = as_solver(solver, np.zeros(3)), is_to_be_estimated(offset)
    given = None if estimating else cast(Offset | None, offset)
    options = Options.of(
        period,
        offset=given,
        order=order,
        error_model=error_model,
        harmonics=harmonics,
        loss=as_loss(loss),
        solver=minimiser,
        level=level,
        dtype=dtype,
        max_gain=max_gain,
        moderate=moderate,
        noise_by_time=noise_by_time,
    )
    options = with_curve(options, as_curve(curve), rhythm_by)
    with noting() as notes:
        by_sample, panel = read_weights(weights, as_panel(expression), expression)
        period = strictest(options.periods)
        samples = gather(panel, period, time, subject, covariates, known_offsets, by_sample, rhythm_by=rhythm_by)
        panel_fit = PanelFit.of(options, panel, samples, size_factors)
        clocks = clocks_for(panel_fit, subject, size_factors) if estimating else None
        if clocks:
            panel_fit = panel_fit.changed(offset=clocks._for_terms)
        check_curve(panel_fit)
        panel_fit = weighed_by_noise(panel_fit)
        fitted = panel_fit.run()
        advise(panel_fit.options, panel_fit.samples)
        advise_on_fits(panel_fit, fitted)
        advise_on_curve(panel_fit, fitted)
        fitted = fitted._replace(evidence=None)  # makes room for the table
        if size_factors is None:
            screen_depth(panel_fit)
        screen_fit(panel_fit, fitted)
    return Result(panel_fit, fitted, notes, clocks)
