"""The whole ``fit`` call beside its peers, in one run: warm and cold time, memory, and agreement.

limma and edgeR run through Rscript, if it is there. The command line is timed if JAXCS_DATA is set.
"""

import multiprocessing
import os
import shutil
import subprocess
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcs
from experiments import common, peers, studies, waiting, whole_commands
from experiments.measuring import seconds, verdict, watched
from experiments.studies import OFFSET

_LOOPED_GENES = 200
# A case, its peer, and how many times faster than the peer it should be.
TARGETS = [
    ("squared", "lstsq", 1),
    ("squared", "limma", 10),
    ("missing", "lstsq", 1 / 3),
    ("missing", "limma", 20),
    ("subjects", "squared", 1 / 2),
    ("poisson", "statsmodels", 30),
    ("poisson", "edgeR", 9),
    ("negative_binomial", "edgeR", 4),
    ("negative_binomial, batch", "edgeR", 2),
    ("own Poisson, order 2", "statsmodels", 8),
    ("own robust, order 2", "statsmodels", 16),
    ("poisson, order 11", "poisson, order 2", np.nan),
    ("poisson, 1% runaways", "poisson", np.nan),
]


def own_poisson(y: Any, eta: Any) -> Any:
    return jnp.exp(eta) - y * eta


def own_robust(y: Any, eta: Any) -> Any:
    """It is not affine in y, so it takes the general route."""
    return jnp.sqrt(1 + (y - eta) ** 2)


