"""Fit slabs of genes: copy a block to the devices, run the kernel, and try again where that may help.

With a GPU, the checks of the values, the baselines, the fits and the table's estimates and intervals are computed on
the device. The design, p-values, q-values, warnings, estimated size factors and estimated offsets are computed on the
host. For a ``jax.Array``, the warnings fetch its first genes, at most 2,000, and a few of the clearest.

Each Newton step of a batch, and each step towards people's baselines, asks the host whether to go on. Loops over the
cycle's points have a fixed length, and squared loss has no steps.
"""

import copy
import functools
import threading
from dataclasses import replace
from enum import Enum, auto
from typing import TypeAlias

import jax
import numpy as np

from jaxcs.accelerators.switch import Accelerator
from jaxcs.core.people import Draws
from jaxcs.core.status import Status
from jaxcs.inference.errors import errors_in
from jaxcs.inference.no_rhythm import lacks_people
from jaxcs.inference.units import patterns_of
from jaxcs.inputs.panel import Panel, Slab
from jaxcs.inputs.samples import Samples
from jaxcs.kernels import shapes
from jaxcs.kernels.arrays import Attempt, Chosen, GeneFit, Keep, KernelSpec, Naive
from jaxcs.kernels.batches import Packed, local_devices, sharding
from jaxcs.kernels.blocks import fit_block
from jaxcs.kernels.columns import with_columns
from jaxcs.kernels.shapes import Shapes
from jaxcs.kernels.shared import Shared
from jaxcs.losses import LINKS
from jaxcs.model.design import Design
from jaxcs.offsets.base import offset_df
from jaxcs.panels import absent_levels
from jaxcs.panels.attempts import Effort, build_attempt, efforts, sum_over
from jaxcs.panels.block_values import Sent, check_values, send
from jaxcs.panels.few_people import Described, are_few
from jaxcs.panels.options import Options
from jaxcs.panels.padding import allows_padding, padded_attempt, padded_design, rounded_up
from jaxcs.solver.kernel_loss import KernelLoss
from jaxcs.solver.objectives import SumOver
from jaxcs.support.arrays import precision, staged

_Arrays: TypeAlias = tuple[Design, Attempt, Shared | None]
_PLACING = threading.Lock()  # threads that need the same arrays make them once


class Scope(Enum):
    """The coefficients that are to be open to any test. Each gene then keeps two covariances of them."""

    NONE = auto()
    CURVE = auto()
    ALL = auto()


