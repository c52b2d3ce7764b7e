"""What goes into a kernel and what comes out. Samples always lie along the last axis.

A gene's coefficients are the intercept, sin and cos of each harmonic (its *waves*), then covariates. The
first two kinds make up the *curve*. In an objective, theta goes on with the loss's nuisance parameters.
"""

from enum import Enum, auto
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxcs.core.minimisers import Solver
from jaxcs.core.people import People
from jaxcs.engine.columns import Reporting
from jaxcs.engine.kernel_loss import KernelLoss

A = TypeVar("A", jax.Array, np.ndarray)
_LATER: Any = None


class Route(Enum):
    """How a kernel evaluates the corrected loss. Where two routes apply, they give the same numbers."""

    CLOSED_FORM = auto()  # squared loss
    LINEAR = auto()  # no correction, or Berkson error with an identity link
    GENERAL = auto()  # any loss, for each sample at each point of the cycle
    POOLED = auto()  # a loss that is affine in y, with the samples summed first
    BY_PERSON = auto()  # any loss, for each person at each shift of their times
    AVERAGED_MEAN = auto()  # Berkson error with another link
    POOLED_BERKSON = auto()  # the same, with the samples summed first

    @property
    def pools(self) -> bool:
        return self in (Route.POOLED, Route.POOLED_BERKSON)

    @property
    def sums_series(self) -> bool:
        """Whether it applies Theorem 1 to a loss that may hold any multiple of the base frequency."""
        return self in (Route.GENERAL, Route.BY_PERSON)


class Keep(Enum):
    """What a kernel returns beyond a fit, for a comparison of groups."""

    NOTHING = auto()
    PLAIN = auto()  # the covariance that equal noise would give
    INFLUENCE = auto()  # and that; for people who are in several groups


class KernelSpec(NamedTuple):
    """Everything that a kernel is compiled for. An offset and an order are data, and are not here."""

    loss: KernelLoss
    route: Route
    harmonics: int
    berkson: bool
    solver: Solver
    keep: Keep
    weighted: bool
    batch: int = 0  # genes that are vmapped together
    devices: tuple[jax.Device, ...] = ()
    complete: bool = True  # no value is missing, and all genes have the same weights

    @property
    def waves(self) -> slice:
        return slice(1, 1 + 2 * self.harmonics)


class Design(NamedTuple):
    """What all genes share. Bases are coefficients × samples."""

    uncorrected: jax.Array  # at recorded time, less a sample's offset where that is known
    recorded: jax.Array | None  # at recorded time; None if that is the uncorrected basis
    corrected: jax.Array  # filtered by the offset
    to_corrected: jax.Array  # takes the uncorrected basis to the corrected one, unless some offsets are known
    unknown: jax.Array  # whether a sample's offset is
    log_depth: jax.Array
    weights: jax.Array  # of the samples
    to_user: jax.Array  # undoes the centring and scaling of covariates
    first_guess: jax.Array  # takes the uncorrected coefficients close to the corrected ones
    people: People | None
    offset_moves: jax.Array  # directions × curve × curve: takes a curve to the influence of a few people's offsets
    reporting: Reporting


class Cells(NamedTuple):
    """Samples that have the same covariates, and whose offsets are all known or all unknown."""

    slots: jax.Array  # cells × the most samples of one: their positions
    filled: jax.Array  # False in the padding
    place: jax.Array  # of each sample, among the slots
    covariates: jax.Array  # covariates × cells
    unknown: jax.Array


class Nodes(NamedTuple):
    """The weights that interpolate a function from a grid's points, and a few depths, to each sample."""

    in_time: jax.Array  # points × samples
    in_depth: jax.Array  # depths × samples
    log_depth: jax.Array


class Grid(NamedTuple):
    """Points of the cycle, with each sample's weights on them. Rows from ``points`` on are padding."""

    basis: jax.Array  # points × waves
    weights: jax.Array  # points × samples
    shift_weights: jax.Array  # of the points, taken as shifts of all of a person's times
    points: jax.Array | None  # None on a GPU, whose loop must have a fixed length
    nodes: Nodes | None  # if samples are pooled. The weights are then points × points.


class Attempt(NamedTuple):
    """The grids and limits of one try at a gene. A gene that needs more steps or points gets another."""

    grid: Grid
    shifted: Grid  # by half a step: the two agree if the points resolve the loss
    offset_perturbations: jax.Array  # directions × points × samples: the derivatives of the shifted weights
    shift_perturbations: jax.Array  # directions × points: the same for its shift_weights
    perturbed: jax.Array  # whether there are any, as there are for an Empirical offset
    max_steps: jax.Array
    step_tolerance: jax.Array
    grid_tolerance: jax.Array
    cells: Cells | None  # if samples are pooled


class Block(NamedTuple):
    """Genes as they are sent to the devices."""

    values: jax.Array  # not finite where missing
    weights: jax.Array | None  # if each value has its own
    parameter: jax.Array  # of the loss
    shift: jax.Array  # which has been taken off the values


class Chosen(NamedTuple):
    """Which genes of a block to fit. Each device takes the first ``genes`` of its own."""

    rows: jax.Array  # positions in the device's part of the block
    starts: jax.Array
    genes: jax.Array


class Gene(NamedTuple):
    """One gene's data."""

    y: jax.Array  # 0 where it is missing
    parameter: jax.Array  # of the loss
    baseline: jax.Array  # which has been taken off y
    start: jax.Array  # theta from a coarser grid; not finite if there is none


class GeneFit(NamedTuple, Generic[A]):
    """Of one gene on a device; on the host, of many, with genes first."""

    theta: A
    covariance: A  # of the curve, given the offset
    df: A  # of that covariance
    offset_influence: A  # directions × curve
    influence: A  # curve × units; empty unless the spec keeps it
    plain: A  # the curve's covariance if all values had a noise of 1; the same
    scatter: (
        A  # the noise about the uncorrected curve, and how far covariates inflate the intercept's variance; the same
    )
    naive: A  # theta of the uncorrected fit
    statistic: A
    test_df: A
    level: A  # the gene's mean, on eta's scale
    noise: A  # the variance of one value, on eta's scale
    least_noise: A  # what counting alone would give; 0 for values that are not counts
    over_people: A  # the fields of regression.OverPeople; empty without people
    test_status: A  # of the uncorrected fit and the test
    published: A  # equation (6), in closed form without people; else 0
    parameter: A
    nuisance: A
    restart: A  # where a finer grid should start, if this one nearly sufficed; empty in closed form
    shortcuts_held: A  # whether the shortcuts gave the score of the loss as written
    n: A
    status: A
    # The kernel fills these in last.
    baseline: A = _LATER  # which theta, naive and level lack until the host adds it
    columns: A = _LATER  # the fields of CurveColumns; empty in a comparison
    naive_columns: A = _LATER
