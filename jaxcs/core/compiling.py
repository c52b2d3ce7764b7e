"""``jax.jit``, with the options that suit our kernels, and a place to keep them."""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar

import jax

Output = TypeVar("Output")
Options = tuple[tuple[str, object], ...]


class Decorator(Protocol):
    def __call__(self, function: Callable[..., Output]) -> Callable[..., Output]: ...


_SETTING_UP = threading.Lock()
# Options of XLA for a CPU, which other devices ignore. Where XLA still has its older emitters, they take half the time.
QUICK_TO_COMPILE: Options = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_parallel_codegen_split_count", min(os.cpu_count() or 1, 32)),  # each part has its own start-up cost
)
SIDE_BY_SIDE: Options = (
    *QUICK_TO_COMPILE,
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),  # each call has a core to itself
    ("xla_cpu_prefer_vector_width", 512),  # if the processor has them
)
# On a CPU, LLVM's first level compiles a tenth to a fifth sooner than its third, and the kernels run as fast.
_FIRST_LEVEL: Options = (("xla_backend_optimization_level", 1),)


class Store(Protocol):
    def kernel(
        self, identity: object, arguments: tuple[Any, ...], lower: Callable[[], jax.stages.Lowered]
    ) -> jax.stages.Compiled: ...


_store: Store | None = None


@contextmanager
def kernels_kept_in(store: Store | None) -> Iterator[None]:
    """Keep kernels in this store, for all threads. Only the command line does this."""
    global _store
    before, _store = _store, store
    try:
        yield
    finally:
        _store = before


@functools.cache
def _is_known(name: str, value: object) -> bool:
    """To this version of XLA."""
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def stored(array: jax.Array) -> jax.Array:
    """The same values, in a buffer of their own. XLA's CPU loops do not vectorise when they overwrite an input."""
    return jax.lax.optimization_barrier(array[None])[0]


def jit_to_keep(static: int, options: Options = ()) -> Decorator:
    """The first ``static`` arguments are compiled for. The result cannot be called inside another transformation."""

    def decorate(function: Callable[..., Output]) -> Callable[..., Output]:
        @functools.cache
        def jitted(lightly: bool) -> jax.stages.Wrapped:
            known = {name: value for name, value in options + _FIRST_LEVEL * lightly if _is_known(name, value)}
            return jax.jit(function, static_argnums=range(static), compiler_options=known)

        def shared() -> jax.stages.Wrapped:
            with _SETTING_UP:  # so that threads share one jit, which compiles once for them all
                optimising = not jax.config.read("jax_disable_most_optimizations")
                return jitted(bool(options) and optimising and jax.default_backend() == "cpu")

        @functools.wraps(function)
        def call(*arguments: Any) -> Output:
            if _store is None:
                return shared()(*arguments)
            identity, given = (function.__module__, function.__qualname__, arguments[:static]), arguments[static:]
            return _store.kernel(identity, given, lambda: shared().lower(*arguments))(*given)

        return call

    return decorate
