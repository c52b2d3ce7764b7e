"""``jax.jit``, with the options that suit our kernels."""

import functools
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")

_SETTING_UP = threading.Lock()
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,  # where XLA still has its older emitters, they halve the time to compile
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # blocks already run side by side
}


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


def jit_for_speed(static: int) -> Callable[[Callable[Arguments, Output]], Callable[Arguments, Output]]:
    """The first ``static`` arguments are compiled for. The result cannot be called inside another transformation."""

    def decorate(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
        jitted = functools.cache(lambda: jax.jit(function, static_argnums=range(static), compiler_options=_options()))

        @functools.wraps(function)
        def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Output:
            with _SETTING_UP:  # so that threads share one jit, which compiles once for them all
                kernel = jitted()
            return kernel(*arguments, **named)

        return call

    return decorate
