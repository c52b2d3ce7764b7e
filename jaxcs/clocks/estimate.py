"""From the rounds to an estimate: the effects of covariates, and the time that each sample shows."""

from typing import NamedTuple

import jax
import numpy as np

from jaxcs.clocks.alone import Arcs, arcs_of, of_new_people, reach_to_rivals, untimed_dials
from jaxcs.clocks.design import INSTEAD
from jaxcs.clocks.effects import Effects, effects_of
from jaxcs.clocks.rounds import rounds_of
from jaxcs.clocks.selection import most_chosen
from jaxcs.clocks.spread import Spread
from jaxcs.inputs.panel import Panel
from jaxcs.inputs.samples import Samples


class Estimate(NamedTuple):
    """The spread, the genes that were read, and what each sample showed. Angles are in radians."""

    spread: Spread
    effects: Effects | None  # of the modifiers
    rows: np.ndarray
    read_angle: np.ndarray  # by sample: the timed ones, and then the others
    arcs: Arcs  # the same
    suspect: np.ndarray  # by timed sample
    reach: np.ndarray  # 2 × clocks: how far each interval must reach, to hold a far offset that fits too


def clock_codes(samples: Samples) -> np.ndarray:
    """A person has a *clock* for each set of values that the modifiers take in their samples. Most have one."""
    if not samples.modifiers:
        return samples.person
    kinds = np.column_stack([samples.person, samples.covariates[list(samples.modifiers)].to_numpy()])
    return np.unique(kinds, axis=0, return_inverse=True)[1].ravel()


def estimate(
    panel: Panel, surveyed: np.ndarray, everyone: Samples, samples: Samples, period: float, link: str, level: float
) -> Estimate:
    """``everyone`` is these samples, and then those that have no time."""
    clock, timed = clock_codes(samples), len(samples)
    rounds = rounds_of(panel, surveyed, samples, clock, period, link, level)
    last, spread, effects = rounds.last, rounds.spread, None
    (seen, own), first = np.unique(clock[rounds.kept], return_inverse=True), np.unique(clock, return_index=True)[1]
    if samples.modifiers:
        columns, person = samples.covariates[list(samples.modifiers)].to_numpy()[first], samples.person[first]
        effects, spread = effects_of(rounds, clock, person, columns, level)
    if (suspect := rounds.suspect | spread.far_off[clock]).mean() > 0.25:
        raise ValueError(
            f"Cannot estimate offsets: {suspect.sum()} of the {len(suspect)} samples contradict their recorded times. "
            f"Check the times, and whether the samples mix tissues or conditions with different rhythms. {INSTEAD}"
        )
    reach = np.zeros((2, len(first)))
    reach[:, seen] = reach_to_rivals(last.model.dials(own), spread, (spread.offset - rounds.shift)[seen], level)

    alone, blur = rounds.alone, np.zeros(len(everyone))
    if len(everyone) > timed:
        used = everyone.subset(np.append(rounds.kept, np.arange(timed, len(everyone))))
        sd = effects.sd_of_another(level)[seen][own] if effects else np.full(len(own), spread.sd)
        untimed, blur[timed:] = of_new_people(untimed_dials(rounds, used, own, link), used, sd, spread)
        alone = jax.tree.map(lambda *both: np.concatenate(both) if np.ndim(both[0]) else both[1], alone, untimed)
    arcs = arcs_of(alone, spread, blur, level)
    read_angle = np.append(rounds.read_angle, arcs.best[timed:])
    return Estimate(spread, effects, rounds.rows[most_chosen(last.chosen.rows)], read_angle, arcs, suspect, reach)
