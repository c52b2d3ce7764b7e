"""With too few people for a test over people, a fit describes these people alone.

Each gets a fixed baseline, and their samples count as independent. Their own mean offset does not shrink their
rhythm: it turns it, by an unknown angle. So only their spread about that mean is corrected.

If they hold the shares a_u of the samples, the offset keeps its mean and √(1 - Σ a_u²) of its spread σ. Their mean
offset adds σ² Σ a_u² to the variance of the peak. So one person's amplitude is not corrected, and their peak's interval
takes in the whole spread. For two or more, the fit averages over the spread that is left, whatever ``error_model``
says, if the loss states its link or a likelihood and no order is given.

An ``Empirical`` offset with no more values than there are people is taken to be theirs, and is used as it is. One with
more adds its own influence and degrees of freedom, so one person's peak has the prediction interval of a new offset.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcs.inputs.covariates import constant_within, needed_columns
from jaxcs.inputs.samples import Samples
from jaxcs.model.regression import fewest_people
from jaxcs.offsets import Empirical
from jaxcs.offsets.base import Narrowed, mean_of
from jaxcs.panels.error_model import could_be_berkson
from jaxcs.panels.options import Options


def are_few(options: Options, samples: Samples) -> bool:
    return samples.people < min(fewest_people(options.waves), len(samples))


class Described(NamedTuple):
    """What to fit in place of the options and the samples that were given."""

    options: Options
    samples: Samples  # the baselines follow the covariates
    turn_sd: float = 0.0  # of these people's mean offset, in radians
    shrink_sd: float = 0.0  # of the share of the amplitude that their spread costs

    @classmethod
    def of(cls, options: Options, samples: Samples) -> "Described":
        if options.offset is not None and options.corrects and (options.curve or not samples.unknown.all()):
            # Beside known offsets, the others are best taken at their mean. Else the two kinds would lie hours apart.
            # And a curve's uncorrected fit is a good start only if it is on that time.
            centre = float(mean_of(options.offset))
            expected = samples.expected_offset + centre * samples.unknown
            options, samples = replace(options, centre=centre), replace(samples, expected_offset=expected)
        if not are_few(options, samples):
            return cls(options, samples)
        assert samples.subject is not None
        if constant_within(samples.best_time[:, None], samples.subject).all():
            raise ValueError(
                "Each person is seen at one time, so a rhythm can only be told from their baselines by a test over "
                f"people. That takes {fewest_people(options.waves)} people, and there are {samples.people}."
            )
        members = samples.subject[:, None] == np.unique(samples.subject)
        baselines = _baselines(samples.covariates.to_numpy(), members).set_axis(samples.covariates.index)
        covariates = pd.concat([samples.covariates, baselines], axis=1)
        independent = replace(samples, subject=None, covariates=covariates)
        if could_be_berkson(options):  # given the people, their offsets are independent of their times
            options = replace(options, error_model="berkson")
        offset, weights = options.offset, samples.weights_or_ones
        their_own = isinstance(offset, Empirical) and offset.people <= samples.people
        if offset is None or not options.corrects or their_own or not samples.unknown.any():
            return cls(options, independent)
        shares = (weights * samples.unknown) @ members / weights.sum()
        unknown, overlap = shares.sum(), shares @ shares
        narrowed = Narrowed(offset, np.sqrt(max(1 - overlap / unknown**2, 0.0)))
        max_gain = options.filter.cap if options.whole_series and not options.curve else options.max_gain
        # A spread that was measured about its own people's mean is too small by Bessel's factor.
        sd = float(np.nan_to_num(offset.moments().sd)) * np.sqrt(1 + 1 / offset.error_df) * 2 * np.pi / options.period
        spread = np.diag(shares) - np.outer(shares, shares) / unknown
        options = replace(options, offset=narrowed, max_gain=max_gain)
        return cls(options, independent, sd * np.sqrt(overlap), sd**2 * np.sqrt((spread**2).sum() / 2))

    def offset_moves(self) -> np.ndarray:
        """Matrices that take a curve to how far one SD of each would move it."""
        waves, periods = self.options.waves, self.options.model.wave_periods
        speeds = np.resize((self.options.period / periods).repeat(2), waves.count)
        moves = np.zeros((2, waves.curve.stop, waves.curve.stop))
        moves[0, waves.rows, waves.rows] = waves.slope(np.eye(waves.count), speeds).T * self.turn_sd
        moves[1, waves.rows, waves.rows] = np.diag(speeds**2) * self.shrink_sd
        return moves


def _baselines(covariates: np.ndarray, members: np.ndarray) -> pd.DataFrame:
    """Differences between people. They leave the mesor, and what is constant within people, their meaning."""
    people, constant = members / members.sum(axis=0), constant_within(covariates, members.argmax(axis=1))
    between = np.column_stack([np.ones(members.shape[1]), people.T @ covariates[:, constant]])
    directions, sizes, _ = np.linalg.svd(between / np.abs(between).max(axis=0).clip(1e-300))
    columns = members @ directions[:, (sizes > 1e-9).sum() :]
    columns = columns[:, needed_columns(np.hstack([covariates, columns]))[covariates.shape[1] :]]
    return pd.DataFrame(columns, columns=[f"the baselines of subject ({at + 1})" for at in range(columns.shape[1])])
