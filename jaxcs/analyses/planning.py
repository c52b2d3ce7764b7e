"""Plan a study: its power, and the errors of its corrected amplitudes and peaks."""

import bisect
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcs.analyses.pilot import pilot_noise
from jaxcs.analyses.result import Result
from jaxcs.analyses.summary import listed
from jaxcs.inputs.panel import Panel
from jaxcs.inputs.samples import PerSample, gather
from jaxcs.losses import as_loss
from jaxcs.offsets import BySample, Offset
from jaxcs.panels.options import Options
from jaxcs.panels.own_offsets import on_best_time
from jaxcs.panels.plan import Noise, PlannedStudy
from jaxcs.panels.plan_power import power_of
from jaxcs.solver.minimisers import NEWTON
from jaxcs.support.limits import number_between, whole_number
from jaxcs.support.messages import counted, listing, warn
from jaxcs.support.times import to_hours
from jaxcs.support.timing import Timing

_MOST_COPIES = 10**6
_PEAKS = 16  # over half a turn, after which all repeats


def power(
    time: PerSample,
    *,
    amplitude: ArrayLike,
    noise_sd: float | Result,
    offset: Offset | None = None,
    subject: PerSample | None = None,
    alpha: float = 0.05,
    people: int | Sequence[int] | None = None,
    replicates: int | Sequence[int] | None = None,
    target: float | None = None,
    baseline_sd: float | None = None,
    peak_time: float | str | None = None,
    period: float = 24,
) -> pd.DataFrame:
    """The power of ``fit`` to find a rhythm in a planned study, and the standard errors of its amplitude and peak.

    The forecast is for a Berkson fit of one harmonic under squared loss, with no covariates or moderation. A plan needs
    four people, or four samples that are each another person. For one person's series, leave out ``subject`` and
    ``offset``, and give ``baseline_sd=0``.

    In a small study, power comes from 10,000 seeded trials, and another order or origin of the times can move it by
    0.01. If people's schedules differ, those trials are real fits, and take a few seconds for each size. With over 500
    people, of whom a few hold most of the information, power is only a rough guide.

    Args:
        time: The planned wall-clock time of each sample; with ``people``, those of one person.
        amplitude: One or several, on internal time, in the unit of the noise.
        noise_sd: The SD of one sample, apart from baselines and error in time. A pilot's ``Result`` gives that of its
            median gene, so filter the pilot to genes like yours, and fit it with an offset and ``subject``. If most of
            its rhythms are strong, the noise is a small remainder, and gets a warning. For counts it is approximate:
            that of natural logs at the pilot's depth.
        offset: The distribution of recorded time less internal time. None is for offsets that will be measured. An
            ``Empirical`` or estimated one adds its own error, which more samples do not shrink; m people add about SD /
            √m to the peak's. A ``BySample`` has a value for each of these times, and counts as predicted, with one
            departure for all of a person's samples.
        subject: Each sample's person. Without it, or ``people``, each sample is another person.
        alpha: The p-value below which a rhythm counts as found. For a panel, 0.001 is a fair start.
        people: So many people are each sampled at all the times. A list gives rows for each number.
        replicates: The whole plan is carried out so many times, with new people. It may be a list too.
        target: Give the smallest study with this power. One number of people or replicates is then the most allowed;
            with neither, replicates are added.
        baseline_sd: The SD of people's baselines: the pilot's, or else 0. They cost nothing if everyone is sampled
            evenly round the clock.
        peak_time: The internal time of the peak. By default, results are averaged over all. That can mislead on uneven
            times: for 30 people at 9, 13 and 17 h, an average power of 0.70 can be 0.23 to 0.98 by peak.
        period: The rhythm's period.

    Returns:
        A row for each amplitude and size: ``amplitude``, ``power``, ``amplitude_se``, ``peak_time_se``, ``people``,
        ``samples`` and ``replicates``. Its ``attrs`` hold the settings.
    """
    if people is not None and (subject is not None or replicates is not None):
        raise ValueError("people gives everyone the same times. Leave out subject and replicates, or else people.")
    amplitudes = np.array([_at_least_zero("amplitude", one) for one in listed(amplitude)])
    if not amplitudes.size:
        raise ValueError("amplitude is empty. Give one or more.")
    noise = pilot_noise(noise_sd) if isinstance(noise_sd, Result) else Noise(number_between("noise_sd", noise_sd, 0), 0)
    if baseline_sd is not None:
        noise = noise._replace(baseline=_at_least_zero("baseline_sd", baseline_sd))
    if isinstance(offset, str):
        raise TypeError("A plan has no genes to estimate offsets from. Give a pilot's result.clocks.offset.")
    options = Options(offset, None, "berkson", period, 1, as_loss("squared"), NEWTON, 0.95, "float64", None)
    plan = _plan(time, subject, people is not None, noise, options, peak_time, alpha)
    name, given = ("replicates", replicates) if people is None else ("people", people)
    sizes = _sizes(plan, name, given, searching=target is not None)
    if target is None:
        parts = [_rows(plan, amplitudes, copies) for copies in sizes]
    else:
        number_between("target", target, 0, 1)
        parts = [_rows(plan, one, _smallest(plan, one, sizes, target)) for one in amplitudes[:, None]]
    table = pd.concat(parts, ignore_index=True)
    if people is not None:
        table["replicates"] = 1
    if target is not None and len(short := table[table["power"] < target]):
        warn(
            f"No study of up to {sizes[-1]:,} {name} reaches a power of {target:g} for an amplitude of "
            f"{listing(f'{one:g}' for one in short['amplitude'])}. Those rows show the largest."
        )
    table.attrs = {
        "noise_sd": noise.within,
        "baseline_sd": float(noise.baseline),
        "offset": "none" if offset is None else repr(offset),
        "alpha": plan.alpha,
        "period": float(period),
        "peak_time": None if peak_time is None else float(plan.peaks[0] / (2 * np.pi) * period),
        "target": None if target is None else float(target),
    }
    return table


