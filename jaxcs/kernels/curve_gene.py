"""One gene's curve, from its values to its fit. Its cosinor gives the test of no rhythm, and the start."""

import functools

import jax
import jax.numpy as jnp

from jaxcs.accelerators import closed_form
from jaxcs.core.linalg import apply, first_fault
from jaxcs.core.status import Status
from jaxcs.core.sums import total
from jaxcs.inference import features
from jaxcs.inference.errors import published_statistic
from jaxcs.inference.identification import differs_from_flat, is_beyond_chance
from jaxcs.inference.no_rhythm import no_rhythm_test
from jaxcs.inference.reading import Cycle, read
from jaxcs.inference.sandwich import mapped
from jaxcs.inference.small_sample import is_unseen
from jaxcs.inference.tangent import OnTangent
from jaxcs.inference.unevenness import TimeScores
from jaxcs.kernels.arrays import Attempt, CurveFit, Gene, GeneFit, KernelSpec, Naive
from jaxcs.kernels.gene import gene_loss, score_derivatives
from jaxcs.kernels.shared import regression_of
from jaxcs.model.curve_design import CurveDesign
from jaxcs.model.design import Design
from jaxcs.model.regression import LeastSquares, Regression
from jaxcs.solver.beyond_cap import BeyondCap, Refunded
from jaxcs.solver.curve_search import CURVE_STEPS, CurveSearch
from jaxcs.solver.curve_stages import CurveFits, Starts, fit_curve_stages
from jaxcs.solver.gene_loss import GeneLoss
from jaxcs.solver.minimisers import NEWTON, Root
from jaxcs.solver.objectives import OBJECTIVES, Plain, SumOver
from jaxcs.solver.search import Limits
from jaxcs.solver.stages import Course, fit_stages
from jaxcs.solver.uncorrected import Uncorrected
from jaxcs.solver.without_rhythm import WithoutRhythm
from jaxcs.stencil.moments import Moments
from jaxcs.support.arrays import as_numpy_typed


