"""The whole ``fit`` call beside its peers, in one run: warm and cold time, memory, and agreement.

limma, edgeR and glmGamPoi run through Rscript, if they are there. The command line is timed if JAXCS_DATA is set.

limma is lmFit, eBayes and topTable; edgeR is glmFit and glmLRT; glmGamPoi is glm_gp with no shrinkage and no test.
glmGamPoi estimates a dispersion by likelihood, and jaxcs by moments. The statsmodels loop is scaled up from 200 genes.
The peers fit without a correction. At offset=None their coefficients agree with ours to 1e-14 for squared loss, and to
2.4e-6 for the rest. It takes about 25 minutes on 2 cores.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcs
from experiments import common, peers, scaling, studies, waiting, whole_commands
from experiments.measuring import seconds, verdict
from experiments.studies import OFFSET

_LOOPED_GENES = 200
# A case, its peer, and how many times faster than the peer it should be: warm and, for some, cold.
TARGETS = [
    ("squared", "lstsq", 1),
    ("squared", "limma", 10, np.nan),
    ("missing", "lstsq", 1 / 3),
    ("missing", "limma", 15),
    ("subjects", "squared", 1 / 2),
    ("poisson", "statsmodels", 30),
    ("poisson", "edgeR", 8),
    ("negative_binomial", "edgeR", 6, 1),
    ("negative_binomial, batch", "edgeR", 4, 1),
    ("negative_binomial", "glmGamPoi", 3),
    ("negative_binomial, estimated", "glmGamPoi", 8, 1),
    ("negative_binomial, subjects", "negative_binomial", 1 / 2.5),
    ("own Poisson, order 2", "statsmodels", 8),
    ("own robust, order 2", "statsmodels", 16),
    ("poisson, order 11", "poisson, order 2", np.nan),
    ("poisson, 1% runaways", "poisson", np.nan),
]
_SAME_MODEL = {("squared", "lstsq"), ("poisson", "statsmodels"), ("own Poisson, order 2", "statsmodels")} | {
    (case, peer) for case, peer, *_ in TARGETS if peer in peers.IN_R and not case.endswith("estimated")
}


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
            "negative_binomial, estimated": (overdispersed, {**poisson, "loss": "negative_binomial"}),
            "negative_binomial, subjects": (overdispersed, {**negative_binomial, "subject": np.arange(samples) // 10}),
            "own Poisson, order 2": (counts, {**poisson, "loss": own_poisson, "order": 2}),
            "own robust, order 2": (values, {"loss": own_robust, "order": 2}),
        },
    )


@contextmanager
def _peer(name: str, case: str, time: np.ndarray, depth: np.ndarray, panels: dict[str, Any]) -> Iterator[Any]:
    """A function that returns coefficients, or None; and how many such calls the whole panel would take."""
    values, design = panels[case][0], studies.cosinor(time)
    if name in peers.IN_R and not peers.is_installed(name):
        yield None, np.nan
    elif name in peers.IN_R:
        with peers.in_r(time, depth, values, name, case) as fit:
            yield fit, 1
    elif name == "lstsq":
        yield lambda: np.linalg.lstsq(design, panels["squared"][0].T)[0].T, 1
    elif name == "statsmodels":
        counts = panels["poisson"][0]
        yield partial(_statsmodels_loop, counts[:_LOOPED_GENES], design, depth), max(len(counts) / _LOOPED_GENES, 1)
    else:
        yield partial(jaxcs.fit, panels[name][0], time, offset=OFFSET, **panels[name][1]), 1


def _statsmodels_loop(counts: np.ndarray, design: np.ndarray, depth: np.ndarray) -> np.ndarray:
    import statsmodels.api as sm

    return np.array([sm.GLM(y, design, sm.families.Poisson(), offset=np.log(depth)).fit().params for y in counts])


def speed(genes: int, samples: int, repeats: int) -> pd.DataFrame:
    """Each case takes turns with its peer. A cold fit follows ``jax.clear_caches()``."""
    (time, depth, panels), rows = cases(genes, samples), []
    for case, name, warm_target, *cold_target in common.progress(TARGETS, "one call"):
        ours = partial(jaxcs.fit, panels[case][0], time, offset=OFFSET, **panels[case][1])
        with _peer(name, case, time, depth, panels) as (peer, calls):
            answer, share_ok = peer and peer(), (ours().table["status"] == "ok").mean()
            turns = [ours, peer or list, *[jax.clear_caches, ours] * len(cold_target)]
            warm, theirs, *_, cold = *seconds(*turns, repeats=repeats), *[np.nan] * (not cold_target)
        theirs, gap = theirs * calls, np.nan
        if (case, name) in _SAME_MODEL and peer:
            gap = np.abs(ours(offset=None).coefficients[: len(answer)] - answer).max(axis=None)
        judged = [
            (theirs / own, goal, verdict(theirs / own, goal))
            for own, goal in ((warm, warm_target), (cold, max(cold_target, default=np.nan)))
        ]
        rows.append((case, name, warm, cold, theirs, *judged[0], *judged[1], share_ok, gap))
    ratios = [f"{turn}_{part}" for turn in ("warm", "cold") for part in ("times_faster", "target", "verdict")]
    columns = ["case", "peer", "warm_seconds", "cold_seconds", "peer_seconds", *ratios, "share_ok", "largest_gap"]
    return pd.DataFrame(rows, columns=columns)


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


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--genes", type=common.positive, default=20_000)
    parser.add_argument("--samples", type=common.positive, default=400)
    parser.add_argument("--repeats", type=common.positive, default=5)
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
        ratios = speed(options.genes, options.samples, options.repeats)
    common.save(ratios, options.out, "ratios.csv")
    if data := common.data_folder():
        common.save(whole_commands.commands(data, options.repeats), options.out, "command-line.csv")
    if not options.skip_large:
        common.save(scaling.scaling(options.repeats), options.out, "memory.csv")
    if (ratios["largest_gap"] > 1e-3).any():
        raise ValueError("Without an offset, the coefficients differ from a peer's.")


if __name__ == "__main__":
    common.run(main)
