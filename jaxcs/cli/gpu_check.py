"""``jaxcs check-gpu``: the same fits of simulated studies on a GPU and on the CPU, compared and timed."""

import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import click
import jax
import numpy as np
import pandas as pd

from jaxcs.analyses.fitting import fit
from jaxcs.analyses.simulation import simulate
from jaxcs.offsets import BySample
from jaxcs.support.clock import wrap
from jaxcs.support.messages import JaxcsWarning

_VISITS, _CURVES_COST = 4, 50
_ALLOWED_GAP = {"float64": 0.01, "float32": 0.1}  # in standard errors. A search stops within a smaller part of one.
_ROW = "{:<28}{:>9}{:>8}{:>8}{:>10}{:>12}{:>14}  {}"


class Agreement(NamedTuple):
    gap: float  # the largest in an estimate, its standard error or a test's z, in standard errors
    other_status: int  # a count of genes

    @classmethod
    def of(cls, found: pd.DataFrame, expected: pd.DataFrame) -> "Agreement":
        both = (found["status"] == "ok") & (expected["status"] == "ok")
        differ, found, expected = int((found["status"] != expected["status"]).sum()), found[both], expected[both]
        apart = wrap((found["peak_time"] - expected["peak_time"]).to_numpy(), 24)
        clear = expected["amplitude"] > 3 * expected["amplitude_se"]  # or the peak is noise
        gaps = [(apart / expected["peak_time_se"])[clear]]
        for name in found.columns.intersection(["statistic", "of_term"]):
            gaps.append(np.sqrt(1 + found[name]) - np.sqrt(1 + expected[name]))
        for name in ("mesor", "amplitude"):
            gaps += [(found[part] - expected[part]) / expected[f"{name}_se"] for part in (name, f"{name}_se")]
        return cls(float(np.abs(np.concatenate(gaps)).max()) if both.any() else np.nan, differ)

    def holds(self, dtype: str) -> bool:
        return self.gap <= _ALLOWED_GAP[dtype] and not self.other_status


def run_gpu_check(genes: int, samples: int) -> None:
    gpu, cpu = _devices()
    click.echo(f"{gpu.device_kind} against the CPU, on {genes:,} genes × {samples:,} samples. Times are warm.")
    click.echo(_ROW.format("fit", "dtype", "CPU, s", "GPU, s", "speed-up", "gap, in SE", "other status", "").rstrip())
    failed = []
    for name, arguments in _cases(genes, samples):
        expected, cpu_seconds = _timed(cpu, arguments)
        for dtype in _ALLOWED_GAP:
            found, seconds = _timed(gpu, arguments | {"dtype": dtype})
            agreement = Agreement.of(found, expected)
            times = f"{cpu_seconds:.3f}", f"{seconds:.3f}", f"{cpu_seconds / seconds:.1f}"
            verdict = "agrees" if agreement.holds(dtype) else "DIFFERS"
            click.echo(_ROW.format(name, dtype, *times, f"{agreement.gap:.0e}", agreement.other_status, verdict))
            failed += [] if agreement.holds(dtype) else [f"{name} in {dtype}"]
    if failed:
        raise ValueError(f"The GPU's results differ from the CPU's for: {'; '.join(failed)}. Fit these on the CPU.")


def _devices() -> tuple[jax.Device, jax.Device]:
    if (first := jax.local_devices()[0]).platform == "cpu":
        raise ValueError(
            "JAX finds no GPU. Install jaxcs with its cuda or cuda13 extra, and see that JAX_PLATFORMS is not set."
        )
    try:
        return first, jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        raise ValueError("JAX is not allowed to use the CPU. Unset JAX_PLATFORMS.") from None


def _cases(genes: int, samples: int) -> Iterator[tuple[str, dict[str, Any]]]:
    """One for each kind of kernel."""
    study = simulate(genes, samples, 1)
    values, counts = study.expression, simulate(genes, samples, 1, counts=True)
    plain = {"expression": values, "time": study.samples["time"], "offset": study.offset}
    yield "squared", plain
    yield (
        "squared, 1% missing",
        plain | {"expression": values.mask(np.random.default_rng(0).random(values.shape) < 0.01)},
    )
    visited = simulate(genes, samples // _VISITS, _VISITS)
    yield "squared, with subjects", plain | {"expression": visited.expression, **visited.samples[["time", "subject"]]}
    counted = plain | {"expression": counts.expression, "time": counts.samples["time"], "size_factors": "total"}
    yield "poisson", counted | {"loss": "poisson"}
    yield "negative_binomial", counted | {"loss": "negative_binomial"}
    yield "negative_binomial, Berkson", counted | {"loss": "negative_binomial", "error_model": "berkson"}
    yield "pseudo_huber, order 2", plain | {"loss": "pseudo_huber", "order": 2}
    terms = {"covariates": {"group": np.resize(["a", "b"], samples)}, "rhythm_by": "group"}
    own = {"offset": BySample(study.samples["offset"].round(), np.resize([0.5, 1.0], samples))}
    for loss, given in (("squared", plain), ("poisson", counted)):
        yield f"{loss}, with terms", given | terms | {"loss": loss}
        yield f"{loss}, offsets by sample", given | own | {"loss": loss}
    rhythmic = simulate(max(genes // _CURVES_COST, 1), samples, 1, rhythmic=1.0)
    curve = {"curve": "damped", "expression": rhythmic.expression, "time": rhythmic.samples["time"]}
    yield "a damped curve", plain | curve | {"error_model": "berkson"}


def _timed(device: jax.Device, arguments: dict[str, Any]) -> tuple[pd.DataFrame, float]:
    """The table, and the seconds of a second fit."""
    with jax.default_device(device), warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxcsWarning)
        fit(**arguments)
        start = time.perf_counter()
        result = fit(**arguments)
        seconds, term = time.perf_counter() - start, arguments.get("rhythm_by")
        return result.table.assign(of_term=result.test(f"rhythm:{term}")["statistic"] if term else 0.0), seconds
