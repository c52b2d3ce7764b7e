"""The command line. Nothing here imports JAX or pandas until a command runs, nor click until Ctrl-C is handled."""

import atexit
import gc
import os
from collections.abc import Sequence

from jaxcs.cli.interrupts import ending_at_interrupt

# Kernels then compile a quarter sooner, and run as fast. XLA takes this option only for a whole process.
_NO_UNROLLING = "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code. Bad input gets one line on standard error."""
    if arguments is not None:
        return _run(arguments)
    # The process is ours. JAX makes many objects, and few are garbage, so collecting is slow, most of all at exit.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    os.environ["XLA_FLAGS"] = f"{_NO_UNROLLING} {os.environ.get('XLA_FLAGS', '')}"
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "12")  # or its idle threads spin on the cores that XLA needs
    with ending_at_interrupt():
        return _run(None)


def _run(arguments: Sequence[str] | None) -> int:
    from jaxcs.cli.running import run

    return run(arguments)
