"""The noise of a pilot study's typical gene."""

from dataclasses import replace

import numpy as np
from scipy import special

from jaxcs.analyses.result import Result
from jaxcs.panels.panel_fit import PanelFit
from jaxcs.panels.plan import Noise
from jaxcs.support.arrays import spread_over
from jaxcs.support.messages import warn

_MOST_GENES, _NOTABLE_SHARE = 2000, 0.2


def pilot_noise(pilot: Result) -> Noise:
    """Of the median gene, on the link's scale. Baselines are what a fit without people leaves beyond one with."""
    if not (rows := np.flatnonzero(pilot.table["status"] == "ok")).size:
        raise ValueError("No gene of the pilot has a fit, so it shows no noise.")
    panel_fit = pilot._panel_fit.subset(spread_over(rows, _MOST_GENES)).changed(moderate=False)
    within, of_time = _median_variance(panel_fit)
    total = within
    if panel_fit.samples.people < len(panel_fit.samples):
        total, _ = _median_variance(replace(panel_fit, samples=replace(panel_fit.samples, subject=None)).changed())
    if of_time > _NOTABLE_SHARE:
        warn(
            "The pilot's rhythms are so strong that error in time should make up much of their scatter. Its noise is "
            "what remains, and may be off by a factor of two. Add genes with weaker rhythms, or give noise_sd."
        )
    return Noise(float(np.sqrt(within)), float(np.sqrt(max(total - within, 0.0))))


def _median_variance(panel_fit: PanelFit) -> tuple[float, float]:
    """Less what the pilot's own error in time added, which is the variance that it took from the rhythm.

    Then the share that this was.
    """
    _, evidence, columns, *_ = panel_fit.run()
    assert evidence is not None
    # An estimate's median is below the variance that it estimates.
    variance = evidence.noise * evidence.noise_df / special.chdtri(evidence.noise_df, 0.5)
    kept = abs(panel_fit.options.averaging(1)[1]) if panel_fit.options.corrects else 1.0
    rhythm = np.maximum(columns["amplitude"] ** 2 - 2 * columns["amplitude_se"] ** 2, 0.0) / 2
    of_time = rhythm * (1 - kept**2) * panel_fit.samples.unknown.mean()
    left = float(np.nanmedian(np.maximum(variance - of_time, variance / 10)))
    return left, 1 - left / max(float(np.nanmedian(variance)), 1e-300)
