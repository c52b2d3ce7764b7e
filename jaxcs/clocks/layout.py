"""How the samples are arranged for reading: people in folds, and values with baselines taken off."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.core.compiling import jit_to_keep
from jaxcs.core.people import People
from jaxcs.inputs.covariates import needed_columns
from jaxcs.inputs.samples import Samples
from jaxcs.model.random_intercept import whitening
from jaxcs.support.arrays import Array, by_person, float64_on_cpu, staged

# A small study leaves out one person at a time. More folds would add little to a larger one.
_FOLDS_IF_SMALL, _FOLDS, _SMALL_STUDY = 24, 10, 250
_MOST_VARIANCE_RATIO = 30.0
_FEWEST_REPEATS = 5  # samples beyond each person's first; with fewer, baselines are taken for noise


class Layout(NamedTuple):
    """Samples lie along the last axis."""

    people: People | None
    taken_off: Array  # the share of a person's mean that each of their samples loses
    basis: Array  # cos and sin of the likeliest internal time, 1 and covariates; less that share
    waves: Array  # cos and sin of recorded time, likewise
    folds: Array  # folds × samples: 1 where the sample is left out
    log_depth: Array
    trusted: Array  # each sample's weight in the curves; one of 0 is still read

    @classmethod
    def of(
        cls,
        samples: Samples,
        person: np.ndarray,
        angles: np.ndarray,
        expected: np.ndarray,
        trusted: np.ndarray,
        variance_ratio: float,
        marks: np.ndarray,
    ) -> "Layout":
        """``expected`` is each sample's exp(-i offset), as far as is known.

        ``variance_ratio`` is that of baselines to noise. The share that it gives leaves independent values.
        A person who has several clocks has a code in ``person`` for each, but is in one fold.
        """
        visits = np.bincount(person)
        taken_off = whitening(visits[person], variance_ratio)
        basis = np.vstack([np.cos(angles), np.sin(angles), basis_of(samples, np.exp(1j * angles) * expected)])
        basis -= taken_off * (by_person(basis.T, person) / visits[:, None])[person].T
        # People take the folds in turn, in order of their time of day, so that each fold spans the clock.
        people, owner = np.unique(samples.person, return_inverse=True)
        count = min(len(people), _FOLDS_IF_SMALL if len(person) <= _SMALL_STUDY else _FOLDS)
        first_turn = np.full(len(people), np.inf)
        np.minimum.at(first_turn, owner, np.round((angles - angles[marks.argmax()]) / (2 * np.pi), 7) % 1)
        fold = np.argsort(np.lexsort([np.bincount(owner, marks), first_turn.round(7)])) % count
        return cls(
            People.of(person),
            taken_off,
            basis[2:],
            basis[:2],
            1.0 * (fold[owner] == np.arange(count)[:, None]),
            samples.log_depth,
            1.0 * trusted,
        )

    @property
    def training_weights(self) -> Array:
        """Each sample's weight in each fold's curves, as folds × samples."""
        return (1 - self.folds) * self.trusted


def marks_of(values: np.ndarray) -> np.ndarray:
    """A number for each sample, from some genes × samples. It stands in for its position, and for an origin of time."""
    values = np.ma.masked_invalid(values)
    centred = values - values.mean(axis=1, keepdims=True)
    sizes = np.abs(centred).mean(axis=1, keepdims=True)
    varies = (sizes > 1e-12 * np.abs(values).max(axis=1, keepdims=True)).filled(False)
    return np.ma.filled(centred / sizes, 0.0).sum(axis=0, where=varies)


def basis_of(samples: Samples, waves: np.ndarray) -> np.ndarray:
    covariates = samples.covariates.to_numpy()
    covariates = covariates[:, needed_columns(covariates)]
    scaled = (covariates - covariates.mean(axis=0)) / covariates.std(axis=0)
    return np.vstack([waves.real, waves.imag, np.ones(len(waves)), scaled.T])


def unexplained(waves: Array, others: Array) -> np.ndarray:
    """The part of the waves that neither the mean nor a covariate explains."""
    return np.asarray(waves - waves @ np.linalg.pinv(others) @ others)


@contextmanager
def kernel_settings() -> Iterator[None]:
    """Whatever the user has set. They hold for one thread."""
    with float64_on_cpu(), jax.debug_nans(False):
        yield


def on_link_scale(link: str, values: jax.Array, log_depth: Array) -> jax.Array:
    """Half a count keeps a zero finite. NaN where a value is missing."""
    values = jnp.where(jnp.isfinite(values), values, jnp.nan)
    if link == "log":
        whole = ((values == jnp.round(values)) | jnp.isnan(values)).all(axis=1, keepdims=True)
        least = jnp.where(values > 0, values, jnp.inf).min(axis=1, keepdims=True)
        depth = jnp.exp(log_depth - log_depth.mean())
        return jnp.log(
            values / depth + jnp.where(whole, 0.5, jnp.where((values == 0).any(axis=1, keepdims=True), least / 2, 0.0))
        )
    if link == "logit":
        return jnp.log((values + 0.02) / (1.02 - values))
    return values


def prepared(values: jax.Array, layout: Layout, link: str) -> tuple[jax.Array, jax.Array]:
    """Genes × samples with a mean square of 1, and 0 where missing; then where they are present."""
    values = on_link_scale(link, values, layout.log_depth)
    present = jnp.isfinite(values)
    count = jnp.maximum(present.sum(axis=1, keepdims=True), 1)
    mean = jnp.where(present, values, 0.0).sum(axis=1, keepdims=True) / count
    values = jnp.where(present, values - mean, 0.0)
    if layout.people is not None:
        means = layout.people.totals(values) / jnp.maximum(layout.people.totals(1.0 * present), 1.0)
        values = jnp.where(present, values - layout.taken_off * means[:, layout.people.of_sample], 0.0)
    scale = jnp.sqrt((values**2).sum(axis=1, keepdims=True) / count)
    return values / jnp.where(scale > 1e-12 * jnp.abs(mean), scale, jnp.inf), present


def median_ratio(values: np.ndarray, samples: Samples, person: np.ndarray, angles: np.ndarray, link: str) -> float:
    """The median gene's ρ = (between / σ² - (people - 1)) / n, by one-way analysis of variance of its residuals.

    It only sets the whitening, which all genes share. Henderson's ρ is close to it, but a change of 1% can choose
    another gene, and so move a person's offset by a fifth of its standard error.
    """
    visits = np.bincount(person)
    if len(person) - len(visits) < _FEWEST_REPEATS:
        return 0.0
    with kernel_settings():
        values = np.asarray(_on_link_scale(link, staged(values), samples.log_depth))
    present = np.isfinite(values)
    values = np.where(present, values, 0.0)
    values = present * (values - values.sum(axis=1, keepdims=True) / np.maximum(present.sum(axis=1, keepdims=True), 1))
    basis = basis_of(samples, np.exp(1j * angles))
    residuals = (values - values @ np.linalg.pinv(basis) @ basis) * present
    counts = by_person(1.0 * present.T, person)
    between = (by_person(residuals.T, person) ** 2 / np.maximum(counts, 1)).sum(axis=0)
    total, people, within = counts.sum(axis=0), (counts > 0).sum(axis=0), (residuals**2).sum(axis=1) - between
    if not (usable := (total >= people + 3) & (between > 0)).any():
        return 0.0
    noise = np.maximum(within, 1e-9 * between)[usable] / (total - people)[usable]
    ratios = (between[usable] / noise - people[usable] + 1) / total[usable]
    return float(np.clip(np.median(ratios), 0.0, _MOST_VARIANCE_RATIO))


_on_link_scale = jit_to_keep(static=1)(on_link_scale)
