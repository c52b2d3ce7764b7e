"""Warnings about a model with several periods, or with terms that change the rhythm."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import special

from jaxcs.core.status import Status
from jaxcs.inference.moderation import FEWEST_GENES
from jaxcs.inputs.covariates import term_of
from jaxcs.inputs.samples import Samples
from jaxcs.model.linear import Model
from jaxcs.offsets.base import mean_of
from jaxcs.panels.joint import Joint
from jaxcs.panels.options import Options
from jaxcs.support.clock import wrap
from jaxcs.support.messages import listing, warn

_MOST_OVERLAP = 0.5  # a squared correlation, which doubles a variance
_CLEAR_P = 0.01
_MOST_EXCESS, _CLEAR = 1.12, 4.0  # a variance that is so much too small calls 7% at 5%; in standard errors


def advise_on_periods(options: Options, samples: Samples) -> None:
    periods, time = options.model.wave_periods, samples.best_time
    waves = options.model.turns(time).reshape(len(time), len(periods), 2).swapaxes(0, 1)
    spans = [np.linalg.qr(pair - pair.mean(axis=0))[0] for pair in waves]
    for first, second in itertools.combinations(range(len(periods)), 2):
        related = first // options.harmonics == second // options.harmonics
        if related or (overlap := np.linalg.norm(spans[first].T @ spans[second], 2) ** 2) <= _MOST_OVERLAP:
            continue
        beat = 1 / abs(1 / periods[first] - 1 / periods[second])  # Rayleigh's criterion
        cause = f"The study is too short, at {np.ptp(time):.3g} where it takes {beat:.3g},"
        cause = cause if np.ptp(time) < beat else "The sampling times are too few, or too bunched,"
        warn(
            f"{cause} to tell periods of {periods[first]:g} and {periods[second]:g} well apart. Their variances are up "
            f"to {1 / (1 - overlap):.3g} times what each would have alone. Fit one of them, or sample for longer."
        )


def levels_of(samples: Samples) -> Iterator[tuple[str, np.ndarray]]:
    """The term and the samples of each level that has a rhythm all its own."""
    modifiers = samples.covariates[list(samples.modifiers)]
    terms = np.array([term_of(samples.covariates, column) for column in modifiers])
    for term in dict.fromkeys(terms):
        within = [set(other.split(":")) <= set(term.split(":")) for other in terms]
        rows, level = np.unique(modifiers.loc[:, within], axis=0, return_inverse=True)
        if len(rows) <= sum(within) + 1:
            yield from ((term, level.ravel() == at) for at in range(len(rows)))


@np.errstate(all="ignore")
def advise_on_known_offsets(options: Options, samples: Samples) -> None:
    """Regress on the modifiers how far the known offsets lie from the mean, at which the others are taken.

    There is no intercept, so that offsets which are known in one level alone count too.
    """
    assert options.offset is not None
    modifiers = samples.covariates[list(samples.modifiers)]
    late = wrap(samples.time - samples.best_time - float(mean_of(options.offset)), options.period)
    table = np.unique(np.column_stack([late, samples.person, modifiers - modifiers.mean()])[~samples.unknown], axis=0)
    if len(table) < 3:
        return
    slopes, _, rank, _ = np.linalg.lstsq(table[:, 2:], table[:, 0], rcond=1e-9)
    explained, df = table[:, 2:] @ slopes, len(table) - rank
    residual = table[:, 0] - explained
    if (
        rank
        and df > 0
        and special.fdtrc(rank, df, explained @ explained / rank / (residual @ residual / df)) < _CLEAR_P
    ):
        warn(
            "The known offsets go with a term of rhythm_by, but the other samples share one mean offset. So a shift of "
            "the peak is partly on internal time, and partly on the wall clock. Give each sample the mean of its "
            "like, with offsets.BySample; or give offset='estimate' (--offset estimate), which reads those means from "
            "the panel."
        )


@np.errstate(all="ignore")
def advise_on_terms(joint: Joint, model: Model) -> None:
    pickers = {term.name: model.picker([term.name]) for term in model.rhythms[1:]}
    if joint.evidence.over_people or joint.untestable.any():
        statuses = {name: joint.status(rows) for name, rows in pickers.items()}
        if few := [name for name, own in statuses.items() if sum(own == Status.TOO_FEW_PEOPLE) > sum(own == Status.OK)]:
            warn(
                f"Too few people count for a test of {listing(few)}, which is made between people. Merge or leave "
                "out levels that have one person. If one person's number lies far beyond the others', check it, or "
                "take its log. Or drop a term."
                + " With two or three in a level, moderate=True (--moderate) helps."
                * (not joint.options.moderate)
            )
    if not joint.evidence.over_people and (uneven := [name for name in pickers if _noisier(joint, pickers[name])]):
        warn(
            f"The samples that bear on {listing(uneven)} are noisier than the rest, so the p-values of these terms are "
            "too small. If the noise differs between groups, give weights, or use compare. If it changes with the time "
            "of day, give noise_by_time=True (--noise-by-time)."
        )


def _noisier(joint: Joint, rows: np.ndarray) -> bool:
    ratios = joint.noise_ratios(rows)
    if len(ratios := ratios[np.isfinite(ratios)]) < FEWEST_GENES:
        return False
    return bool(ratios.mean() > max(_MOST_EXCESS, 1 + _CLEAR * ratios.std() / np.sqrt(len(ratios))))
