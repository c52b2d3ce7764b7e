"""The independent parts of the error in a linear function of several groups' curves.

A function is given by one *map* for each group: genes × outputs × curve.

The parts are each group, the people who are in several groups, and each estimated offset. ``inference/differences.py``
sums them. The test over three groups or more is the same, for all their differences from the reference at once.

Four rules protect small groups, and ``support/tuned.py`` gives the harm of removing each:

- A few independent samples, with d residual degrees of freedom, tell the size of their noise but not how it changes
  over the cycle. So a share 1.25 (1 - min(d, 2 df) / 20) of their sandwich, held between 0 and 1, is replaced by the
  covariance of equal noise. That noise is the largest of the sandwich's, Pearson's and, for counts, Poisson's. At a
  share of 1 the test is Welch's, and with moderation the share is always 1.
- Under a link that bends, skew is allowed for by a factor of 1 + 4 (v - 0.25) / d, where the noise v is held between
  0.25 and 3.25.
- If a group has under 10 degrees of freedom, the test's are at most those that equal noise in all groups would give.
  Over people they go halfway to those, in logs.
- If covariates double the variance of a group's mesor, as when few samples bridge two batches, it is at least that of
  equal noise.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxcs.core.linalg import invert
from jaxcs.inference import moderation
from jaxcs.inference.components import Components, at_ratio
from jaxcs.inference.differences import Error, known_shape, skew_allowance, steadied, summed, trace
from jaxcs.inference.errors import EqualNoise, errors_in
from jaxcs.inference.moderation import Variance, Variances
from jaxcs.inference.p_values import Tested
from jaxcs.kernels.arrays import GeneFit
from jaxcs.offsets import Empirical
from jaxcs.offsets.base import Narrowed, offset_df
from jaxcs.offsets.by_sample import Mixture
from jaxcs.offsets.estimated import Estimated
from jaxcs.panels.block_fitter import BlockFitter
from jaxcs.panels.joint import Joint, tested
from jaxcs.panels.options import Options
from jaxcs.panels.tables import Estimates
from jaxcs.support import tuned


class Side(NamedTuple):
    """One group's fits."""

    fits: GeneFit[np.ndarray]
    options: Options
    people: np.ndarray | None  # whose influence the fits hold
    error: Error  # of the curve, given the offset
    tested: Tested
    variances: Variances | None  # moderated, for tests over people

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, fits: GeneFit[np.ndarray], patterns: np.ndarray, fitter: BlockFitter) -> "Side":
        """Of several periods, a comparison is of the first."""
        people = fitter.design.people.labels if fitter.design.people else fitter.samples.subject
        options, evidence = fitter.options.of_table, fits.naive.evidence
        if fits.common_noise:
            joint = Joint.of(fitter, Estimates.of(fits), fits.common_noise, evidence, patterns)
            own = joint.test(np.eye(fits.theta.shape[1])[options.waves.rows]).tested
            fits = _of_curve(fits, options.waves.curve)
        else:
            own = tested(evidence, options.waves.count, options)
        equal = _equal_noise(fits)
        error = Error(fits.errors.covariance.astype(float), fits.errors.df)
        # A mesor that is far from the group's own covariates rests on a few units, whose residuals it has used up.
        far = np.interp(equal.intercept_vif, tuned.FAR_MESOR_VIF, (0.0, 1.0))
        at_least = far * equal.noise * equal.unscaled_covariance[:, 0, 0]
        error.covariance[:, 0, 0] = np.maximum(error.covariance[:, 0, 0], at_least)
        if _is_independent(fits):
            error = _steadied(error, fits, options, fitter.spec.loss.bends)
        variances = moderation.moderated_variances(evidence) if options.moderate and evidence.over_people else None
        return cls(fits, options, people, error, own, variances)

    def rows(self, rows: np.ndarray) -> "Side":
        """Some of the genes."""
        by_gene = self.fits, self.error, self.tested, self.variances
        fits, error, own, variances = jax.tree.map(lambda field: field[rows] if np.ndim(field) else field, by_gene)
        return Side(fits, self.options, self.people, error, own, variances)


