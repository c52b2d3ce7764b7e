"""Curves: agreement with SciPy, recovery under an offset, and speed."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import optimize, special

import jaxcs
from experiments import changes, common
from experiments.measuring import seconds
from jaxcs import curves

Rng = np.random.Generator
_CYCLE = np.linspace(0, 24, 2401)

# The shipped curves once more, without JAX. Their parameters are in the order of the starts.
IN_NUMPY = {
    "damped": lambda p, t: p[0] + p[1] * np.exp(-p[4] * t) * np.cos(2 * np.pi * (t - p[2]) / p[3]),
    "sigmoid": lambda p, t: p[0] + p[1] * special.expit(p[4] * (np.cos(np.pi * (t - p[2]) / 12) - p[3])),
}


def _chirp(theta: Mapping[str, Any], time: Any) -> Any:
    return theta["level"] + theta["size"] * jnp.cos((time - theta["phase"]) * jnp.pi / 12 + theta["drift"] * time**2)


def _skewed(theta: Mapping[str, Any], time: Any) -> Any:
    angle = (time - theta["phase"]) * jnp.pi / 12
    return theta["level"] + theta["size"] * jnp.cos(angle + theta["skew"] * jnp.cos(angle))


CHIRP = jaxcs.Curve(_chirp, lambda m, a, p: {"level": m, "size": a, "phase": p, "drift": 0.0}, name="chirp")
SKEWED = jaxcs.Curve(_skewed, lambda m, a, p: {"level": m, "size": a, "phase": p, "skew": 0.0}, name="skewed")


class World(NamedTuple):
    curve: jaxcs.Curve
    truth: dict[str, Any]  # a pair is a range, from which each gene draws
    span: float

    def genes(self, count: int, rng: Rng) -> dict[str, np.ndarray]:
        return {name: rng.uniform(*np.resize(value, 2), (count, 1)) for name, value in self.truth.items()}

    def at(self, theta: dict[str, np.ndarray], time: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(self.curve.function(theta, time))


def sigmoid_world(steepness: Any) -> World:
    truth = {"minimum": 0, "height": 2, "phase": (0, 24), "threshold": (-0.3, 0.3), "steepness": steepness}
    return World(curves.sigmoid, truth, 24)


_DAMPED = {"baseline": 5, "initial_amplitude": 1, "phase": (0, 24), "period": (23, 25), "damping": (0, 0.03)}
WORLDS = {
    "damped": World(curves.damped, _DAMPED, 72),
    "chirp": World(CHIRP, {"level": 5, "size": 1, "phase": (0, 24), "drift": (-2e-4, 2e-4)}, 72),
    "skewed": World(SKEWED, {"level": 5, "size": 1, "phase": (0, 24), "skew": (0.2, 0.6)}, 24),
    "sigmoid, 2 to 8": sigmoid_world((2, 8)),
    "sigmoid, 8": sigmoid_world(8),
    "sigmoid, 30": sigmoid_world(30),
}


def recovery(
    world: World, studies: int, rng: Rng, genes: int = 4, samples: int = 400, sd: float = 1.5
) -> dict[str, Any]:
    """Each study has new times and offsets. Figures are of the genes that are ok, in percent."""
    offset, parts = jaxcs.offsets.Normal(0, sd), []
    for _ in range(studies):
        internal, theta = rng.uniform(0, world.span, samples), world.genes(genes, rng)
        y, recorded = rng.normal(world.at(theta, internal), 0.3), internal + offset.sample(samples, rng)
        result, cycle = jaxcs.fit(y, recorded, offset=offset, curve=world.curve), world.at(theta, _CYCLE)
        table, amplitude = result.table, np.ptp(cycle, axis=1) / 2
        errors = result.coefficients - pd.DataFrame({name: values[:, 0] for name, values in theta.items()})
        period = theta["period"][:, 0] if "period" in theta else 24
        errors["phase"] = (errors["phase"] + period / 2) % period - period / 2
        peak = _nearest_peaks(world, theta, table["peak_time"].to_numpy())
        own = {
            "ok": table["status"] == "ok",
            "amplitude": table["amplitude"] / amplitude,
            "naive amplitude": table["naive_amplitude"] / amplitude,
            "amplitude covered": (table["amplitude_low"] <= amplitude) & (amplitude <= table["amplitude_high"]),
            "peak covered": (table["peak_time_low"] <= peak) & (peak <= table["peak_time_high"]),
        }
        parts.append(pd.DataFrame(own).join(errors.abs() <= 1.966 * result.standard_errors))
    found = pd.concat(parts)
    means = 100 * found[found["ok"]].mean()
    covered = means[list(world.truth)]
    summary = {"ok": 100 * found["ok"].mean(), **means.drop(["ok", *world.truth])}
    return summary | {"least covered parameter": covered.min(), "most": covered.max(), "which": covered.idxmin()}


def _nearest_peaks(world: World, theta: dict[str, np.ndarray], found: np.ndarray) -> np.ndarray:
    """The true curves peak once a cycle, and a peak near midnight may be reported on either day."""
    times = np.linspace(-12, 36, 9601)
    values = world.at(theta, times)
    is_peak = (values >= np.roll(values, 1, axis=1)) & (values >= np.roll(values, -1, axis=1))
    return times[np.where(is_peak, np.abs(times - found[:, None]), np.inf).argmin(axis=1)]


def flat_genes(world: World, studies: int, rng: Rng) -> dict[str, float]:
    offset, tables = jaxcs.offsets.Normal(0, 1.5), []
    for _ in range(studies):
        recorded = rng.uniform(0, world.span, 400) + offset.sample(400, rng)
        tables.append(jaxcs.fit(rng.normal(5, 0.3, (100, 400)), recorded, offset=offset, curve=world.curve).table)
    table = pd.concat(tables)
    tested, called, ok = table["p_value"].notna(), table["p_value"] < 0.05, table["status"] == "ok"
    return {"flat: tested": 100 * tested.mean(), "called": 100 * called.mean(), "ok": 100 * ok.mean()}


def by_scipy(name: str, values: np.ndarray, time: np.ndarray, **options: Any) -> np.ndarray:
    """From the same start as jaxcs takes, with a cosinor by NumPy."""
    waves = np.column_stack([np.ones(len(time)), np.sin(time * np.pi / 12), np.cos(time * np.pi / 12)])
    found = []
    for y, (mesor, sin, cos) in zip(values, np.linalg.lstsq(waves, values.T)[0].T, strict=True):
        start = getattr(curves, name).start(mesor, np.hypot(sin, cos), np.arctan2(sin, cos) * 12 / np.pi % 24)
        with np.errstate(all="ignore"):
            fit = optimize.least_squares(lambda p, y=y: IN_NUMPY[name](p, time) - y, list(start.values()), **options)
        found.append(fit.x)
    return np.array(found)


def agreement(name: str, values: np.ndarray, time: np.ndarray) -> dict[str, float]:
    """The gap is that of a gene's worst parameter, over its size if that is above 1."""
    result = jaxcs.fit(values, time, offset=None, curve=name)
    ok, ours = (result.table["status"] == "ok").to_numpy(), result.coefficients.to_numpy()
    theirs = by_scipy(name, values[ok], time, jac="3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15)
    gaps = (np.abs(ours[ok] - theirs) / np.maximum(np.abs(theirs), 1)).max(axis=1)
    own, other = (((IN_NUMPY[name](p.T[..., None], time) - values[ok]) ** 2).sum(axis=1) for p in (ours[ok], theirs))
    counts = {"ok": ok.sum(), "within 1e-5": (gaps < 1e-5).sum(), "SciPy lower": (other < own * (1 - 1e-9)).sum()}
    return {"genes": len(values), **counts, "median gap": np.median(gaps), "largest": gaps.max()}


def simulated(name: str, genes: int, rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    world, time = WORLDS["damped" if name == "damped" else "sigmoid, 2 to 8"], np.arange(48.0)
    return rng.normal(world.at(world.genes(genes, rng), time), 0.2), time


def most_rhythmic(study: jaxcs.Study, count: int = 200) -> tuple[np.ndarray, np.ndarray]:
    p_values = jaxcs.fit(study.expression, study.time, offset=None).table["p_value"].to_numpy()
    return study.expression.to_numpy()[np.argsort(p_values)[:count]], study.time.to_numpy()


def speed(rng: Rng) -> list[dict[str, Any]]:
    """20,000 × 48, warm. SciPy runs with its defaults on every 20th gene, and its time is scaled up."""
    rows, (rhythmic, time) = [], simulated("damped", 20_000, rng)
    mixed = np.where(rng.uniform(size=(20_000, 1)) < 0.3, rhythmic, rng.normal(5, 0.2, rhythmic.shape))
    for panel, values, offset in (
        ("rhythmic", rhythmic, None),
        ("30% rhythmic", mixed, None),
        ("rhythmic", rhythmic, 1.5),
    ):
        options = {"offset": offset and jaxcs.offsets.Normal(0, offset), "curve": "damped"}
        jaxcs.fit(values[:100], time, **options)
        jobs = partial(jaxcs.fit, values, time, **options), partial(by_scipy, "damped", values[::20], time)
        ours, theirs = seconds(*jobs, repeats=1 if offset else 3) * [1, 20]
        rows.append({"panel": panel, "offset SD": offset, "jaxcs, s": ours, "SciPy, s": theirs, "ratio": theirs / ours})
    return rows


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("part", choices=["agreement", "recovery", "speed"])
    parser.add_argument("--studies", type=common.positive, default=150)
    parser.add_argument("--seed", type=int, default=2)
    options = parser.parse_args(arguments)
    rng, rows = np.random.default_rng(options.seed), list[dict[str, Any]]()
    with common.quietly():
        if options.part == "speed":
            rows = speed(rng)
        for name in IN_NUMPY if options.part == "agreement" else ():
            rows.append({"curve": name, "data": "simulated", **agreement(name, *simulated(name, 200, rng))})
            if folder := common.data_folder():
                liver = most_rhythmic(changes.read(folder, "liver-hourly"))
                rows.append({"curve": name, "data": "liver-hourly", **agreement(name, *liver)})
        for name, world in common.progress(WORLDS.items(), "curves") if options.part == "recovery" else ():
            few = name in ("sigmoid, 8", "sigmoid, 30")
            rows.append({"curve": name, **recovery(world, options.studies // (3 if few else 1), rng)})
        if options.part == "recovery":
            flat = [
                {"curve": name, **flat_genes(WORLDS[name], options.studies // 15, rng)} for name in ("damped", "skewed")
            ]
            common.save(pd.DataFrame(flat), options.out, "curves_flat.csv")
    common.save(pd.DataFrame(rows), options.out, f"curves_{options.part}.csv")


if __name__ == "__main__":
    common.run(main)
