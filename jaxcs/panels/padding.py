"""Round the samples up to a few sizes, so that one kernel serves the next study too.

A kernel takes the added samples for values that every gene lacks: they have no weight, and repeat the last time.
"""

from typing import Any

import numpy as np

from jaxcs.accelerators.nodes import Cells, Nodes
from jaxcs.core.people import People
from jaxcs.kernels.arrays import Attempt
from jaxcs.losses import is_built_in
from jaxcs.model.design import Design
from jaxcs.solver.kernel_loss import KernelLoss
from jaxcs.stencil.shifts import Stencil


def rounded_up(samples: int) -> int:
    """To a multiple of 8, which fills a CPU's vectors. Past 256, by at most a sixteenth."""
    step = 2 ** max(samples.bit_length() - 5, 3)
    return -(-samples // step) * step


def allows_padding(loss: KernelLoss) -> bool:
    """A user's function of a whole gene is written for the samples that they gave."""
    return all(is_built_in(function) for function in (loss.start, loss.estimator) if callable(function))


def _to(width: int, array: Any, weightless: bool = False) -> Any:
    """Along the last axis. None stays None."""
    if array is None or array.shape[-1] == width:
        return array
    added = [(0, 0)] * (array.ndim - 1) + [(0, width - array.shape[-1])]
    return np.pad(array, added, "constant" if weightless else "edge")


def padded_design(design: Design, width: int) -> Design:
    by_sample = {name: _to(width, getattr(design, name)) for name in ("matrix", "recorded", "unknown", "log_depth")}
    people, draws = design.people, design.draws
    return design._replace(
        **by_sample,
        times=_to(width, design.times),
        weights=_to(width, design.weights, weightless=True),
        people=people and _of_people(people, width),
        draws=draws and draws._replace(of_samples=_of_people(draws.of_samples, width)),
    )


def _of_people(people: People, width: int) -> People:
    return people._replace(of_sample=_to(width, people.of_sample))


def padded_attempt(attempt: Attempt, width: int) -> Attempt:
    def of_stencil(stencil: Stencil) -> Stencil:
        turns = _to(width, stencil.turns) if stencil.turns.ndim > 2 else stencil.turns
        return stencil._replace(
            turns=turns, weights=_to(width, stencil.weights) if stencil.by_sample else stencil.weights
        )

    error, pools = attempt.offset_error, attempt.pools
    return attempt._replace(
        stencil=of_stencil(attempt.stencil),
        halfway=of_stencil(attempt.halfway),
        beyond_cap=attempt.beyond_cap and of_stencil(attempt.beyond_cap),
        offset_error=error._replace(of_weights=_to(width, error.of_weights)) if attempt.stencil.by_sample else error,
        pools=pools and (_of_cells(pools[0], width), _of_nodes(pools[1], width), _of_nodes(pools[2], width)),
    )


def _of_cells(cells: Cells, width: int) -> Cells:
    before = cells.slots.shape[1]
    after = width if len(cells.slots) == 1 else rounded_up(before)
    place = cells.place // before * after + cells.place % before
    slots, filled = (_to(after, part, weightless=True) for part in (cells.slots, cells.filled))
    return cells._replace(slots=slots, filled=filled, place=_to(width, place))


def _of_nodes(nodes: Nodes, width: int) -> Nodes:
    return nodes._replace(in_time=_to(width, nodes.in_time), in_depth=_to(width, nodes.in_depth))
