"""Which of the samples that have no time can be read."""

from dataclasses import replace

import numpy as np

from jaxcs.clocks.survey import blank_samples, survey
from jaxcs.inputs.panel import Panel
from jaxcs.inputs.samples import PerSample, Samples
from jaxcs.inputs.size_factors import log_size_factors


def with_untimed(panel: Panel, samples: Samples, columns: np.ndarray, size_factors: PerSample | None) -> Samples:
    """The timed samples, and then those of these columns that have values, a size factor and known covariates."""
    if not len(columns) or samples.untimed is None or (everyone := samples.untimed.everyone) is None:
        return samples
    wanted, count = np.append(samples.columns, np.intersect1d(columns, everyone.columns)), len(samples)
    everyone = everyone.subset(np.searchsorted(everyone.columns, wanted))
    readable = ~blank_samples(survey(panel, replace(everyone, time=np.zeros(len(everyone)))))
    readable &= _within_reach(everyone.covariates.to_numpy(), count)
    everyone = everyone.subset(readable | (np.arange(len(everyone)) < count))
    try:
        depth = everyone.log_depth if size_factors is None else log_size_factors(size_factors, panel, everyone.columns)
    except ValueError:
        return samples
    return replace(everyone, log_depth=depth)


def _within_reach(covariates: np.ndarray, timed: int) -> np.ndarray:
    """A level that no timed sample has would add an unknown amount to every gene."""
    rows = np.column_stack([np.ones(len(covariates)), covariates - covariates.mean(axis=0)])
    rows = rows / np.abs(rows).max(axis=0).clip(1e-300)
    return np.abs(rows - rows @ np.linalg.pinv(rows[:timed], 1e-9) @ rows[:timed]).max(axis=1) < 1e-6
