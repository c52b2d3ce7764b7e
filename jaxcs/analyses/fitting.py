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

    An argument with one value a sample is matched by label if it is a Series or an xarray, and otherwise by position.
    With AnnData it may name a column of ``obs``. A gene that cannot be fitted gets a status, and raises no error. The
    fit changes none of JAX's settings, and sets aside a mesh or strict promotion while it computes.

    Args:
        expression: Genes × samples, as a DataFrame of pandas, polars, Arrow or Dask, an xarray, an array (memory-mapped
            too), a SciPy sparse matrix or a Dask array. A frame with no index may have the genes' names in its first
            column. AnnData, also backed or lazy, stays samples × genes. NaN and masked values are missing.
        time: Each sample's recorded time: numbers in the unit of ``period``, or clock times, dates or Timedeltas, which
            become hours. xarray turns times that have a zone into UTC, so give those as a Series.
        offset: The distribution of recorded time less internal time, from ``jaxcs.offsets``. None corrects nothing.
            "estimate" reads the distribution from the panel, as ``estimate_offsets`` does, with a spread that may
            change with the terms of ``rhythm_by``. Tests stay on recorded time then, so they hold their level however
            genes are correlated.
        order: The last term of the series to sum, up to 30. None is the whole series.
        error_model: "classical", or "berkson" if a schedule or clinic hours fixed the recorded times. "auto" takes
            Berkson where those times rule the classical model out, unless ``order`` is given or the loss states neither
            a link nor a likelihood. A classical fit warns if the two models would differ by over 15% of the amplitude.
            "auto" also warns when it takes Berkson, or when the doubt could bring the 95% intervals of clear rhythms
            under 90% coverage; an explicit choice silences those two.
        period: The rhythm's period; or up to six, which are fitted together. The table is then of the first. With an
            offset, a loss other than squared takes at most three unrelated periods, and two make it about ten times
            slower. A period that divides a longer one costs only what a harmonic does.
        harmonics: How many multiples of each period's frequency make up the curve, up to 12.
        loss: A name from ``jaxcs.losses``, a ``Loss``, or a function ``(y, eta) -> scalar``.
        subject: Each sample's person, so that each person has a baseline and counts once in tests and intervals.
        covariates: A DataFrame or dict of numeric and categorical columns, with one row a sample. They are taken as
            free of error, so give no sine or cosine of time.
        size_factors: Each sample's depth, for a loss with a log link: one number a sample, "total" or "median_ratio".
        known_offsets: Each sample's own offset, or NaN where it is unknown. Numbers are in the unit of time, so for a
            period of 24, 23.5 and -0.5 are the same. The test puts the other samples at the mean of ``offset``, so
            moving the origin of all offsets moves the peaks and nothing else.
        solver: "newton", or an optax optimiser.
        level: The confidence level of the intervals.
        dtype: "float64" or "float32", whatever JAX's own setting is. If a person has several samples, the fit is in
            float64, which their baselines need. A gene is ``constant`` if it varies by no more than the rounding of the
            array's own type, so do not widen float32 values yourself.
        max_gain: The whole series stops before the first wave whose gain passes this. It is 20 by default, and less for
            an ``Empirical`` of few people.
        weights: Precisions or binomial trials: one a sample, a matrix like ``expression``, or the name of a layer of
            AnnData. A matrix is matched by label if both have labels. Weights multiply the loss, so only their ratios
            matter, and 0 leaves a value out. Estimates of dispersions, scales, size factors and offsets do not weigh
            the values. The test allows for overdispersion, so a sample of many trials counts for less than its weight.
        moderate: Share variances between genes in the test, which finds more rhythms in a small study. It takes at
            least 10 genes.
        noise_by_time: Estimate how the noise changes with the time of day, and weigh samples by it. It takes at least
            10 genes, assumes that they share one pattern, and fits the panel five times. A test over people allows for
            any noise already, and refuses it.
        rhythm_by: A formula over the covariates, such as "age + sex". Each of its columns gets a main effect and waves
            of its own, and the result's ``test``, ``at`` and ``contrast`` tell how the rhythm changes. See below.
        curve: A ``Curve`` to fit in the place of the cosinor, or the name of one in ``jaxcs.curves``. The table is then
            read from its first ``period``, and the test of rhythm is still that of the cosinor's ``harmonics``.

    Returns:
        A ``Result``, whose ``table`` has one row a gene.

    Formulas:
        ``a * b`` and ``a:b`` both give two terms and their interaction. ``C(dose)`` makes a number a factor. ``bs(age,
        df=3)``, ``cr(age, df=4)`` and ``poly(age, 2)`` are a B-spline, a natural spline and a polynomial. ``I(age >=
        60)`` and ``I(weight / height**2)`` do arithmetic. The other functions are ``log``, ``log2``, ``log10``,
        ``log1p``, ``exp``, ``sqrt``, ``abs``, ``center`` and ``scale``; a formula is data, and can call nothing else.
        Put a name that has spaces or signs between backticks.

        A formula may make up to 60 columns. A term that the design cannot tell from the others is refused by name. A
        warning names a term that rests on noisier samples, or in which one level's times cover under a third of the
        period.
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
    with noting() as notes:
        by_sample, panel = read_weights(weights, as_panel(expression), expression)
        period = strictest(options.periods)
        samples = gather(panel, period, time, subject, covariates, known_offsets, by_sample, rhythm_by=rhythm_by)
        options = with_curve(options.precise_enough_for(samples), as_curve(curve), rhythm_by)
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