def _at_least_zero(name: str, value: object) -> float:
    zero = isinstance(value, int | float | np.number) and not isinstance(value, bool) and value == 0
    return 0.0 if zero else number_between(f"{name}, unless it is 0,", value, 0)


def _plan(
    time: PerSample,
    subject: PerSample | None,
    one_person: bool,
    noise: Noise,
    options: Options,
    peak_time: float | str | None,
    alpha: float,
) -> PlannedStudy:
    period, alpha = options.period, number_between("alpha", alpha, 0, 1)
    if isinstance(time, str) or not np.ndim(time) or not (count := np.shape(time)[0]):
        raise ValueError(f"time must list the planned times, such as [0, 4, 8, 12, 16, 20], not {time!r}.")
    if subject is not None and np.ndim(subject) == 1 and (given := np.shape(subject)[0]) != count:
        raise ValueError(f"subject has {counted(given, 'value')} for {counted(count, 'time')}. Give one for each.")
    others: tuple[Any, ...] = (
        subject,
        *([options.offset.mean, options.offset.sd] if isinstance(options.offset, BySample) else []),
    )
    labels = time.index if isinstance(time, pd.Series) and any(isinstance(one, pd.Series) for one in others) else None
    columns = Panel(np.zeros((0, count)), pd.Index([]), labels)
    samples = gather(columns, period, time, subject, None, None, None)
    if labels is None and any(np.ndim(one) and len(one) != count for one in others[1:]):
        raise ValueError(f"{options.offset!r} must have a value for each of the {counted(count, 'planned time')}.")
    offset, samples = on_best_time(options.offset, columns, samples, Timing(period))
    if (options := replace(options, offset=offset)).corrects:
        options.filter.check_rhythm_survives()
    if (distinct := options.model.distinct(samples.time)) < 3:
        raise ValueError(f"A rhythm takes at least 3 distinct times within a period, and the plan has {distinct}.")
    unit = np.arange(len(samples)) * (not one_person) if samples.subject is None else samples.subject
    peaks = np.arange(_PEAKS) / _PEAKS / 2 if peak_time is None else to_hours([peak_time], period) / period
    if not np.isfinite(peaks).all():
        raise ValueError(f"peak_time must be one time, not {peak_time!r}.")
    return PlannedStudy(options, samples.time, unit, noise, 2 * np.pi * peaks, alpha)


def _sizes(plan: PlannedStudy, name: str, given: int | Sequence[int] | None, searching: bool) -> Sequence[int]:
    """The numbers of copies of the plan to report, or to search among."""
    if given is None and not searching and plan.fewest_copies > 1:
        raise ValueError(
            f"The plan has {counted(plan.units, 'person', 'people')}, and a test takes 4. For one person's "
            "series, leave out subject and offset, and give no baselines: baseline_sd=0."
        )
    default = _MOST_COPIES if searching else 1
    wanted = listed(default if given is None else given) or [given]
    sizes = [whole_number(name, one, plan.fewest_copies, _MOST_COPIES) for one in wanted]
    if not searching:
        return sizes
    return sorted(sizes) if isinstance(given, Iterable) else range(plan.fewest_copies, sizes[0] + 1)


def _smallest(plan: PlannedStudy, amplitude: np.ndarray, sizes: Sequence[int], target: float) -> int:
    at = bisect.bisect_left(sizes, target, key=lambda copies: power_of(plan, amplitude, copies)[0])
    return sizes[min(at, len(sizes) - 1)]


def _rows(plan: PlannedStudy, amplitudes: np.ndarray, copies: int) -> pd.DataFrame:
    amplitude_se, peak_time_se = plan.standard_errors(amplitudes, copies)
    found = {"power": power_of(plan, amplitudes, copies), "amplitude_se": amplitude_se, "peak_time_se": peak_time_se}
    size = {"people": plan.units * copies, "samples": len(plan.time) * copies, "replicates": copies}
    return pd.DataFrame({"amplitude": amplitudes, **found, **size})
