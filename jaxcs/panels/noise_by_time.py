"""The warning of noise that changes with the time of day, and its remedy. The model is in ``unequal_noise.py``."""

from dataclasses import replace

import numpy as np

from jaxcs.inference.unequal_noise import NoiseModel
from jaxcs.model.design import Design
from jaxcs.panels.few_people import Described
from jaxcs.panels.panel_fit import Fitted, PanelFit
from jaxcs.support.messages import warn

_ROUNDS, _LONGEST_STEP = 4, 2.0  # in the log of the variance
_FEWEST_GENES = 10
_FLAT = 0.01  # genes with a larger p-value show the noise. In the others, error in time passes for it.
_MOST_FALSE_CALLS = 0.065  # at 5%


def _step(model: NoiseModel, fitted: Fitted, genes: np.ndarray) -> tuple[np.ndarray, float]:
    assert fitted.evidence is not None and fitted.evidence.noise_score is not None
    return model.step(fitted.evidence.noise_score.mean(axis=0, dtype=float, where=genes[:, None]), genes.sum())


def _model(panel_fit: PanelFit) -> NoiseModel:
    described = Described.of(panel_fit.options, panel_fit.samples)
    return NoiseModel.of(Design.of(described.options.model, described.samples))


def weighed_by_noise(panel_fit: PanelFit) -> PanelFit:
    """The same fit, with each sample's weight divided by its variance, if the options ask for that."""
    options, samples = panel_fit.options, panel_fit.samples
    if not options.noise_by_time:
        return panel_fit
    if Described.of(options, samples).samples.people < len(samples):
        raise ValueError("A test over people allows for any noise already. Leave out noise_by_time (--noise-by-time).")
    weights = samples.weights_or_ones
    for _ in range(_ROUNDS):
        panel_fit = replace(panel_fit, samples=replace(samples, weights=weights))
        fitted = panel_fit.changed(moderate=False).run()
        flat = (p_values := fitted.any_rhythm) > _FLAT
        genes = flat if flat.sum() >= _FEWEST_GENES else np.isfinite(p_values)
        if genes.sum() < _FEWEST_GENES:
            raise ValueError(
                f"noise_by_time reads the noise from the panel, which takes at least {_FEWEST_GENES} genes that vary. "
                "Give weights instead: one over the variance at each sample's time."
            )
        step = _step(_model(panel_fit), fitted, genes)[0]
        weights = weights * np.exp(-step / max(np.abs(step).max() / _LONGEST_STEP, 1.0))
        weights = weights / weights.mean()
    return replace(panel_fit, samples=replace(samples, weights=weights))


def advise_on_noise(panel_fit: PanelFit, fitted: Fitted) -> None:
    if fitted.evidence is None or fitted.evidence.over_people or panel_fit.options.noise_by_time:
        return
    if (flat := fitted.any_rhythm > _FLAT).sum() < _FEWEST_GENES:
        return
    step, p_value = _step(model := _model(panel_fit), fitted, flat)
    if p_value < 1e-4 and (called := model.false_calls(step, 0.05)) > _MOST_FALSE_CALLS:
        worst = panel_fit.samples.time[step.argmax()] % panel_fit.options.period
        warn(
            f"The noise changes with the time of day, and is largest near {worst:.3g}. With these times, about "
            f"{called:.0%} of flat genes get p < 0.05. Give noise_by_time=True (--noise-by-time), which weighs the "
            "samples by their noise."
        )