class CurveKernel:
    """It fits one gene's curve.

    A fit is returned as a cosinor's is, with the curve's mean and its own waves as the coefficients. So whatever
    serves a cosinor's covariates, or checks its design, serves here. The parameters stand beside them.
    """

    def __init__(self, spec: KernelSpec, design: Design, attempt: Attempt) -> None:
        assert spec.curve is not None
        self.spec, self.design, self.attempt, self.curve = spec, design, attempt, spec.curve
        self._cycle = Cycle.of(self.curve, design.matrix.dtype)
        # On an even schedule, only the time scores of waves that it resolves are known to sum to zero.
        self._time_scores, resolved = None, (self.curve.harmonics or jnp.inf) <= design.waves.harmonics
        if spec.sum_over is SumOver.LOSS and resolved and not design.people:
            turns = design.waves.basis(attempt.stencil.turns[:, 0] * (features.TURN / self.curve.period))
            moments = Moments.of(design, attempt.stencil._replace(turns=turns), True)
            self._time_scores = TimeScores.of(design, moments, attempt.even_correction)

    def fitted(self, gene: Gene, weights: jax.Array | None) -> GeneFit[jax.Array]:
        """A complete gene has no ``weights`` of its own."""
        regression = regression_of(self.spec, self.design, self.design.weights if weights is None else weights)
        spec, n, loss = self.spec, regression.n, gene_loss(self.spec, self.design, gene, regression.weights)
        (cosinor, flat), design = (
            self._cosinor(regression, gene, loss),
            CurveDesign.of(self.curve, self.design, gene.shift),
        )
        starts = Starts(self._start(cosinor.best, gene.shift), self._start(cosinor.naive, gene.shift))
        limits, information = self.attempt.limits.unless_failed(flat.status), total(cosinor.information)
        fits = fit_curve_stages(Course(loss, n, gene.shift), design, starts, limits, information)
        beyond = self.attempt.beyond_cap and BeyondCap(design, self.attempt.beyond_cap, fits.information)
        root, derivatives = self._root(fits, starts.best, limits, information, beyond)
        sharp = beyond.sharpness(root.theta, beyond.waves(root.theta)[0]) > 1 if beyond else jnp.bool_(False)

        on_tangent = OnTangent.of(design, root.theta, fits, n)
        root = root._replace(scores=self._error_scores(root, fits, on_tangent))
        errors = on_tangent.errors(root, derivatives, self.attempt.offset_error.of_people)
        coefficients, to_cosinor = self._as_cosinor(design, root.theta, gene.shift)
        kept, size = to_cosinor[: max(spec.joint, self.design.waves.curve.stop)], self.curve.size
        bread = mapped(to_cosinor, root.bread[: design.size, : design.size])
        both = jnp.stack([root.theta[:size], fits.naive.theta[:size]])
        naive = self._naive(design, cosinor.naive, flat, fits, gene.shift)
        of_cosinor = naive.evidence.noise if self.design.people else cosinor.slopes.noise
        misfit = on_tangent.scatter.noise / (of_cosinor + jnp.finfo(n.dtype).eps ** 0.5 * fits.unit**2)
        return GeneFit(
            theta=coefficients,
            nuisance=root.theta[design.size :],
            errors=errors._replace(
                covariance=mapped(kept, errors.covariance), offset_influence=errors.offset_influence[:-2] @ kept.T
            ),
            published=published_statistic(self.design, root._replace(theta=coefficients, bread=bread)),
            naive=naive,
            equal_noise=None,
            influence=None,
            common_noise=on_tangent.common_noise(kept) if spec.joint else None,
            restart=jnp.zeros(0, n.dtype),
            n=n,
            status=self._status(flat, fits, root, on_tangent, sharp),
            curve=CurveFit.of(both[0], errors, misfit, jax.vmap(functools.partial(read, self.curve))(both)),
        )

    def _cosinor(self, regression: Regression, gene: Gene, loss: GeneLoss) -> tuple[Uncorrected, WithoutRhythm]:
        design = self.design
        if self.spec.in_closed_form:
            fit = LeastSquares.of(design, regression, gene.y, weighted := regression.weights * gene.y)
            return closed_form.uncorrected(design, fit, weighted, gene.parameter), closed_form.without_rhythm(
                design, fit
            )
        reached = fit_stages(loss, regression.n, gene.shift, self.attempt.limits)
        flat = WithoutRhythm.of(loss, reached, regression)
        return Uncorrected.of(loss, reached, regression, flat.null.spread), flat

    def _start(self, coefficients: jax.Array, shift: jax.Array) -> jax.Array:
        waves, mesor = self.design.waves, self.design.to_user[0] @ coefficients + shift
        _, amplitude, peak = features.shape_of(as_numpy_typed(coefficients[None, waves.rows]))
        peak_time = features.within_turn(peak.value[0]) * (self.curve.period / features.TURN)
        parameters = self.curve.from_cosinor(mesor, amplitude.value[0], jnp.asarray(peak_time))
        return jnp.concatenate([parameters, coefficients[waves.covariates], self.spec.loss.nuisance_start(mesor.dtype)])

    def _root(
        self, fits: CurveFits, start: jax.Array, limits: Limits, information: jax.Array, beyond: BeyondCap | None
    ) -> tuple[Root, jax.Array]:
        """The root of the corrected score, and that score's derivatives along the offset's own error."""
        spec, attempt, loss, found = self.spec, self.attempt, fits.best.gene, fits.best
        if spec.sum_over is SumOver.DESIGN and spec.solver is NEWTON:  # nothing is corrected
            scores = Plain(loss, loss.design.matrix).scores(found.theta)
            scores = scores if (cost := loss.baseline_cost(found.theta)) is None else scores + cost[1]
            none = jnp.zeros((len(attempt.offset_error.of_weights), len(start)), start.dtype)
            assert found.inverse is not None
            return Root(found.theta, found.inverse, scores, found.status), none
        objective, loss = OBJECTIVES[spec.sum_over], loss.by_draw
        own, check = (objective(loss, stencil) for stencil in (attempt.stencil, attempt.halfway))
        own, check = (Refunded(own, beyond), Refunded(check, beyond)) if beyond else (own, check)
        search = CurveSearch(own, limits, fits.unit, spec.solver, information=information)
        # The offset may blur a shape beyond recognition that the corrected loss still shows.
        start = jnp.where(found.status == Status.OK, found.theta, start)
        root = search.checked_root(start, check)
        derivatives = score_derivatives(attempt, lambda one: objective(loss, one).totals(root.theta).gradient, start)
        return root._replace(scores=self.design.by_person(root.scores)), derivatives

    def _error_scores(self, root: Root, fits: CurveFits, on_tangent: OnTangent) -> jax.Array:
        """The scores, less the share of their time scores that is no error. See unevenness.py."""
        if self._time_scores is None:
            return root.scores
        design, on_curve = on_tangent.design, fits.best.eta
        theta = root.theta[: design.size]

        def term(shift: jax.Array, weight: jax.Array) -> jax.Array:
            return weight * design.basis(theta, design.at(shift)) * (design.eta(theta, design.at(shift)) - on_curve)

        fixed = (1 - self._time_scores.unevenness(fits.best.gene.weights)) * on_tangent.regression.weights
        return root.scores.at[: design.size].add(-fixed * self.attempt.stencil.sum(term))

    def _as_cosinor(self, design: CurveDesign, theta: jax.Array, shift: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The curve's mean and waves, and then the covariates as the user gave them; and the gradient of these."""
        size, to_cosinor = self.curve.size, self._cycle.to_cosinor(self.design.waves, self.curve.period)
        values, gradients = self.curve.linearised(theta[:size], jnp.asarray(self._cycle.times))
        covariates = (theta[: design.size] * design.to_user)[size:]
        gradient = jax.scipy.linalg.block_diag(to_cosinor @ gradients.T, jnp.diag(jnp.ones_like(covariates)))
        return jnp.append(to_cosinor @ (values - shift), covariates), gradient

    def _naive(
        self, design: CurveDesign, cosinor: jax.Array, flat: WithoutRhythm, fits: CurveFits, shift: jax.Array
    ) -> Naive[jax.Array]:
        theta, fitted = fits.naive.theta, fits.naive.status == Status.OK
        of_curve, of_cosinor = self._as_cosinor(design, theta, shift)[0], apply(self.design.to_user, cosinor)
        return Naive(
            theta=jnp.where(fitted, of_curve, of_cosinor),
            parameter=fits.best.gene.parameter,
            evidence=no_rhythm_test(flat, self.design, self.spec.loss.bends),
            status=flat.status,
            parameters=jnp.where(fitted, theta[: self.curve.size], jnp.inf),
        )

    def _status(
        self, flat: WithoutRhythm, fits: CurveFits, root: Root, on_tangent: OnTangent, sharp: jax.Array
    ) -> jax.Array:
        size, found, newton = self.curve.size, root.status, self.spec.solver is NEWTON
        clear = worth_more = steady = jnp.bool_(True)
        if self.curve.has_shape:
            clear, steady = differs_from_flat(on_tangent, fits.best.theta[:size]), ~is_unseen(on_tangent.units)
            null, waves = flat.null, self.design.waves.count
            rhythmic = is_beyond_chance(null.explained, null.residual / null.regression.df, waves)
            worth_more = clear | rhythmic | (self.design.people is not None)
        # The first attempt is short, and optax may only be slow.
        may_go_on = (self.attempt.limits.max_steps < CURVE_STEPS) | (not newton)
        unfinished = (found == Status.TOO_MANY_STEPS) | (fits.unfinished & newton)
        singular = on_tangent.regression.status == Status.TOO_FEW_TIMES
        return first_fault(
            (flat.status != Status.OK, flat.status),
            (on_tangent.regression.df < 1, Status.TOO_FEW_SAMPLES),
            (may_go_on & unfinished & worth_more, Status.TOO_MANY_STEPS),
            (~jnp.isfinite(root.scores).all() & (fits.best.status != Status.RUNAWAY), Status.NOT_FINITE),
            (sharp & ((clear & (found == Status.OK)) | ((found != Status.OK) & worth_more)), Status.TOO_SHARP),
            (~clear, Status.UNIDENTIFIED),
            ((found == Status.UNRESOLVED) | self._lacks_period(root.theta[:size]), Status.UNRESOLVED),
            ((found != Status.OK) | singular | ~steady, Status.UNIDENTIFIED),
        )

    def _lacks_period(self, parameters: jax.Array) -> jax.Array:
        """Trials suggested one, but only this gene's own curve can show that its stencil was the right one."""
        if not self.curve.periodic:
            return jnp.bool_(False)
        times = self._cycle.times[1::8]
        values, again = (self.curve.values(parameters, jnp.asarray(times + on)) for on in (0, self.curve.period))
        return jnp.abs(again - values).max() > jnp.finfo(values.dtype).eps ** 0.4 * jnp.abs(values).max()
