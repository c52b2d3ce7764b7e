"""What goes into the kernel of ``fit`` and what comes out. Samples always lie along the last axis."""

from enum import Enum, auto
from typing import Generic, NamedTuple

import jax

from jaxcs.accelerators.nodes import Cells, Nodes
from jaxcs.accelerators.switch import Accelerator
from jaxcs.inference.columns import CurveColumns, NaiveColumns, Reporting
from jaxcs.inference.common_noise import CommonNoise
from jaxcs.inference.errors import EqualNoise, Errors, errors_in
from jaxcs.inference.no_rhythm import Evidence, no_rhythm_test
from jaxcs.inference.reading import Reading
from jaxcs.model.design import Design
from jaxcs.model.kernel_curve import KernelCurve
from jaxcs.solver.kernel_loss import KernelLoss
from jaxcs.solver.minimisers import NEWTON, Solver
from jaxcs.solver.objectives import SumOver
from jaxcs.solver.search import Limits
from jaxcs.solver.stages import Reached
from jaxcs.solver.without_rhythm import WithoutRhythm
from jaxcs.stencil.shifts import Stencil
from jaxcs.support.arrays import A


class Keep(Enum):
    """What a kernel returns beside a fit."""

    COLUMNS = auto()  # of a result's table
    EQUAL_NOISE = auto()  # for a comparison of groups
    INFLUENCE = auto()  # and that; for people who are in several groups


class KernelSpec(NamedTuple):
    """What a kernel is compiled for, beside the shapes of its arrays. An offset and an order are data."""

    loss: KernelLoss
    sum_over: SumOver
    solver: Solver
    keep: Keep
    weighted: bool
    joint: int = 0  # how many of the first coefficients are to be open to any test
    curve: KernelCurve | None = None
    accelerator: Accelerator = Accelerator.NONE
    batch: int = 0  # genes that are vmapped together
    devices: tuple[jax.Device, ...] = ()
    complete: bool = True  # no value is missing, and all genes have the same weights
    makes_columns: bool = True  # or the host does, which on a CPU is as quick and spares compiling

    @property
    def in_closed_form(self) -> bool:
        return self.accelerator is Accelerator.CLOSED_FORM

    @property
    def searches(self) -> bool:
        """Whether a cosinor is fitted by the solver."""
        return not self.in_closed_form and not self.curve

    @property
    def before_correction(self) -> "KernelSpec":
        """With only what the uncorrected fits depend on, so that every correction shares their kernel."""
        plain = KernelSpec(self.loss, SumOver.DESIGN, NEWTON, Keep.COLUMNS, self.weighted)
        return plain._replace(batch=self.batch, devices=self.devices, complete=self.complete)


class OffsetError(NamedTuple):
    """The directions in which the offset itself may be wrong, each by one standard error."""

    of_weights: jax.Array  # directions × the derivatives of the stencil's weights; an exact offset has none
    of_curve: jax.Array  # 2 × curve × curve: how a few people's own offsets turn and shrink their curve
    of_people: jax.Array  # the SDs of that turn and that shrinkage


class Attempt(NamedTuple):
    """The stencils and limits of one try at a gene. A gene that needs more steps or points gets another."""

    stencil: Stencil
    halfway: Stencil  # half a step on: the two agree if their points resolve the loss
    even_correction: jax.Array  # the turn that corrects squared loss on an even schedule
    offset_error: OffsetError
    limits: Limits
    pools: tuple[Cells, Nodes, Nodes] | None  # if samples are pooled
    reporting: Reporting
    beyond_cap: Stencil | None = None  # of a curve: it keeps what the whole series loses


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


class Verdict(NamedTuple):
    """The test of no rhythm."""

    evidence: Evidence[jax.Array]
    status: jax.Array  # of the uncorrected fits
    spread: jax.Array  # of the fit without a rhythm

    @classmethod
    def of(cls, fits: WithoutRhythm, design: Design, loss: KernelLoss) -> "Verdict":
        return cls(no_rhythm_test(fits, design, loss.bends), fits.status, fits.null.spread)


class Gene(NamedTuple):
    """One gene's data."""

    y: jax.Array  # 0 where it is missing
    parameter: jax.Array  # of the loss
    shift: jax.Array  # which has been taken off y
    start: jax.Array  # theta from a coarser stencil; not finite if there is none
    reached: Reached | None = None  # by the solver's uncorrected fits
    verdict: Verdict | None = None  # on those fits


class Naive(NamedTuple, Generic[A]):
    """What needs no correction. A gene keeps it if only its correction fails."""

    theta: A
    parameter: A  # of the loss
    evidence: Evidence[A]
    status: A
    columns: NaiveColumns | None = None
    parameters: A | None = None  # of a curve. They are not finite if it has no fit, and the rest is then the cosinor's.


class CurveFit(NamedTuple, Generic[A]):
    """A curve's own parameters."""

    parameters: A
    errors: Errors[A]
    misfit: A  # the variance about the uncorrected curve, over that about the cosinor
    readings: Reading | None  # of the corrected curve and the naive one, until they have made columns

    @classmethod
    def of(
        cls, parameters: jax.Array, errors: Errors[jax.Array], misfit: jax.Array, readings: Reading
    ) -> "CurveFit[jax.Array]":
        own = errors_in(errors, slice(len(parameters)))._replace(of_covariates=parameters[:0])
        return CurveFit(parameters, own, misfit, readings)


class GeneFit(NamedTuple, Generic[A]):
    """The fit of one gene on a device. On the host it is of many, with genes first."""

    theta: A
    nuisance: A
    errors: Errors[A]
    published: A  # equation (6) of the paper
    naive: Naive[A]
    equal_noise: EqualNoise[A] | None  # if the spec keeps it
    influence: A | None  # curve × units; the same
    common_noise: CommonNoise[A] | None  # of the spec's joint coefficients
    restart: A  # where a finer stencil should start, if this one nearly sufficed; empty in closed form
    n: A
    status: A
    curve: CurveFit[A] | None = None  # if one is fitted. Theta then holds its mean and its own waves.
    # The kernel fills these in for a whole batch.
    shift: A | None = None  # which it took off y. The host adds it to the intercepts and the level, in float64.
    columns: CurveColumns | None = None
