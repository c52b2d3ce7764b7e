"""The independent parts of the error in a linear function of several groups' curves.

A function is given by one *map* for each group: genes × outputs × curve.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxcs.core.linalg import invert
from jaxcs.inference import moderation
from jaxcs.inference.differences import Error, summed, trace
from jaxcs.inference.errors import EqualNoise
from jaxcs.inference.moderation import Variance
from jaxcs.inference.p_values import Tested, own_test
from jaxcs.kernels.arrays import GeneFit
from jaxcs.offsets import Empirical
from jaxcs.offsets.base import Narrowed, offset_df
from jaxcs.offsets.estimated import Estimated
from jaxcs.panels.options import Options
from jaxcs.support import tuned


class Side(NamedTuple):
    """One group's fits."""

    fits: GeneFit[np.ndarray]
    options: Options
    people: np.ndarray | None  # whose influence the fits hold
    error: Error  # of the curve, given the offset
    tested: Tested
    noise: Variance | None  # moderated, for tests over people

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, fits: GeneFit[np.ndarray], options: Options, people: np.ndarray | None, link_bends: bool) -> "Side":
        evidence, waves, equal = fits.naive.evidence, options.waves.count, _equal_noise(fits)
        error = Error(fits.errors.covariance.astype(float), fits.errors.df)
        # A mesor that is far from the group's own covariates rests on a few units, whose residuals it has used up.
        far = np.interp(equal.intercept_vif, tuned.FAR_MESOR_VIF, (0.0, 1.0))
        at_least = far * equal.noise * equal.unscaled_covariance[:, 0, 0]
        error.covariance[:, 0, 0] = np.maximum(error.covariance[:, 0, 0], at_least)
        if _is_independent(fits):
            error = _steadied(error, fits, options, link_bends)
        if not options.moderate:
            return cls(fits, options, people, error, own_test(evidence, waves), None)
        noise = moderation.moderated_noise(evidence) if evidence.over_people else None
        return cls(fits, options, people, error, moderation.moderated_test(evidence, waves), noise)

    def rows(self, rows: np.ndarray) -> "Side":
        """Some of the genes."""
        by_gene = self.fits, self.error, self.tested, self.noise
        fits, error, tested, noise = jax.tree.map(lambda field: field[rows] if np.ndim(field) else field, by_gene)
        return Side(fits, self.options, self.people, error, tested, noise)


def _equal_noise(fits: GeneFit[np.ndarray]) -> EqualNoise[np.ndarray]:
    assert fits.equal_noise is not None
    return fits.equal_noise


def _is_independent(fits: GeneFit[np.ndarray]) -> bool:
    """Each sample is a unit, and is in no other group."""
    return fits.naive.evidence.over_people is None and fits.influence is None


def _steadied(error: Error, fits: GeneFit[np.ndarray], options: Options, link_bends: bool) -> Error:
    """A few independent samples can tell the size of their noise, but not how it changes over the cycle."""
    covariance, waves, at = error.covariance, options.waves.count, options.waves.rows
    evidence, equal = fits.naive.evidence, _equal_noise(fits)
    known = np.interp(np.minimum(evidence.df, 2 * fits.errors.df), tuned.DF_OF_A_SOUND_SANDWICH, (1.0, 0.0))
    # The sandwich misses the noise of a sample with much leverage, and Pearson's estimate misses unequal noise.
    size = trace(invert(equal.unscaled_covariance[:, at, at])[0] @ covariance[:, at, at]) / waves
    noise = Variance(np.maximum(size, equal.noise), evidence.df)
    if options.moderate:
        noise, known = moderation.squeezed(noise, evidence.level), np.ones(len(known))
    plain = equal.unscaled_covariance * np.maximum(noise.value, evidence.least_noise)[:, None, None]
    covariance = covariance + known[:, None, None] * (plain - covariance)
    if link_bends:
        skew = np.clip(evidence.noise, *tuned.NOISE_WITH_SKEW) - tuned.NOISE_WITH_SKEW[0]
        covariance *= (1 + tuned.SKEW_ALLOWANCE * skew / evidence.df)[:, None, None]
    return Error(covariance, 1 / (known / noise.df + (1 - known) / error.df), known)


def error_of(sides: Sequence[Side], maps: Sequence[np.ndarray]) -> Error:
    parts = _from_samples(sides, maps)
    if len(parts) == len(sides):
        parts = _with_cautious_df(parts, sides, maps)
    if sides[0].options.moderate and not all(_is_independent(side.fits) for side in sides):
        parts = [_moderated(parts, sides, maps)]
    return summed([*parts, *_from_offsets(sides, maps)])