class BlockFitter:
    """Options bound to their samples. It can be pickled, and meets the devices only when it is called."""

    def __init__(
        self,
        options: Options,
        samples: Samples,
        loss: KernelLoss,
        parameter: np.ndarray | None,
        panel: Panel,
        keep: Keep,
        scope: Scope,
    ) -> None:
        self.given, self.parameter, self._tallest_slab = (options, samples), parameter, panel.tallest_slab
        self._weighted, self._keep = samples.weights is not None or panel.weights is not None, keep
        self._scope = scope
        if panel.devices:
            self.devices = panel.devices
        self._bind(Described.of(options, samples), loss)

    def _bind(self, described: Described, loss: KernelLoss) -> None:
        options, samples = self.options, self.samples = described.options, described.samples
        self.described, self.design = described, Design.of(options.model, samples)
        if options.corrects and samples.unknown.any():
            options.filter.check_rhythm_survives()
        joint = {Scope.NONE: 0, Scope.CURVE: options.waves.curve.stop, Scope.ALL: self.design.size}[self._scope]
        over, sd = sum_over(options, samples, loss), options.sd_by_sample
        if over in (SumOver.LOSS, SumOver.LIKELIHOOD) and sd is not None:  # these correct a person's loss as a whole
            self.design = self.design._replace(draws=Draws.of(samples.person, sd))
        if options.curve:
            self.design = self.design._replace(times=staged([samples.best_time, samples.time]))
        self.spec = KernelSpec(loss, over, options.solver, self._keep, self._weighted, joint, options.curve)
        self._efforts: list[Effort] = []
        self._placed: dict[int, _Arrays] = {}

    def _rebound(self, described: Described) -> "BlockFitter":
        """A fitter that can take the same blocks."""
        fitter = copy.copy(self)
        fitter.devices, fitter.shapes = self.devices, self.shapes
        fitter._bind(described, self.spec.loss)
        return fitter

    def __getstate__(self) -> dict[str, object]:
        local = "devices", "shapes"
        return {name: value for name, value in vars(self).items() if name not in local} | {
            "_placed": {},
            "_efforts": [],
        }

    @functools.cached_property
    def devices(self) -> tuple[jax.Device, ...]:
        """Kept from the first call, since other threads do not see the caller's jax.default_device."""
        return local_devices()

    @functools.cached_property
    def shapes(self) -> Shapes:
        first = efforts(self.options, self.samples, self.spec, on_cpu=True)[0]
        pads = shapes.is_cpu(self.devices[0]) and allows_padding(self.spec.loss)
        samples = rounded_up(len(self.samples)) if pads else len(self.samples)
        by_person = self.design.size**2 * self.samples.people // 16 if self.design.people else 0
        # Of a gene's values, its results, or what each person does to its coefficients.
        width, accelerator = max(samples, self.spec.joint**2, by_person), first.accelerator
        if curve := self.spec.curve:  # each value has a gradient of its own, and genes differ far more in their steps
            width, accelerator = width * curve.size * (4 if self.options.corrects else 1), Accelerator.NONE
        return Shapes.of(self._tallest_slab, width, accelerator, self.devices)._replace(samples=samples)

    @property
    def _columns_on_host(self) -> bool:
        return self.shapes.on_cpu and not self.spec.curve

    def block_rows(self) -> int:
        return self.shapes.block * len(self.devices)

    def __call__(self, slab: Slab) -> tuple[GeneFit[np.ndarray], np.ndarray]:
        """The fits of a slab, and how many infinite values each gene had. A gene that failed has NaN."""
        rows = self.block_rows()
        with precision(self.options.dtype):
            blocks = [self._block(slab.rows(start, rows)) for start in range(0, len(slab.values), rows)]
        return blocks[0] if len(blocks) == 1 else jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)

    def patterns(self, slab: Slab) -> np.ndarray:
        """Which values each gene has. They are kept only for a fit that is open to any test."""
        kept = self.spec.joint
        return patterns_of(slab.of_samples(self.samples.columns)) if kept else np.zeros((len(slab.values), 0))

    def _block(self, slab: Slab) -> tuple[GeneFit[np.ndarray], np.ndarray]:
        count, used = len(slab.values), slab.of_samples(self.samples.columns)
        parameter = np.ones(count) if self.parameter is None else self.parameter[slab.first_row :][:count]
        sent = self._sent(used, parameter)
        check_values(slab, sent.suspects(self.options.loss), self.samples.columns, self.options.loss)
        fits = self._fits(sent)
        if self.samples.covariates.shape[1]:
            failed = (fits.naive.status != Status.OK) & (sent.varies | (fits.status == Status.TOO_FEW_SAMPLES))
            self._refit_without_absent_levels(fits, np.flatnonzero(failed), used, parameter)
        fits = self._as_asked(fits)
        if self._columns_on_host:
            with np.errstate(all="ignore"):
                fits = with_columns(self.spec, self.design.waves.first, self.options.reporting, fits)
        return fits, sent.survey.infinite.astype(np.int32)

    def _sent(self, slab: Slab, parameter: np.ndarray) -> Sent:
        return send(slab, parameter, self.options.dtype, self.spec.loss.shortcuts.location, self.shapes, self.devices)

    def _fits(self, sent: Sent) -> GeneFit[np.ndarray]:
        """Fit a block. A gene that the survey rules out costs nothing."""
        n = sent.survey.n
        faults = {
            Status.NOT_FINITE: sent.overflows,
            Status.NO_DATA: n == 0,
            Status.TOO_FEW_SAMPLES: n <= self.design.size,
            Status.CONSTANT: ~sent.varies,
        }
        status = np.select(list(faults.values()), list(faults), Status.OK)
        packed, rows = self._fitted(sent, np.flatnonzero(status == Status.OK)), np.flatnonzero(status)
        fits = packed.unpacked()
        fits.status[rows], fits.naive.status[rows], fits.n[rows] = status[rows], status[rows], n[rows]
        if not self.options.modifiers:  # single terms need fewer people than all do
            few = (fits.naive.status == Status.OK) & lacks_people(fits.naive.evidence, self.options.moderate)
            fits.status[few & (status == Status.OK)] = Status.TOO_FEW_PEOPLE
        fits = _blanked(packed, bool(self.options.corrects or self.spec.curve or not self.samples.on_recorded_time))
        if fits.influence is not None and not self.design.people:
            fits = fits._replace(influence=fits.influence[..., : len(self.samples)])
        return fits

    def _as_asked(self, fits: GeneFit[np.ndarray]) -> GeneFit[np.ndarray]:
        """Drop a few people's fixed baselines, and the influence of an offset that is exact."""
        covariates = self.given[1].covariates.shape[1]
        asked, estimated = self.options.waves.curve.stop + covariates, offset_df(self.options.offset) < np.inf
        wanted = [self.options.corrects and estimated, self.options.of_few_people]
        directions = np.repeat(wanted, [self.options.error_directions, 2])
        errors = errors_in(fits.errors, slice(asked))._replace(
            offset_influence=fits.errors.offset_influence[:, directions, :asked],
            of_covariates=fits.errors.of_covariates[:, :covariates],
        )
        naive = fits.naive._replace(theta=fits.naive.theta[:, :asked])
        common = jax.tree.map(lambda field: field[:, :asked, :asked] if field.ndim > 1 else field, fits.common_noise)
        if curve := fits.curve:
            own = curve.errors._replace(offset_influence=curve.errors.offset_influence[:, directions])
            fits = fits._replace(curve=curve._replace(errors=own))
        return fits._replace(theta=fits.theta[:, :asked], errors=errors, naive=naive, common_noise=common)

    def _refit_without_absent_levels(
        self, fits: GeneFit[np.ndarray], rows: np.ndarray, slab: Slab, parameter: np.ndarray
    ) -> None:
        """Fit these genes again in place, each with the covariates that it has. The other coefficients stay NaN."""
        if not rows.size:
            return
        values, weights, _ = failed = slab.taken(rows).on_host()
        values = np.where(np.isfinite(values) & (True if weights is None else weights > 0), values, np.nan)
        if self.spec.loss.link == LINKS["log"]:
            subject = self.given[1].subject if are_few(*self.given) else None
            members = absent_levels.level_members(self.given[1].covariates, subject)
            values = absent_levels.without_empty_levels(values, members)
        covariates = self.samples.covariates
        always = covariates.columns.isin(self.samples.modifiers)  # without one, the others would mean something else
        for columns, own in absent_levels.by_needed_columns(values, covariates.to_numpy(), always):
            fewer = replace(self.samples, covariates=self.samples.covariates.loc[:, columns])
            fitter = self._rebound(self.described._replace(samples=fewer))
            refits = fitter._fits(fitter._sent(failed._replace(values=values).taken(own), parameter[rows[own]]))
            for field, refit in zip(*map(jax.tree.leaves, (fits, _widened(refits, columns, self._scope))), strict=True):
                field[rows[own]] = refit

    def _fitted(self, sent: Sent, wanted: np.ndarray) -> Packed:
        """A column for each gene of the block, of which the ``wanted`` are filled."""
        count, packed, complete = len(sent.shift), None, sent.complete[wanted]
        complete &= 2 * complete.sum() > len(complete)  # a few are not worth a kernel of their own
        self._efforts = self._efforts or efforts(self.options, self.samples, self.spec, self.shapes.on_cpu)
        searches = self.spec._replace(accelerator=self._efforts[0].accelerator).searches
        # With no gene to fit, a call still tells the shapes of the numbers.
        for kind in np.unique(complete).tolist() or [sent.block.weights is None]:
            rows = wanted[complete == kind]
            if searches:  # a batch takes as many steps as its slowest gene, and sparse counts take the most
                rows = rows[np.lexsort((sent.survey.highest[rows], rows // self.shapes.block))]
            starts = np.full((len(rows), searches * (self.design.size + len(self.spec.loss.nuisance))), np.inf)
            for attempt, effort in enumerate(self._efforts):
                part = self._run(sent, rows, starts, kind, attempt)
                packed = packed or Packed(np.zeros((len(part.numbers), count)), part.layout)
                for whole, own in zip(packed.numbers, part.numbers, strict=True):  # quicker than all at once
                    whole[rows] = own
                if not (again := effort.worth_another_try(fits := part.unpacked(), self.spec.sum_over)).any():
                    break
                rows, starts = rows[again], fits.restart[again]
        assert packed is not None
        fits = packed.unpacked()
        for intercept in (fits.theta[:, 0], fits.naive.theta[:, 0], fits.naive.evidence.level):
            intercept += fits.shift + sent.shift
        return packed

    def _run(self, sent: Sent, rows: np.ndarray, starts: np.ndarray, complete: bool, attempt: int) -> Packed:
        """Run the kernel once. The values are there already, and each device fits those that it holds."""
        devices, block = self.devices, self.shapes.block
        counts = np.bincount(rows // block, minlength=len(devices)).astype(np.int32)
        shapes = self.shapes.for_retry(counts.max()) if attempt else self.shapes
        # The padding repeats a gene, so that it holds up no other.
        positions = np.full((len(devices), shapes.block), rows[-1] % block if rows.size else 0, np.int32)
        positions[used := np.arange(shapes.block) < counts[:, None]] = rows % block
        spec = self.spec._replace(
            accelerator=self._efforts[attempt].accelerator,
            batch=shapes.batch,
            devices=devices,
            complete=complete,
            makes_columns=not self._columns_on_host,
        )
        padded = np.repeat(starts[-1:] if rows.size else np.zeros((1, starts.shape[1])), positions.size, axis=0)
        padded[used.ravel()] = starts
        chosen = Chosen(*map(staged, (positions.ravel(), padded.astype(self.options.dtype), counts)))
        chosen = jax.device_put(chosen, sharding(devices, "genes"))
        packed = jax.device_get(fit_block(spec, *self._on_devices(attempt), sent.block, chosen))
        return Packed(packed.numbers[:, used.ravel() if devices[1:] else slice(len(rows))], packed.layout)

    def _on_devices(self, attempt: int) -> _Arrays:
        def cast(leaf: np.ndarray | float) -> np.ndarray:
            leaf = np.asarray(leaf)
            return leaf.astype(self.options.dtype, copy=False) if leaf.dtype.kind == "f" else leaf

        with _PLACING:
            if attempt not in self._placed:
                effort, width = self._efforts[attempt], self.shapes.samples
                arrays = padded_attempt(build_attempt(self.described, self.spec, effort, self.shapes.on_cpu), width)
                design, arrays = jax.tree.map(cast, (padded_design(self.design, width), arrays))
                spec = self.spec._replace(accelerator=effort.accelerator)
                shared = None if spec.curve else jax.tree.map(cast, Shared.of(spec, design, arrays))
                self._placed[attempt] = _put_once((design, arrays._replace(pools=None), shared), self.devices)
        return self._placed[attempt]


def _put_once(arrays: _Arrays, devices: tuple[jax.Device, ...]) -> _Arrays:
    """An array that stands in several places is sent once."""
    placed = jax.device_put({id(leaf): leaf for leaf in jax.tree.leaves(arrays)}, sharding(devices))
    return jax.tree.map(lambda leaf: placed[id(leaf)], arrays)


def _widened(fits: GeneFit[np.ndarray], fitted: np.ndarray, scope: Scope) -> GeneFit[np.ndarray]:
    """The fits with a place for every covariate, of which only the ``fitted`` have a number."""

    def widened(field: np.ndarray) -> np.ndarray:
        present = np.append(np.ones(field.shape[-1] - fitted.sum(), bool), fitted)
        wide = np.full((*field.shape[:-1], len(present)), np.nan)
        wide[..., present] = field
        return wide

    def both_ways(field: np.ndarray) -> np.ndarray:
        return widened(widened(field).mT) if field.ndim > 1 else field

    if scope is Scope.ALL and fits.common_noise:
        covariance, influence = both_ways(fits.errors.covariance), widened(fits.errors.offset_influence)
        errors = fits.errors._replace(covariance=covariance, offset_influence=influence)
        fits = fits._replace(errors=errors, common_noise=jax.tree.map(both_ways, fits.common_noise))
    return fits._replace(
        theta=widened(fits.theta),
        errors=fits.errors._replace(of_covariates=widened(fits.errors.of_covariates)),
        naive=fits.naive._replace(theta=widened(fits.naive.theta)),
        restart=fits.restart[:, :1] * np.nan,  # it is no longer needed
    )


def _all_finite(fields: object) -> np.ndarray:
    by_field = [np.isfinite(field).all(axis=tuple(range(1, field.ndim))) for field in jax.tree.leaves(fields)]
    return functools.reduce(np.logical_and, by_field)


def _needed(naive: Naive[np.ndarray]) -> Naive[np.ndarray]:
    """What must be finite. A curve need have no peak, and no uncorrected fit."""
    return naive if naive.parameters is None else naive._replace(columns=None, parameters=None)


def _blanked(packed: Packed, corrects: bool) -> GeneFit[np.ndarray]:
    """Fail every gene whose numbers are not finite, and blank the numbers of what failed."""
    fits = packed.unpacked()
    n, status, naive = fits.n.round().astype(np.int64), fits.status.astype(np.int8), fits.naive
    status[(status == Status.OK) & ~_all_finite(fits._replace(columns=None, naive=_needed(naive)))] = Status.NOT_FINITE
    for field in jax.tree.leaves((naive.parameters, naive.columns, fits.columns) if fits.curve else ()):
        field[np.isinf(field)] = np.nan
    failed, naive_status = np.flatnonzero(status), status.copy()
    tested = failed[corrects & (naive.status[failed] == Status.OK) & (status[failed] != Status.TOO_FEW_PEOPLE)]
    kept = jax.tree.map(lambda field: field[tested], naive)
    packed.numbers[:, failed], sound = np.nan, _all_finite(_needed(kept))
    for field, own in zip(*map(jax.tree.leaves, (naive, kept)), strict=True):
        field[tested[sound]] = own[sound]
    naive_status[tested[sound]] = Status.OK
    return fits._replace(n=n, status=status, naive=naive._replace(status=naive_status))
