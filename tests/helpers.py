"""Small studies. A kernel is compiled for each number of samples, so most tests share one."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxcs import offsets, read_study

SAMPLES = 48
OFFSET = offsets.Normal(-2.0, 1.0)
ESTIMATES = ["mesor", "amplitude", "peak_time", "mesor_se", "amplitude_se", "peak_time_se", "statistic"]


def times(rng, count=SAMPLES):
    """Irregular, but round the clock."""
    return (np.arange(count) + rng.uniform(size=count)) * 24 / count


def waves(time, peaks=(3, 9, 15, 21), amplitude=1.0):
    return amplitude * np.cos((time - np.array(peaks)[:, None]) * np.pi / 12)


def panel(rng):
    time = times(rng)
    return 5 + waves(time) + rng.normal(0, 0.3, (4, SAMPLES)), time


def count_panel(rng):
    time, depth = times(rng), rng.lognormal(0, 0.3, SAMPLES)
    return rng.poisson(depth * np.exp(3 + waves(time, amplitude=0.7)) * rng.gamma(10, 0.1, (4, SAMPLES))), time, depth


def labelled(values):
    return pd.DataFrame(values, [f"g{at}" for at in range(len(values))], [f"s{at}" for at in range(values.shape[1])])


def basis(time, harmonics=1):
    angles = np.multiply.outer(time, np.arange(1, harmonics + 1)) * np.pi / 12
    return np.column_stack([np.ones(len(time)), np.stack([np.sin(angles), np.cos(angles)], -1).reshape(len(time), -1)])


def apart(a, b):
    """Hours round the clock."""
    return np.abs((np.asarray(a) - np.asarray(b) + 12) % 24 - 12)


def assert_same(first, second, rtol=1e-9, columns=ESTIMATES):
    assert (first["status"] == "ok").all()
    np.testing.assert_allclose(first[columns].to_numpy(), second[columns].to_numpy(), rtol=rtol, equal_nan=False)


def schedule(times=6):
    """Fixed times, with replicates."""
    return np.repeat(np.arange(times) * 24 / times, SAMPLES // times)


def thinned(cases, step, kept=lambda case: False):
    """Parameters of which .ci/run takes one in ``step``, and the ``kept``. The others are marked long."""
    return [
        pytest.param(
            *(case if isinstance(case, tuple) else [case]),
            marks=[pytest.mark.long] * bool(at % step and not kept(case)),
        )
        for at, case in enumerate(cases)
    ]


def case(name, sheet=None):
    """A small made-up study from tests/cases."""
    folder = Path(__file__).with_name("cases")
    return read_study(folder / name, sheet and folder / sheet)