def cases(genes: int, samples: int) -> tuple[np.ndarray, np.ndarray, dict[str, tuple[np.ndarray, dict]]]:
    """Times, depths, and each case's matrix and options. Every gene is rhythmic, which is the slow case."""
    rng = np.random.default_rng(0)
    time, depth = rng.uniform(0, 24, samples), rng.lognormal(0, 0.3, samples)
    internal = time - OFFSET.sample(samples, rng)
    mesor, amplitude, peak = (rng.uniform(*bounds, (genes, 1)) for bounds in ((1, 6), (0, 0.8), (0, 24)))
    eta = mesor + amplitude * np.cos((internal - peak) * np.pi / 12)
    values, counts = rng.normal(eta, 0.5), 1.0 * rng.poisson(depth * np.exp(eta))
    stuck = np.where(np.arange(genes)[:, None] % 100 == 0, np.arange(samples) == 0, counts)
    poisson = {"loss": "poisson", "size_factors": depth}
    overdispersed = 1.0 * studies.counts(depth * np.exp(eta), 0.1, rng)
    negative_binomial = {**poisson, "loss": jaxcs.losses.negative_binomial(0.1)}
    batch = pd.DataFrame({"batch": pd.Categorical(np.arange(samples) % 4)})
    return (
        time,
        depth,
        {
            "squared": (values, {}),
            "missing": (np.where(rng.random(values.shape) < 0.01, np.nan, values), {}),
            "subjects": (values, {"subject": np.arange(samples) // 10}),
            "poisson": (counts, poisson),
            "poisson, order 2": (counts, {**poisson, "order": 2}),
            "poisson, order 11": (counts, {**poisson, "order": 11}),
            "poisson, 1% runaways": (stuck, poisson),
            "negative_binomial": (overdispersed, negative_binomial),
            "negative_binomial, batch": (overdispersed, {**negative_binomial, "covariates": batch}),
            "own Poisson, order 2": (counts, {**poisson, "loss": own_poisson, "order": 2}),
            "own robust, order 2": (values, {"loss": own_robust, "order": 2}),
        },
    )


def _r_peers(time: np.ndarray, depth: np.ndarray, panels: dict[str, Any], repeats: int) -> dict[tuple[str, str], Any]:
    """Seconds and coefficients, by case and peer."""
    if not shutil.which("Rscript"):
        return {}
    peers = {case: peer for case, peer, _ in TARGETS if peer in ("limma", "edgeR")}
    with tempfile.TemporaryDirectory() as folder:
        for name, values in {"time": time, "depth": depth, **{name: panels[name][0] for name in peers}}.items():
            values.tofile(Path(folder, name))
        subprocess.run(["Rscript", Path(__file__).with_name("peers.R"), folder, str(repeats)], check=True)
        answers = {path.stem: np.fromfile(path) for path in Path(folder).glob("*.out")}
    return {
        (name, peers[name]): (answer[0], answer[1:].reshape(len(panels[name][0]), -1))
        for name, answer in answers.items()
    }


def _statsmodels_loop(counts: np.ndarray, design: np.ndarray, depth: np.ndarray) -> tuple[float, np.ndarray]:
    """Scaled up from the first genes."""
    import statsmodels.api as sm

    def loop() -> np.ndarray:
        models = (sm.GLM(y, design, sm.families.Poisson(), offset=np.log(depth)) for y in counts[:_LOOPED_GENES])
        return np.array([model.fit().params for model in models])

    return seconds(loop, repeats=3)[0] * max(len(counts) / _LOOPED_GENES, 1), loop()


def speed(genes: int, samples: int, repeats: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    time, depth, panels = cases(genes, samples)
    design = studies.cosinor(time)
    fits = {name: partial(jaxcs.fit, y, time, offset=OFFSET, **options) for name, (y, options) in panels.items()}
    cold, memory, fitted = {}, {}, {}
    for name, job in common.progress(fits.items(), "cold"):
        jax.clear_caches()
        cold[name], before, peak = watched(job)
        memory[name] = peak - before
    for name, job in common.progress(fits.items(), "compiling again"):
        fitted[name] = (job().table["status"] == "ok").mean()

    lstsq = partial(np.linalg.lstsq, design, panels["squared"][0].T)
    quick = {"lstsq": lstsq, **{name: fits[name] for name in ("squared", "missing", "subjects")}}
    warm = dict(zip(quick, seconds(*quick.values(), repeats=5 * repeats), strict=True))
    for name in common.progress([name for name in fits if name not in quick], "warm"):
        (warm[name],) = seconds(fits[name], repeats=repeats)
    peers = _r_peers(time, depth, panels, repeats) | {("squared", "lstsq"): (warm["lstsq"], lstsq()[0].T)}
    peers["poisson", "statsmodels"] = _statsmodels_loop(panels["poisson"][0], design, depth)
    warm["statsmodels"] = peers["poisson", "statsmodels"][0]

    rows = []
    for case, peer, target in TARGETS:
        theirs, answer = peers.get((case, peer), (warm.get(peer, np.nan), None))
        gap = (
            np.nan
            if answer is None
            else np.abs(fits[case](offset=None).coefficients[: len(answer)] - answer).max(axis=None)
        )
        ratio = theirs / warm[case]
        rows.append((case, peer, theirs, ratio, theirs / cold[case], target, verdict(ratio, target), gap))
    columns = ["case", "peer", "peer_seconds", "times_faster", "times_faster_cold", "target", "verdict", "largest_gap"]
    own = {
        "warm_seconds": {name: warm[name] for name in fits},
        "cold_seconds": cold,
        "added_heap_mb": memory,
        "share_ok": fitted,
    }
    return pd.DataFrame(rows, columns=columns), pd.DataFrame(own).rename_axis("case").reset_index()


def estimating(genes: int, samples: int, repeats: int) -> pd.DataFrame:
    """``estimate_offsets`` beside a squared fit, as the samples grow."""
    rows = []
    for count in common.progress((samples, 2 * samples, 4 * samples), "estimating"):
        time, _, panels = cases(genes, count)
        values = panels.pop("squared")[0]
        panels.clear()
        for subject in (None, np.arange(count) // 8):
            if subject is not None:  # one offset for each person
                internal = time - OFFSET.sample(count, 0)[subject]
                peaks = np.linspace(0, 24, genes)[:, None]
                values = np.random.default_rng(0).normal(np.cos((internal - peaks) * np.pi / 12) / 2, 0.5)
            jobs = (
                partial(jaxcs.estimate_offsets, values, time, subject=subject),
                partial(jaxcs.fit, values, time, offset=OFFSET),
            )
            cold, _ = seconds(*jobs, repeats=1)
            ours, fit = seconds(*jobs, repeats=repeats)
            judged = verdict(10 if count == samples else np.nan, ours / fit)
            rows.append((count, count if subject is None else count // 8, cold, ours, fit, ours / fit, judged))
    columns = ["samples", "people", "cold_seconds", "warm_seconds", "fit_seconds", "fits", "verdict"]
    return pd.DataFrame(rows, columns=columns)


def _fit_from_disk(path: Path, genes: int, people: int) -> tuple[float, float]:
    y = np.load(path, mmap_mode="r")[:genes]
    time, subject = np.linspace(0, 240, y.shape[1]), np.arange(y.shape[1]) % people if people else None
    jaxcs.fit(y[:1], time, offset=OFFSET, subject=subject)
    taken, _, peak = watched(lambda: jaxcs.fit(y, time, offset=OFFSET, subject=subject))
    return taken, peak


def scale() -> pd.DataFrame:
    """Each fit runs in a new process, so the peak is its own, with Python and JAX included."""
    shapes = {
        (1_000_000, 400): [(100_000, 0), (1_000_000, 0)],
        (2000, 5000): [(2000, 0)],
        (2000, 50_000): [(2000, 0), (2000, 10_000)],
    }
    rows, rng = [], np.random.default_rng(0)
    for shape, runs in common.progress(shapes.items(), "from disk"):
        with tempfile.TemporaryDirectory() as folder:
            stored = np.lib.format.open_memmap(path := Path(folder, "panel.npy"), "w+", float, shape)
            for part in np.array_split(stored, 100):
                rng.random(out=part)
            stored.flush()
            for genes, people in runs:
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                    rows.append(
                        (genes, shape[1], people, *process.submit(_fit_from_disk, path, genes, people).result())
                    )
    return pd.DataFrame(rows, columns=["genes", "samples", "people", "warm_seconds", "peak_heap_mb"])


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--genes", type=common.positive, default=20_000)
    parser.add_argument("--samples", type=common.positive, default=400)
    parser.add_argument("--repeats", type=common.positive, default=3)
    parser.add_argument("--skip-large", action="store_true", help="leave out the panels that need 3.2 GB of disk")
    options = parser.parse_args(arguments)
    device = {"device": jax.local_devices()[0].device_kind, "count": jax.local_device_count(), "cores": os.cpu_count()}
    common.save(pd.DataFrame([device | {"jax": jax.__version__, "numpy": np.__version__}]), options.out, "device.csv")
    with common.quietly():
        common.save(estimating(options.genes, options.samples, options.repeats), options.out, "estimating.csv")
        common.save(waiting.compiling_solve(options.repeats), options.out, "solve.csv")
        time, _, panels = cases(options.genes, options.samples)
        common.save(waiting.with_gpu_shapes(panels["squared"][0], time, options.repeats), options.out, "gpu-shapes.csv")
        panels.clear()
        ratios, own = speed(options.genes, options.samples, options.repeats)
    common.save(ratios, options.out, "ratios.csv")
    common.save(own, options.out, "times.csv")
    if data := common.data_folder():
        common.save(whole_commands.commands(data, options.repeats), options.out, "command-line.csv")
    if not options.skip_large:
        common.save(scale(), options.out, "memory.csv")
    if (ratios["largest_gap"] > 1e-3).any():
        raise ValueError("Without an offset, the coefficients differ from a peer's.")


if __name__ == "__main__":
    common.run(main)