def _of_curve(fits: GeneFit[np.ndarray], curve: slice) -> GeneFit[np.ndarray]:
    equal = _equal_noise(fits)
    return fits._replace(
        errors=errors_in(fits.errors, curve),
        equal_noise=equal._replace(
            unscaled_covariance=equal.unscaled_covariance[:, curve, curve],
            components=jax.tree.map(lambda part: part[:, curve, curve], equal.components),
            loadings=None if equal.loadings is None else equal.loadings[:, curve],
        ),
        influence=None if fits.influence is None else fits.influence[:, curve],
    )


def _equal_noise(fits: GeneFit[np.ndarray]) -> EqualNoise[np.ndarray]:
    assert fits.equal_noise is not None
    return fits.equal_noise


def _is_independent(fits: GeneFit[np.ndarray]) -> bool:
    """Each sample is a unit, and is in no other group."""
    return fits.naive.evidence.over_people is None and fits.influence is None


def _steadied(error: Error, fits: GeneFit[np.ndarray], options: Options, link_bends: bool) -> Error:
    covariance, waves, at = error.covariance, options.waves.count, options.waves.rows
    evidence, equal = fits.naive.evidence, _equal_noise(fits)
    known = known_shape(evidence.df, fits.errors.df)
    # The sandwich misses the noise of a sample with much leverage, and Pearson's estimate misses unequal noise.
    size = trace(invert(equal.unscaled_covariance[:, at, at])[0] @ covariance[:, at, at]) / waves
    noise = Variance(np.maximum(size, equal.noise), evidence.df)
    if options.moderate:
        noise, known = moderation.squeezed(noise, evidence.level), np.ones(len(known))
    plain = equal.unscaled_covariance * np.maximum(noise.value, evidence.least_noise)[:, None, None]
    allowance = skew_allowance(evidence.noise, evidence.df) if link_bends else 1.0
    return steadied(error, Error(plain, noise.df), known, allowance)


def error_of(sides: Sequence[Side], maps: Sequence[np.ndarray]) -> Error:
    parts = _from_samples(sides, maps)
    if len(parts) == len(sides):
        parts = _with_cautious_df(parts, sides)
    if sides[0].options.moderate and not all(_is_independent(side.fits) for side in sides):
        parts = [_moderated(parts, sides, maps)]
    return summed([*parts, *_from_offsets(sides, maps)])


def _with_cautious_df(parts: list[Error], sides: Sequence[Side]) -> list[Error]:
    """A small group whose noise comes out low would seem to matter little, and lend the test the large one's df.

    So the degrees of freedom are at most those that equal noise in all groups would give.
    """
    if not (small := np.min([np.asarray(part.df) for part in parts], axis=0) < tuned.DF_OF_A_SMALL_GROUP).any():
        return parts
    equal = [
        part._replace(covariance=_equal_noise(side.fits).unscaled_covariance)
        for part, side in zip(parts, sides, strict=True)
    ]
    factor = np.where(small, np.fmin(summed(equal).df / summed(parts).df, 1.0), 1.0)
    if not all(_is_independent(side.fits) for side in sides):
        factor = np.sqrt(factor)  # Hotelling's test is cautious already
    return [part._replace(df=part.df * factor) for part in parts]


def _from_samples(sides: Sequence[Side], maps: Sequence[np.ndarray]) -> list[Error]:
    """People who are in several groups count once, by their difference. The rest stay with their group."""
    own = [side.error._replace(by=by) for side, by in zip(sides, maps, strict=True)]
    people = [
        side.people if side.people is not None and side.fits.influence is not None else np.zeros(0) for side in sides
    ]
    everyone = np.unique(np.concatenate(people))
    patterns, pattern_of = np.unique([np.isin(everyone, one) for one in people], axis=1, return_inverse=True)
    shared, left = [], np.ones(len(sides))
    for at in np.flatnonzero(patterns.sum(axis=0) > 1):
        members, influence, dfs = everyone[pattern_of.ravel() == at], np.zeros(()), []
        for group in np.flatnonzero(patterns[:, at]).tolist():
            fits, share = sides[group].fits, len(members) / len(people[group])
            assert fits.influence is not None
            theirs = fits.influence[..., np.intersect1d(people[group], members, return_indices=True)[1]]
            influence = influence + maps[group] @ theirs
            dfs.append(fits.errors.df * share)
            left[group] -= share
            own[group] = Error(own[group].covariance - theirs @ theirs.mT, fits.errors.df * left[group], by=maps[group])
        shared.append(Error.of_influence(influence, np.min(dfs, axis=0)))
    return [part._replace(df=np.maximum(part.df, 1.0)) for part in [*own, *shared]]


