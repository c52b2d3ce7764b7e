"""Which error model the recorded times allow.

Under the classical model, recorded time is internal time plus independent noise. So it is at least as smooth as the
offset: |E exp(ikx)| ≤ |E exp(ikξ)| at every multiple k. A schedule breaks that.

Each person sums exp(ikx) over their samples, to a_u. Their *alignment* is R = |Σ a_u| / Σ |a_u|, from n = (Σ |a_u|)² /
Σ |a_u|² effective people. The evidence is the log likelihood ratio of n von Mises draws with the mean length R, beside
the length |E exp(ikξ)|. Classical error is ruled out if at some k up to 48 the evidence passes 10, or passes 5 while
people agree exactly. The middles of people's times get the same test.

Times that are rounded to a step δ of an hour or less are no schedule. So k stops at half a period over δ, and R is
multiplied by sinc(kδ / 2), with δ in radians. Hourly samples therefore allow both models. The unit of time is not
known, so steps are tried for times in hours, minutes and seconds, and in 24ths of the period.
"""

import numpy as np
from scipy import special

from jaxcs.inputs.samples import Samples
from jaxcs.panels.options import Options
from jaxcs.stencil.gains import frequencies
from jaxcs.support.arrays import by_person

_TOP_MULTIPLE = 48
# Log likelihood ratios. People's times agree exactly by chance far less often than they agree closely.
_DECISIVE, _DECISIVE_IF_EXACT = 10.0, 5.0
_HOURS = (1.0, 60.0, 3600.0)  # in the usual units of time
_ROUNDINGS = (1, 1 / 2, 1 / 4, 1 / 6, 1 / 12, 1 / 60)


def could_be_berkson(options: Options) -> bool:
    return options.offset is not None and options.order is None and options.loss_serves_berkson


def calls_for_berkson(options: Options, samples: Samples) -> bool:
    return could_be_berkson(options) and rules_out_classical(options, samples)


def rules_out_classical(options: Options, samples: Samples) -> bool:
    return bool(samples.unknown.any()) and any(_on_a_schedule(one, samples) for one in options.by_period)


def _on_a_schedule(options: Options, samples: Samples) -> bool:
    if options.offset is None:
        return False
    time, measured = samples.time[samples.unknown], (samples.time - samples.expected_offset)[samples.unknown]
    person = np.arange(len(time)) if samples.subject is None else samples.subject[samples.unknown]
    step = _rounding_step(time, options.period) / options.period
    # Higher multiples than this would only show that the times were rounded.
    top = min(_TOP_MULTIPLE, int(0.5 / step + 1e-9)) if step else _TOP_MULTIPLE
    try:
        allowed = np.abs(options.offset.characteristic(frequencies(options.period, top)))[1:]
    except ValueError:
        return False  # this offset serves a finite order only
    # Offsets that the panel gave are predictions. Others may have been measured, and then leave classical error.
    angles = options.model.angles(time if options.offset.error_df < np.inf else measured)
    # People who are seen in shifts may cancel each other's times, but the middles of their shifts still agree.
    middles = by_person(np.exp(1j * angles), person) / by_person(np.ones(len(time)), person)
    middles = np.angle(middles[np.abs(middles) > 0.2]) if len(middles) < len(time) else np.zeros(0)
    return _too_aligned(angles, person, allowed, step) or _too_aligned(middles, np.arange(len(middles)), allowed, step)


def _too_aligned(angles: np.ndarray, person: np.ndarray, allowed: np.ndarray, step: float) -> bool:
    if not len(angles):
        return False
    alignment, people = _alignment(angles, person, len(allowed))
    # Rounding blurs the times, and so it may not count as agreement.
    seen = np.minimum(alignment * np.sinc(np.arange(1, len(allowed) + 1) * step), 0.99)
    evidence = np.where(seen > allowed, people * _divergence(seen, np.minimum(allowed, 0.99)), 0.0)
    return bool((evidence > np.where(alignment > 0.999, _DECISIVE_IF_EXACT, _DECISIVE)).any())


def _rounding_step(time: np.ndarray, period: float) -> float:
    """The hour, the minute, or a usual step between them. 0 if the times are not rounded."""
    hours = [period / 24, *(hour for hour in _HOURS if hour <= period / 6)]
    steps, since = sorted({hour * part for hour in hours for part in _ROUNDINGS}, reverse=True), time - time[0]
    return next((step for step in steps if np.abs(since / step - np.round(since / step)).max() < 0.02), 0.0)


def _alignment(angles: np.ndarray, person: np.ndarray, top: int) -> tuple[np.ndarray, np.ndarray]:
    """At each multiple: how far people's times agree, from 0 to 1, and the effective number of people."""
    order = np.argsort(person, kind="stable")
    starts = np.flatnonzero(np.diff(person[order], prepend=-1))
    base, wave, rows = np.exp(1j * angles[order]), np.ones(len(angles), complex), []
    for _ in range(top):
        wave = wave * base
        sums = np.add.reduceat(wave, starts)
        sizes = np.abs(sums)
        total = sizes.sum()
        rows.append((abs(sums.sum()) / total, total**2 / (sizes @ sizes)) if total > 1e-3 * len(angles) else (0.0, 0.0))
    alignment, people = np.array(rows).T
    return alignment, people


def _divergence(seen: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Between von Mises distributions of these mean lengths, with the concentration of Banerjee and others (2005)."""

    def likelihood(length: np.ndarray) -> np.ndarray:
        concentration = length * (2 - length**2) / (1 - length**2)
        return concentration * (seen - 1) - np.log(special.i0e(concentration))

    return likelihood(seen) - likelihood(allowed)
