"""A plan's power: from the noncentral F where that holds, and otherwise from seeded trials.

Trials serve up to 60 effective units that are samples or share a schedule, and up to 120 that do not, if the plan has
at most 500 units.

Where sums are drawn, units come first, so a larger study holds the trials of a smaller one, and power rises smoothly.
"""

from dataclasses import replace

import numpy as np

from jaxcs.core.linalg import invert
from jaxcs.core.people import Draws
from jaxcs.inference.features import TURN
from jaxcs.inference.no_rhythm import hotelling
from jaxcs.inference.sandwich import variance_inflation
from jaxcs.inputs.panel import as_panel
from jaxcs.inputs.samples import Samples
from jaxcs.offsets.by_sample import Mixture
from jaxcs.offsets.families import Normal, skew_normal_like
from jaxcs.panels.panel_fit import PanelFit
from jaxcs.panels.plan import PlannedStudy

_TRIALS, _VALUES_AT_ONCE = 10_000, 2**23
# With more effective units, the noncentral F is about as close to the truth as the trials are.
_MOST_ALIKE, _MOST_UNLIKE = 60, 120
_MOST_DRAWN = 500  # units, of which each takes about 1 MB


def power_of(plan: PlannedStudy, amplitudes: np.ndarray, copies: int) -> np.ndarray:
    """The chance of a p-value under alpha, for each amplitude."""
    units = round(float(plan.small_sample(copies).effective_units)) if plan.units * copies <= _MOST_DRAWN else np.inf
    alike = not plan.of_people or np.allclose(plan.grams, plan.grams[..., :1], rtol=0, atol=1e-9 * plan.grams.max())
    alike = alike and ((sd := plan.options.sd_by_sample) is None or Draws.of(plan.unit, sd) is None)
    if not alike and units <= _MOST_UNLIKE:
        return _from_fits(plan, amplitudes, copies)
    if alike and units <= _MOST_ALIKE and abs(plan.gain) < 1 - 1e-12:
        return _from_sums(plan, amplitudes, copies)
    return plan.noncentral_power(amplitudes, copies)


def _recorded_peaks(plan: PlannedStudy, copies: int, samples: np.ndarray) -> np.ndarray:
    """The angle at which these samples of each copy peak on recorded time, as samples × trials."""
    unit = (plan.unit[samples] + plan.units * np.arange(copies)[:, None]).ravel()
    offset, shape, scale = plan.options.offset, (plan.units * copies, _TRIALS), np.ones(len(plan.time))
    if isinstance(offset, Mixture):
        offset, scale = Normal(0.0, 1.0), np.asarray(offset.sd)
    try:
        offsets = np.zeros(shape) if offset is None else offset.sample(shape, seed=1)
    except ValueError:  # it is given by κ alone
        assert offset is not None
        offsets = skew_normal_like(offset).sample(shape, seed=1)
    return (
        np.resize(plan.peaks, _TRIALS)
        + np.tile(scale[samples], copies)[:, None] * offsets[unit] * TURN / plan.options.period
    )


def _from_sums(plan: PlannedStudy, amplitudes: np.ndarray, copies: int) -> np.ndarray:
    """The F test and Hotelling's need only each unit's sums of basis × value. Drawing those compiles nothing."""
    grams, inverse, waves = np.tile(plan.grams.T, (copies, 1, 1)), plan.inverse / copies, plan.options.waves
    units, rows = plan.small_sample(copies), waves.rows
    sizes, directions = np.linalg.eigh(grams)
    noise = np.random.default_rng(0).standard_normal((len(grams), len(inverse), _TRIALS))
    noise = directions * np.sqrt(sizes.clip(0))[:, None] @ noise
    peaks = _recorded_peaks(plan, copies, np.unique(plan.unit, return_index=True)[1])
    signal, powers = grams[:, :, rows] @ waves.basis(peaks).mT, []
    for amplitude in amplitudes:
        sums = amplitude * signal + noise
        theta = inverse @ sums.sum(axis=0)
        if plan.of_people:
            influence = inverse[rows] @ (sums - grams @ theta)
            inflation = np.tile(variance_inflation(units.leverage), copies)
            covariance = np.einsum("u,uat,ubt->tab", inflation, influence, influence)
            statistic, _ = hotelling(_squared_distance(theta[rows], covariance), waves.count, units.df)
        else:
            residual = (sums[:, 0] ** 2 / grams[:, 0, :1]).sum(axis=0) - (theta * sums.sum(axis=0)).sum(axis=0)
            statistic = _squared_distance(theta[rows], inverse[rows, rows]) / waves.count / (residual / plan.df(copies))
        powers.append((statistic > plan.critical(copies)).mean())
    return np.array(powers)


def _squared_distance(estimates: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Each trial's θ' V⁻¹ θ. Trials come last in the estimates, and first in the covariance if it differs by trial."""
    return np.einsum("a...,...ab,b...->...", estimates, invert(covariance)[0], estimates)


def _from_fits(plan: PlannedStudy, amplitudes: np.ndarray, copies: int) -> np.ndarray:
    """Fit simulated studies. If people have schedules of their own, the test depends on how the fit weighs them."""
    time, person = np.tile(plan.time, copies), (plan.unit + plan.units * np.arange(copies)[:, None]).ravel()
    rng, options, people = np.random.default_rng(0), replace(plan.options, offset=None), person.max() + 1
    # A person's samples that have one SD peak alike, so one of them stands for all.
    sd = plan.options.sd_by_sample
    kinds = [plan.unit, 0 * plan.unit if sd is None else sd]
    _, first, kind = np.unique(kinds, axis=1, return_index=True, return_inverse=True)
    baselines, peaks = rng.normal(0, plan.noise.baseline, (people, _TRIALS)), _recorded_peaks(plan, copies, first)
    draw = (kind.ravel() + len(first) * np.arange(copies)[:, None]).ravel()
    samples, found = Samples.plain(time, person), np.zeros(len(amplitudes))
    for trials in np.array_split(np.arange(_TRIALS), -(-_TRIALS * len(time) // _VALUES_AT_ONCE)):
        signal = np.cos(options.model.angles(time) - peaks[:, trials][draw].T)
        noise = rng.normal(0, plan.noise.within, signal.shape) + baselines[:, trials][person].T
        for at, amplitude in enumerate(amplitudes):
            fitted = PanelFit.of(options, as_panel(amplitude * signal + noise), samples, None).run()
            found[at] += (fitted.columns["p_value"] < plan.alpha).sum()
    return found / _TRIALS