def _with_cautious_df(parts: list[Error], sides: Sequence[Side], maps: Sequence[np.ndarray]) -> list[Error]:
    """A small group whose noise comes out low would seem to matter little, and lend the test the large one's df.

    So the degrees of freedom are at most those that equal noise in all groups would give.
    """
    if not (small := np.min([np.asarray(part.df) for part in parts], axis=0) < tuned.DF_OF_A_SMALL_GROUP).any():
        return parts
    equal = [
        part._replace(covariance=_mapped(_equal_noise(side.fits).unscaled_covariance, by))
        for part, side, by in zip(parts, sides, maps, strict=True)
    ]
    factor = np.where(small, np.fmin(summed(equal).df / summed(parts).df, 1.0), 1.0)
    if not all(_is_independent(side.fits) for side in sides):
        factor = np.sqrt(factor)  # Hotelling's test is cautious already
    return [part._replace(df=part.df * factor) for part in parts]


def _outer(rows: np.ndarray) -> np.ndarray:
    return rows @ rows.swapaxes(1, 2)


def _mapped(covariance: np.ndarray, by: np.ndarray) -> np.ndarray:
    return by @ covariance @ by.swapaxes(1, 2)


def _from_samples(sides: Sequence[Side], maps: Sequence[np.ndarray]) -> list[Error]:
    """People who are in several groups count once, by their difference. The rest stay with their group."""
    own = [
        side.error._replace(covariance=_mapped(side.error.covariance, by)) for side, by in zip(sides, maps, strict=True)
    ]
    people = [
        side.people if side.people is not None and side.fits.influence is not None else np.zeros(0) for side in sides
    ]
    everyone = np.unique(np.concatenate(people))
    patterns, pattern_of = np.unique([np.isin(everyone, one) for one in people], axis=1, return_inverse=True)
    shared, left = [], np.ones(len(sides))
    for at in np.flatnonzero(patterns.sum(axis=0) > 1):
        members, influences, dfs = everyone[pattern_of.ravel() == at], [], []
        for group in np.flatnonzero(patterns[:, at]).tolist():
            fits, share = sides[group].fits, len(members) / len(people[group])
            assert fits.influence is not None
            influences.append(
                maps[group] @ fits.influence[..., np.intersect1d(people[group], members, return_indices=True)[1]]
            )
            dfs.append(fits.errors.df * share)
            left[group] -= share
            own[group] = Error(own[group].covariance - _outer(influences[-1]), fits.errors.df * left[group])
        shared.append(Error(_outer(np.sum(influences, axis=0)), np.min(dfs, axis=0)))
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
            if isinstance(offset, Empirical):
                key = offset.mean_removed, np.asarray(offset.values).tobytes()
            sources[key] = (sources[key][0] + influence if key in sources else influence), offset_df(offset)
    return [Error(_outer(influence), df) for influence, df in sources.values()]


def _moderated(parts: Sequence[Error], sides: Sequence[Side], maps: Sequence[np.ndarray]) -> Error:
    """The covariance is summed up in one size, which genes share."""
    shapes = []
    for side, by in zip(sides, maps, strict=True):
        people = side.fits.naive.evidence.over_people
        plain = _equal_noise(side.fits).unscaled_covariance / (people.design_effect[:, None, None] if people else 1.0)
        plain[:, 0, 0] = (
            _equal_noise(side.fits).intercept_vif / side.fits.n
        )  # without the baselines, whose variance is in question
        shapes.append(_mapped(plain, by))
    shape = np.sum(shapes, axis=0)
    precision, outputs = invert(shape)[0], shape.shape[1]
    sizes = np.array([trace(precision @ part.covariance) / outputs for part in parts])
    size, level = sizes.sum(axis=0), np.mean([side.fits.naive.evidence.level for side in sides], axis=0)
    df = size**2 / np.sum([one**2 / part.df for one, part in zip(sizes, parts, strict=True)], axis=0)
    if noises := [side.noise for side in sides if side.noise is not None]:
        noise = Variance(np.mean([one.value for one in noises], axis=0), np.min([one.df for one in noises], axis=0))
        # Each wave brings degrees of freedom of its own only where a person's samples inform several.
        over_people = [(side.fits.naive.evidence.over_people, side.fits.errors.df) for side in sides]
        gained = np.min([people.variance_df / df for people, df in over_people if people], axis=0)
        between = Variance(size, df * np.minimum(gained, outputs))
        variance = moderation.beyond_noise(between, noise, level)
    else:
        variance = moderation.squeezed(Variance(size, df), level)
    return Error(shape * variance.value[:, None, None], variance.df, 1.0)
