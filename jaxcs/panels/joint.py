"""Tests and errors of any linear function of each gene's coefficients, from what one fit has kept.

A *contrast* is a matrix with a row for each output, and a column for each coefficient.

- Independent samples: Wald's F under a common noise (``common_noise.py``), which for least squares is the usual F test.
  Intervals take the sandwich, and lean on the common noise where few samples bear them.
- People: Hotelling's test with the sandwich over people. So what is constant within a person is tested between people.

For a contrast L with q rows, Pearson's noise s² on d degrees of freedom and the unscaled covariance U:

    F = (Lθ)' (s² L U L')⁻¹ (Lθ) / q,   on q and d degrees of freedom

Under a link that bends, F is divided by the allowance for skew of ``inference/differences.py``. Moderation, the floor
for counts and the offset's influence act as they do elsewhere. Only the test of no rhythm at all is another one, that
of ``inference/no_rhythm.py``.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcs.core.linalg import first_fault, invert
from jaxcs.core.status import Status
from jaxcs.inference.common_noise import CommonNoise
from jaxcs.inference.components import Components
from jaxcs.inference.differences import Error, known_shape, skew_allowance, steadied, trace
from jaxcs.inference.errors import Errors
from jaxcs.inference.moderation import moderated_test
from jaxcs.inference.no_rhythm import Evidence, distance, hotelling, lacks_people
from jaxcs.inference.p_values import Tested, own_test
from jaxcs.inference.units import Support, Units
from jaxcs.inputs.covariates import constant_within
from jaxcs.panels.block_fitter import BlockFitter
from jaxcs.panels.few_people import are_few
from jaxcs.panels.options import Options
from jaxcs.panels.rhythms import Rhythm
from jaxcs.panels.tables import Estimates


class Test(NamedTuple):
    tested: Tested
    status: np.ndarray


def tested(evidence: Evidence[np.ndarray], outputs: int, options: Options) -> Tested:
    return (moderated_test if options.moderate else own_test)(evidence, outputs)


@dataclass(frozen=True)
class Joint:
    options: Options
    units: Units
    estimates: Estimates
    common: CommonNoise[np.ndarray]
    evidence: Evidence[np.ndarray]  # against no rhythm at all
    link_bends: bool
    untestable: np.ndarray  # the coefficients that differ only between a few people who have fixed baselines

    @classmethod
    def of(
        cls,
        fitter: BlockFitter,
        estimates: Estimates,
        common: CommonNoise[np.ndarray],
        evidence: Evidence[np.ndarray],
        patterns: np.ndarray,
    ) -> "Joint":
        (options, samples), untestable = fitter.given, np.zeros(estimates.theta.shape[1], bool)
        if are_few(options, samples):
            between = constant_within(samples.covariates.to_numpy(), samples.person)
            modifying = between[samples.covariates.columns.isin(samples.modifiers)]
            untestable[options.waves.covariates] = between
            untestable[options.waves.changes] = modifying.repeat(options.waves.turn_size)
        evidence = evidence._replace(noise_score=None)
        units = Units(fitter.design, patterns)
        return cls(fitter.options, units, estimates, common, evidence, fitter.spec.loss.bends, untestable)

    def values(self, contrast: np.ndarray, naive: bool = False) -> np.ndarray:
        return _mapped_rows(self.estimates.naive if naive else self.estimates.theta, contrast)

    @np.errstate(all="ignore")
    def test(self, contrast: np.ndarray) -> Test:
        """That the contrast is 0."""
        if not len(rows := self.units.whitened(contrast)):
            none = np.where(self.estimates.status, np.nan, 0.0)
            return Test(Tested(none, none + 1), self.estimates.status)
        evidence, few = self._weighed(rows)
        found = Tested(*(np.where(few, np.nan, part) for part in tested(evidence, len(rows), self.options)))
        return Test(found, self._status(rows, few))

    @np.errstate(all="ignore")
    def status(self, contrast: np.ndarray) -> np.ndarray:
        """That of the test, without the cost of moderation."""
        rows = self.units.whitened(contrast)
        return self._status(rows, self._weighed(rows)[1])

    def _status(self, rows: np.ndarray, few: np.ndarray) -> np.ndarray:
        own, lacks_level = self.estimates.status, np.isnan(self.values(rows)).any(axis=1)
        return first_fault((own != Status.OK, own), (lacks_level, Status.TOO_FEW_TIMES), (few, Status.TOO_FEW_PEOPLE))

    def _weighed(self, rows: np.ndarray) -> tuple[Evidence[np.ndarray], np.ndarray]:
        """The evidence against these whitened rows being 0, and which genes have too few people for it."""
        waves = self.options.waves
        # With no rhythm at all, y does not depend on time. That has a test which needs no correction.
        if len(rows) == waves.count and not np.delete(rows, waves.rows, axis=1).any():
            evidence, support = self.evidence, self.units.support(rows)
        else:
            evidence = self._evidence(rows, support := self._support(rows))
        return evidence, support.unseen | lacks_people(evidence, self.options.moderate)

    def _support(self, contrast: np.ndarray) -> Support:
        support = self.units.support(contrast)
        return support._replace(unseen=support.unseen | contrast[:, self.untestable].any())

    def _evidence(self, rows: np.ndarray, support: Support) -> Evidence[np.ndarray]:
        """For whitened rows."""
        estimate, errors, outputs = self.values(rows), self.estimates.errors, len(rows)
        shape, influence = _mapped(self.common.unscaled_covariance, rows), _mapped_rows(errors.offset_influence, rows)
        of_offset = influence.mT @ influence
        if (people := self.evidence.over_people) is None:
            noise = self.common.noise
            statistic = distance(estimate, shape * noise[:, None, None] + of_offset) / self._skew_allowance
            return self.evidence._replace(statistic=statistic, noise=noise)
        bias = np.where(support.unseen, np.nan, support.bias)
        covariance = _mapped(errors.covariance, rows) / bias[:, None, None]
        squared = outputs * distance(estimate, covariance + of_offset)
        statistic, df = hotelling(squared, outputs, np.maximum(errors.df * support.df, 1.0))
        assert self.common.of_baselines is not None
        people = people._replace(
            estimate=estimate,
            covariance=covariance,
            components=Components(shape, _mapped(self.common.of_baselines, rows)),
            size_df=np.maximum(errors.df * support.size_df, 1.0),
            share_seen=support.bias,
            of_offset=of_offset,
            rhythm=self.evidence.explained,
        )
        return self.evidence._replace(statistic=statistic, df=df, over_people=people)

    @property
    def _skew_allowance(self) -> np.ndarray | float:
        return skew_allowance(self.common.noise, self.evidence.df) if self.link_bends else 1.0

    def noise_ratios(self, contrast: np.ndarray) -> np.ndarray:
        """Each gene's sandwich over what a common noise implies. They are about 1 if the noise is indeed common."""
        rows = self.units.whitened(contrast)
        precision = invert(_mapped(self.common.unscaled_covariance, rows))[0]
        return trace(precision @ _mapped(self.estimates.errors.covariance, rows)) / len(rows) / self.common.noise

    @np.errstate(all="ignore")
    def errors(self, contrast: np.ndarray, like: np.ndarray | None = None) -> Errors[np.ndarray]:
        """The errors for intervals, with the degrees of freedom of ``like``. They are NaN if no people show them."""
        own, support = self.estimates.errors, self._support(contrast if like is None or not like.any() else like)
        covariance = _mapped(own.covariance, contrast) / support.bias[:, None, None]
        error = Error(covariance, np.maximum(own.df * support.df, 1.0))
        if self.evidence.over_people is None:
            noise, df = np.maximum(self.common.noise, self.evidence.least_noise), self.evidence.df
            common = Error(_mapped(self.common.unscaled_covariance, contrast) * noise[:, None, None], df)
            error = steadied(error, common, known_shape(df, np.asarray(error.df)), self._skew_allowance)
        covariance = np.where(support.unseen[:, None, None], np.nan, error.covariance)
        influence = _mapped_rows(own.offset_influence, contrast)
        return own._replace(covariance=covariance, df=np.asarray(error.df), offset_influence=influence)

    def rhythm(self, curve: np.ndarray) -> Rhythm:
        """The rhythm whose intercept and waves are these rows."""
        (of_mesor, of_waves), (found, status) = (
            (self.errors(part) for part in (curve[:1], curve[1:])),
            self.test(curve[1:]),
        )
        covariance = np.pad(of_waves.covariance, [(0, 0), (1, 0), (1, 0)])  # no feature needs both
        covariance[:, 0, 0], lost = of_mesor.covariance[:, 0, 0], np.isnan(of_mesor.covariance[:, 0, 0])
        influence = np.concatenate([of_mesor.offset_influence, of_waves.offset_influence], axis=2)
        theta = self.values(curve)
        faults = (
            (status != Status.OK, status),
            (np.isnan(theta[:, 0]), Status.TOO_FEW_TIMES),
            (lost, Status.TOO_FEW_PEOPLE),
        )
        covariance[lost, 0, 0] = 0.0  # or it would blank the waves' errors too
        errors = of_waves._replace(covariance=covariance, offset_influence=np.nan_to_num(influence))
        own = self.estimates._replace(
            theta=theta, errors=errors, naive=self.values(curve, naive=True), status=first_fault(*faults)
        )
        rhythm = Rhythm.of(own, found, self.options.of_table, of_mesor.df)
        for name in ("mesor_se", "mesor_low", "mesor_high"):
            rhythm.columns[name] = np.where(lost, np.nan, rhythm.columns[name])
        return rhythm


def _mapped_rows(values: np.ndarray, contrast: np.ndarray) -> np.ndarray:
    """Apply the contrast along the last axis. A coefficient that is NaN spoils only the outputs that use it."""
    used = np.flatnonzero(contrast.any(axis=0))
    values, contrast = values[..., used], contrast[:, used]
    if not (absent := np.isnan(values)).any():
        return values @ contrast.T
    return np.where(absent @ (contrast != 0).T, np.nan, np.where(absent, 0.0, values) @ contrast.T)


def _mapped(covariance: np.ndarray, contrast: np.ndarray) -> np.ndarray:
    used = np.flatnonzero(contrast.any(axis=0))
    return contrast[:, used] @ covariance[:, used[:, None], used] @ contrast[:, used].T
