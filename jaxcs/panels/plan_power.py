"""A plan's power: from the noncentral F where that holds, and otherwise from seeded trials.

Where sums are drawn, units come first, so a larger study holds the trials of a smaller one, and power rises smoothly.
"""

from dataclasses import replace

import numpy as np

from jaxcs.inference.features import TURN
from jaxcs.inputs.panel import as_panel
from jaxcs.inputs.samples import Samples
from jaxcs.offsets.families import skew_normal_like
from jaxcs.panels.panel_fit import PanelFit
from jaxcs.panels.plan import Plan

_TRIALS, _VALUES_AT_ONCE = 10_000, 2**23
# With more effective units, the noncentral F is about as close to the truth as the trials are.
_MOST_ALIKE, _MOST_UNLIKE = 60, 120
_MOST_DRAWN = 500  # units, of which each takes about 1 MB


def power_of(plan: Plan, amplitudes: np.ndarray, copies: int) -> np.ndarray:
    units = round(plan.effective_units * copies) if len(plan.grams) * copies <= _MOST_DRAWN else np.inf
    alike = not plan.of_people or np.allclose(plan.grams, plan.grams[0], rtol=0, atol=1e-9 * plan.grams.max())
    if not alike and units <= _MOST_UNLIKE:
        return _from_fits(plan, amplitudes, copies)
    if alike and units <= _MOST_ALIKE and abs(plan.kept[1]) < 1 - 1e-12:
        return _from_sums(plan, amplitudes, copies)
    return plan.noncentral_power(amplitudes, copies)


def _recorded_peaks(plan: Plan, units: int) -> np.ndarray:
    """Units × trials."""
    offset, shape = plan.options.offset, (units, _TRIALS)
    try:
        offsets = np.zeros(shape) if offset is None else offset.sample(shape, seed=1)
    except ValueError:  # it is given by κ alone
        assert offset is not None
        offsets = skew_normal_like(offset).sample(shape, seed=1)
    return np.resize(plan.peaks, _TRIALS) + offsets * TURN / plan.options.period


def _from_sums(plan: Plan, amplitudes: np.ndarray, copies: int) -> np.ndarray:
    """The F test and Hotelling's need only each unit's sums of basis × value. Drawing those compiles nothing."""
    grams, inverse, df = np.tile(plan.grams, (copies, 1, 1)), plan.inverse / copies, plan.df(copies)
    sizes, directions = np.linalg.eigh(grams)
    noise = np.random.default_rng(0).standard_normal((len(grams), 3, _TRIALS))
    noise, peaks = directions * np.sqrt(sizes.clip(0))[:, None] @ noise, _recorded_peaks(plan, len(grams))
    signal, powers = grams[:, :, 1:] @ np.stack([np.sin(peaks), np.cos(peaks)], axis=1), []
    for amplitude in amplitudes:
        sums = amplitude * signal + noise
        theta = inverse @ sums.sum(axis=0)
        if plan.of_people:
            influence = inverse[1:] @ (sums - grams @ theta)
            covariance = np.einsum("uat,ubt->tab", influence, influence) * len(grams) / df
        else:
            left = (sums[:, 0] ** 2 / grams[:, 0, :1]).sum(axis=0) - (theta * sums.sum(axis=0)).sum(axis=0)
            covariance = inverse[1:, 1:] * left[:, None, None] / df
        statistic = np.einsum("at,tab,bt->t", theta[1:], np.linalg.inv(covariance), theta[1:]) / 2
        powers.append((statistic > plan.critical(copies)).mean())
    return np.array(powers)


def _from_fits(plan: Plan, amplitudes: np.ndarray, copies: int) -> np.ndarray:
    """For people with schedules of their own, whose test depends on how the fit weighs them."""
    time, person = np.tile(plan.time, copies), (plan.unit + len(plan.grams) * np.arange(copies)[:, None]).ravel()
    rng, options, people = np.random.default_rng(0), replace(plan.options, offset=None), person.max() + 1
    baselines, peaks = rng.normal(0, plan.noise.baseline, (people, _TRIALS)), _recorded_peaks(plan, people)
    samples, found = Samples.plain(time, person), np.zeros(len(amplitudes))
    for trials in np.array_split(np.arange(_TRIALS), -(-_TRIALS * len(time) // _VALUES_AT_ONCE)):
        signal = np.cos(options.model.angles(time) - peaks[:, trials][person].T)
        noise = rng.normal(0, plan.noise.within, signal.shape) + baselines[:, trials][person].T
        for at, amplitude in enumerate(amplitudes):
            fitted = PanelFit.of(options, as_panel(amplitude * signal + noise), samples, None).run()
            found[at] += (fitted.columns["p_value"] < plan.alpha).sum()
    return found / _TRIALS
