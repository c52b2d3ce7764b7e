"""``jaxcs.power`` beside simulating each study and fitting it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxcs
from experiments import common

NOISE_SD, BASELINE_SD, PEAK = 0.3, 0.4, 5.0
OFFSETS = {"none": None, "SD 1.76": jaxcs.offsets.Normal(-2, 1.76), "SD 3": jaxcs.offsets.SkewNormal(-2, 3, 0.6)}


class Plan(NamedTuple):
    time: np.ndarray
    subject: np.ndarray | None = None


def _people(schedules: list[np.ndarray]) -> Plan:
    return Plan(np.concatenate(schedules), np.repeat(np.arange(len(schedules)), list(map(len, schedules))))


_rng = np.random.default_rng(0)
PLANS = {
    "6 samples": Plan(np.arange(0.0, 24, 4)),
    "4 times × 3": Plan(np.arange(0.0, 24, 6).repeat(3)),
    "48 random times": Plan(_rng.uniform(0, 24, 48)),
    "120 samples within 10 h": Plan(_rng.uniform(8, 18, 120)),
    "4 people × 12": _people([np.arange(0.0, 24, 2)] * 4),
    "8 people × 6": _people([np.arange(0.0, 24, 4)] * 8),
    "80 people × 3": _people([np.arange(0.0, 24, 8)] * 80),
    "12 people × 4, by day": _people([np.arange(8.0, 21, 4)] * 12),
    "12 people × 4, in staggered 9 h": _people([start + np.arange(0.0, 10, 3) for start in np.arange(0, 24, 2)]),
    "6 people × 3, in staggered 6 h": _people([start + np.arange(0.0, 7, 3) for start in np.arange(0, 24, 4)]),
    "150 people × 2, 3 h apart": _people([start + np.array([0.0, 3]) for start in np.linspace(0, 24, 150)]),
    "4 people × 24, and 117 × 1 by day": _people([np.arange(24.0)] * 4 + list(np.linspace(8, 18, 117)[:, None])),
    "64 samples, 60 of them at 2 times": Plan(np.repeat([8.0, 20, 2, 14], [30, 30, 2, 2])),
    "30 people with 1 to 8 visits": _people([_rng.uniform(0, 24, visits) for visits in _rng.integers(1, 9, 30)]),
}


def fitted(
    plan: Plan, amplitude: float, offset: jaxcs.offsets.Offset | None, studies: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Each row is a study with offsets of its own."""
    person = np.arange(len(plan.time)) if plan.subject is None else plan.subject
    shape = (studies, person.max() + 1)
    internal = plan.time - (0 if offset is None else offset.sample(shape, rng)[:, person])
    noise = rng.normal(0, NOISE_SD, (studies, len(person))) + rng.normal(0, BASELINE_SD, shape)[:, person]
    values = amplitude * np.cos((internal - PEAK) / common.HOURS_A_RADIAN) + noise
    with common.quietly():
        return jaxcs.fit(values, plan.time, offset=offset, subject=plan.subject, error_model="berkson").table


def compared(plan: Plan, offset: jaxcs.offsets.Offset | None, studies: int) -> dict[str, float]:
    """Power at the amplitudes nearest to 20, 50 and 80%. Errors where the amplitude is five times its own."""
    rng, noise = np.random.default_rng(0), {"noise_sd": NOISE_SD, "baseline_sd": BASELINE_SD}
    amplitudes = np.geomspace(0.02, 3, 30)
    table = jaxcs.power(plan.time, amplitude=amplitudes, offset=offset, subject=plan.subject, peak_time=PEAK, **noise)
    rows = [table.loc[(table["power"] - power).abs().idxmin()] for power in (0.2, 0.5, 0.8)]
    gaps = [
        row["power"] - (fitted(plan, row["amplitude"], offset, studies, rng)["p_value"] < 0.05).mean() for row in rows
    ]
    clear = table.loc[(table["amplitude"] / table["amplitude_se"] - 5).abs().idxmin()]
    fits = fitted(plan, clear["amplitude"], offset, studies, rng)
    return {
        "gap in power": max(gaps, key=abs),
        "amplitude over its SE": clear["amplitude"] / clear["amplitude_se"],
        "peak_time_se": clear["peak_time_se"],
        "amplitude_se over the SD": clear["amplitude_se"] / fits["amplitude"].std(),
        "peak_time_se over the SD": clear["peak_time_se"] / ((fits["peak_time"] - PEAK + 12) % 24).std(),
    }


def main() -> None:
    arguments = common.parser(__doc__)
    arguments.add_argument("--studies", type=common.positive, default=20_000)
    given = arguments.parse_args()
    rows = [
        {"plan": name, "offset": label, **compared(PLANS[name], offset, given.studies)}
        for name in common.progress(PLANS, "plans")
        for label, offset in OFFSETS.items()
    ]
    common.save(pd.DataFrame(rows), given.out, "power.csv")


if __name__ == "__main__":
    common.run(main)
