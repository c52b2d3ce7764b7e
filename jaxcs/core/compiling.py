"""``jax.jit``, with the options that suit our kernels."""

import functools
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")

_SETTING_UP = threading.Lock()


@functools.cache
def _options() -> dict[str, Any]:
    """Where XLA still has its older CPU emitters, they halve compile and run time. Other devices ignore this."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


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
