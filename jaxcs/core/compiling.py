"""``jax.jit``, with the options that suit our kernels, and a place to keep them."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar

import jax

Output = TypeVar("Output")


class Decorator(Protocol):
    def __call__(self, function: Callable[..., Output]) -> Callable[..., Output]: ...


_SETTING_UP = threading.Lock()
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,  # where XLA still has its older emitters, they halve the time to compile
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # blocks already run side by side
}


class Store(Protocol):
    def kernel(
        self, identity: object, arguments: tuple[Any, ...], lower: Callable[[], jax.stages.Lowered]
    ) -> jax.stages.Compiled: ...


_store: Store | None = None


@contextmanager
def kernels_kept_in(store: Store | None) -> Iterator[None]:
    """For all threads. Only the command line does this."""
    global _store
    before, _store = _store, store
    try:
        yield
    finally:
        _store = before


@functools.cache
def _options() -> dict[str, Any]:
    """Those that this version of XLA knows. Other devices ignore them."""

    def known(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda: None, compiler_options=options).lower().compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if known(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if known({name: value})}


def stored(array: jax.Array) -> jax.Array:
    """The same values, in a buffer of their own. XLA's CPU loops do not vectorise when they overwrite an input."""
    return jax.lax.optimization_barrier(array[None])[0]


def jit_to_keep(static: int, options: Callable[[], dict[str, Any]] = dict) -> Decorator:
    """The first ``static`` arguments are compiled for. The result cannot be called inside another transformation."""

    def decorate(function: Callable[..., Output]) -> Callable[..., Output]:
        jitted = functools.cache(lambda: jax.jit(function, static_argnums=range(static), compiler_options=options()))

        def shared() -> jax.stages.Wrapped:
            with _SETTING_UP:  # so that threads share one jit, which compiles once for them all
                return jitted()

        @functools.wraps(function)
        def call(*arguments: Any) -> Output:
            if _store is None:
                return shared()(*arguments)
            identity, given = (function.__module__, function.__qualname__, arguments[:static]), arguments[static:]
            return _store.kernel(identity, given, lambda: shared().lower(*arguments))(*given)

        return call

    return decorate


def jit_for_speed(static: int) -> Decorator:
    """For a large kernel of small operations."""
    return jit_to_keep(static, _options)
