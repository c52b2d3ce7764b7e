"""The benchmark's parts that are no warm fit: compiling ``solve``, and what a GPU would be sent.

A squared fit runs on the CPU in a GPU's block shapes. The host's share is the time, on one thread, that is spent in
neither a kernel nor a transfer.
"""

import pkgutil
import time as clock
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcs
from experiments.measuring import seconds, verdict
from experiments.studies import OFFSET

_MOST_HOST_SHARE, _MOST_BYTES_SENT = 0.15, 3


def compiling_solve(repeats: int) -> pd.DataFrame:
    """A first call less a second, for a negative binomial curve in 50 genes × 200 samples."""

    def loss(theta: dict[str, Any], time: Any, y: Any) -> Any:
        eta = theta["mesor"] + theta["amplitude"] * jnp.cos((time - theta["peak"]) * jnp.pi / 12)
        return (y + 10) * jnp.logaddexp(eta, jnp.log(10.0)) - y * eta

    rng = np.random.default_rng(0)
    time = rng.uniform(0, 24, 200)
    y = 1.0 * rng.poisson(np.exp(1 + np.cos(time * np.pi / 12) / 2), (50, 200))
    start, rows = {"mesor": 1.0, "amplitude": 0.3, "peak": 0.5}, []
    for name, options in {"order 2": {}, "order 2, with subjects": {"subject": np.arange(200) // 4}}.items():

        def solve(options: dict[str, Any] = options) -> None:
            with jax.enable_x64(True):
                jax.block_until_ready(jaxcs.solve(loss, start, time, y, offset=OFFSET, **options))

        _, first, second = seconds(jax.clear_caches, solve, solve, repeats=repeats)
        rows.append((name, first - second))
    return pd.DataFrame(rows, columns=["solve", "compile_seconds"])


def with_gpu_shapes(values: np.ndarray, time: np.ndarray, repeats: int) -> pd.DataFrame:
    """A squared fit in the blocks of a GPU, on one thread. All that is not a kernel or a transfer is the host's."""
    tally, held, rows = {"device": 0.0, "bytes": 0}, [], []

    def counted(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start = clock.perf_counter()
            answer = jax.block_until_ready(function(*arguments))
            held.append(answer)  # or freeing a device's memory would count as the host's work
            tally["device"] += clock.perf_counter() - start
            tally["bytes"] += sum(leaf.nbytes for leaf in jax.tree.leaves(arguments) if isinstance(leaf, np.ndarray))
            return answer

        return call

    with ExitStack() as stack:
        stack.enter_context(mock.patch("jaxcs.kernels.shapes.is_cpu", lambda device: False))
        stack.enter_context(mock.patch("jaxcs.panels.collecting._THREADS", 1))
        for name in ("jaxcs.panels.block_fitter.fit_block", "jaxcs.panels.block_values.survey_block", "jax.device_put"):
            stack.enter_context(mock.patch(name, counted(pkgutil.resolve_name(name))))
        for genes in sorted({min(size, len(values)) for size in (200, 1025, len(values))}):
            shares = []
            for _ in range(1 + 3 * repeats):
                held.clear()
                tally.update(device=0.0, bytes=0)
                (taken,) = seconds(partial(jaxcs.fit, values[:genes], time, offset=OFFSET))
                shares.append(1 - tally["device"] / taken)
            share, sent = np.median(shares[1:]), tally["bytes"] / values[:genes].nbytes
            on_share = verdict(_MOST_HOST_SHARE if genes == len(values) else np.nan, share)
            rows.append((genes, share, on_share, sent, verdict(_MOST_BYTES_SENT, sent)))
    return pd.DataFrame(rows, columns=["genes", "host_share", "share_verdict", "sent_over_data", "sent_verdict"])
