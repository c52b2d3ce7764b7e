"""What goes into a kernel and what comes out. Samples always lie along the last axis.

A gene's coefficients are the intercept, sin and cos of each harmonic, then covariates. The first two
kinds make up the *curve*.
"""

from typing import Any, NamedTuple

from jaxcs.engine.family import Family
from jaxcs.engine.people import People


class Recipe(NamedTuple):
    """Everything that a kernel is compiled for. An offset and an order are data, and are not here."""

    family: Family
    route: str  # "squared", or a key of routes.ROUTES
    harmonics: int
    berkson: bool
    solver: Any
    keep_influence: bool
    batch: int = 0  # genes that are vmapped together
    devices: tuple[Any, ...] = ()
    complete: bool = True  # no value is missing

    @property
    def waves(self) -> slice:
        return slice(1, 1 + 2 * self.harmonics)


class Design(NamedTuple):
    """Bases are coefficients × samples."""

    tested: Any  # at the best guess of each sample's time
    recorded: Any  # at recorded time; None if that is the tested basis
    corrected: Any  # filtered by the offset
    mixing: Any  # takes the tested basis to the corrected one, unless some offsets are known
    log_depth: Any
    to_user: Any  # undoes the centring and scaling of covariates
    first_guess: Any  # takes the uncorrected coefficients close to the corrected ones
    people: People | None


class Grid(NamedTuple):
    """Points of the cycle, with each sample's weights on them. Rows from ``count`` on are padding."""

    basis: Any  # points × waves
    weights: Any  # points × samples
    count: Any


class Attempt(NamedTuple):
    """One try at a gene. A gene that needs more steps or points gets another."""

    grid: Grid
    shifted: Grid  # by half a step: the two agree if the points resolve the loss
    nudges: Any  # changes of the shifted weights, for each way in which an Empirical offset may be off
    nudged: Any  # whether there are any
    max_steps: Any
    step_tolerance: Any
    grid_tolerance: Any


class GeneFit(NamedTuple):
    theta: Any
    covariance: Any  # of the curve, given the offset
    df: Any  # of that covariance
    drift: Any  # nudges × curve; their cross product is the covariance that the offset adds
    influence: Any  # curve × people (or samples); empty unless the recipe keeps it
    naive: Any  # theta of the uncorrected fit
    statistic: Any
    test_df: Any
    published: Any  # equation (6), for squared loss
    parameter: Any
    n: Any
    status: Any