def _from_offsets(sides: Sequence[Side], maps: Sequence[np.ndarray]) -> list[Error]:
    """One measured offset errs alike in all the groups that use it."""
    sources: dict[object, tuple[np.ndarray, float]] = {}
    for at, (side, by) in enumerate(zip(sides, maps, strict=True)):
        offset, influence = side.options.offset, by @ side.fits.errors.offset_influence.swapaxes(1, 2)
        if isinstance(offset, Narrowed):  # the last two directions are those of a few people's own offsets
            sources["people", at] = influence[..., -2:], offset.error_df
            offset, influence = offset.offset, influence[..., :-2]
        if influence.size:
            key: object = id(offset) if isinstance(offset, Estimated) else at
            if isinstance(offset, Mixture):
                key = id(offset.source)
            if isinstance(offset, Empirical):
                key = offset.mean_removed, np.asarray(offset.values).tobytes()
            sources[key] = (sources[key][0] + influence if key in sources else influence), offset_df(offset)
    return [Error.of_influence(influence, df) for influence, df in sources.values()]


def _components(sides: Sequence[Side], maps: Sequence[np.ndarray]) -> Components[np.ndarray]:
    """A person who is in several groups has one baseline, which their loadings may cancel."""
    of_noise, of_baselines, loadings = np.zeros((1, 1, 1)), np.zeros((1, 1, 1)), np.zeros(())
    everyone = np.unique(np.concatenate([np.zeros(0), *(side.people for side in sides if side.people is not None)]))
    for side, by in zip(sides, maps, strict=True):
        equal = _equal_noise(side.fits)
        own = equal.components or Components(equal.unscaled_covariance, 0 * equal.unscaled_covariance)
        of_noise = of_noise + by @ own.of_noise @ by.mT
        if equal.loadings is None or side.people is None:
            of_baselines = of_baselines + by @ own.of_baselines @ by.mT
        else:
            loadings = loadings + by @ equal.loadings @ (side.people[:, None] == everyone)
    return Components(of_noise, of_baselines + loadings @ loadings.mT if loadings.ndim else of_baselines)


def _moderated(parts: Sequence[Error], sides: Sequence[Side], maps: Sequence[np.ndarray]) -> Error:
    """The covariance is summed up in one size, which genes share."""
    components, variances = _components(sides, maps), _pooled([side.variances for side in sides if side.variances])
    shape = at_ratio(components, variances.ratio) if variances else components.of_noise
    precision, outputs = invert(shape)[0], shape.shape[1]
    sizes = np.array([trace(part.share(precision)) / outputs for part in parts])
    size = sizes.sum(axis=0)
    df = size**2 / np.sum([one**2 / part.df for one, part in zip(sizes, parts, strict=True)], axis=0)
    if variances is None:
        level = np.mean([side.fits.naive.evidence.level for side in sides], axis=0)
        variance = moderation.squeezed(Variance(size, df), level)
        return Error(shape * variance.value[:, None, None], variance.df, 1.0)
    # Each wave brings degrees of freedom of its own only where a person's samples inform several.
    over_people = [(side.fits.naive.evidence.over_people, side.fits.errors.df) for side in sides]
    gained = np.min([people.size_df / df for people, df in over_people if people], axis=0)
    seen = np.mean([people.share_seen for people, _ in over_people if people], axis=0)
    own = Variance(size / seen, df * np.minimum(gained, outputs))
    explained = np.mean([side.fits.naive.evidence.explained for side in sides], axis=0)
    return moderation.beyond_model(own, components, variances, moderation.strength(explained, variances))


def _pooled(of_groups: Sequence[Variances]) -> Variances | None:
    if not of_groups:
        return None
    mean = jax.tree.map(lambda *fields: np.mean(fields, axis=0), *of_groups)
    return mean._replace(noise=Variance(mean.noise.value, np.min([one.noise.df for one in of_groups], axis=0)))
