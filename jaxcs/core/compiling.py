"""``jax.jit``, with the options that suit our kernels, and a place to keep them.

XLA compiles each loop on its own, in 4 to 10 ms, and a fit of counts has about 300. So on a CPU, the survey and the
table's columns are left to NumPy, through the same functions. So is what all genes share. XLA's options can be given
only to the outermost ``jit``, so ``solve`` has a second kernel for use inside a user's own. Some options hold only for
a whole process, and only the command line sets those.

JAX 0.11.2 and later have other emitters, which vectorise other loops. So time a change to a kernel on both kinds.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

import jax
import numpy as np

from jaxcs.support.arrays import A, PyTree, is_traced

Output = TypeVar("Output")
Options = tuple[tuple[str, object], ...]


class Decorator(Protocol):
    def __call__(self, function: Callable[..., Output]) -> Callable[..., Output]: ...


_SETTING_UP = threading.Lock()
# Options of XLA for a CPU. Where it still has its older emitters, they take half the time.
_OLDER_EMITTERS = ("xla_cpu_use_fusion_emitters", False)
QUICK_TO_COMPILE: Options = (
    _OLDER_EMITTERS,
    ("xla_cpu_parallel_codegen_split_count", min(os.cpu_count() or 1, 32)),  # each part has its own start-up cost
)
_UNWANTED_PASSES = (
    "cpu-parallel-task-assigner",  # each call has a core to itself
    "cse_barrier_expander",  # it would undo ``stored``
    "gemv-rewriter",  # its output is slow to compile
    "tree_reduction_rewriter",  # it makes a sum several loops, which do not vectorise
)
SIDE_BY_SIDE: Options = (
    *QUICK_TO_COMPILE,
    ("xla_disable_hlo_passes", ",".join(_UNWANTED_PASSES)),
    ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),  # a sum joins its terms' loop
    ("xla_cpu_prefer_vector_width", 512),  # if the processor has them
)
# LLVM's first level compiles a tenth to a fifth sooner than its third, and the kernels run as fast.
_FIRST_LEVEL: Options = (("xla_backend_optimization_level", 1),)
_TRACED_FOR: ContextVar[Options] = ContextVar("options", default=())
_ONCE_TRACED: ContextVar[Callable[[PyTree], object] | None] = ContextVar("once_traced", default=None)
Kernel = Callable[..., Any]


class Store(Protocol):
    def kernel(
        self, identity: object, arguments: tuple[Any, ...], lower: Callable[[], jax.stages.Lowered]
    ) -> Kernel: ...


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


@contextmanager
def while_compiling(work: Callable[[PyTree], object]) -> Iterator[None]:
    """If a kernel that is called here must be compiled, another thread meanwhile runs ``work(its output's shapes)``.

    Tracing needs Python's lock, and compiling does not. The work may only warm caches, since its errors are dropped.
    """
    ends: list[threading.Event] = []  # after Ctrl-C in a join, Python would exit under the running thread

    def quietly(shapes: PyTree, end: threading.Event) -> None:
        with suppress(BaseException):
            work(shapes)
        end.set()

    def start(shapes: PyTree) -> None:
        with suppress(RuntimeError):  # Python starts no thread while it exits
            threading.Thread(target=quietly, args=(shapes, end := threading.Event())).start()
            ends.append(end)

    before = _ONCE_TRACED.set(start)
    try:
        yield
    finally:
        _ONCE_TRACED.reset(before)
    for end in ends:  # but an error or Ctrl-C does not wait
        end.wait()


@functools.cache
def _known(options: Options) -> Options:
    """Those that this version of XLA takes."""
    try:
        jax.jit(stored, compiler_options=dict(options)).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return sum((_known((option,)) for option in options), ()) if options[1:] else ()
    return options


def joins_sums() -> bool:
    """Whether the kernel that is being traced will vectorise one loop of several sums.

    XLA's newer emitters for a CPU do so only for a single sum, and a GPU joins sums by itself.
    """
    return _OLDER_EMITTERS in _TRACED_FOR.get()


def stored(array: A) -> A:
    """The same values, computed once, in a buffer of their own.

    On a CPU, XLA otherwise repeats cheap work in each loop that uses it, which is slow to compile. And a loop that
    overwrites its input does not vectorise, which the change of shape prevents.
    """
    return jax.lax.optimization_barrier(array[None])[0] if is_traced(array) else array


def jit_to_keep(static: int, options: Options = ()) -> Decorator:
    """The first ``static`` arguments are compiled for. The result cannot be called inside another transformation.

    The command line may load the kernel from its cache without a trace. So the function must depend on nothing but its
    arguments and the package's source.
    """

    def decorate(function: Callable[..., Output]) -> Callable[..., Output]:
        @functools.cache
        def jitted(wanted: Options) -> jax.stages.Wrapped:
            known = wanted and _known(wanted)

            @functools.wraps(function)
            def traced(*arguments: Any) -> Output:
                before = _TRACED_FOR.set(known)
                try:
                    output = function(*arguments)
                finally:
                    _TRACED_FOR.reset(before)
                if (tell := _ONCE_TRACED.get()) and is_traced(output):
                    tell(jax.tree.map(jax.typeof, output))
                return output

            return jax.jit(traced, static_argnums=range(static), compiler_options=dict(known))

        def shared() -> jax.stages.Wrapped:
            with _SETTING_UP:  # so that threads share one jit, which compiles once for them all
                optimising = bool(options) and not jax.config.read("jax_disable_most_optimizations")
                return jitted(options + _FIRST_LEVEL * optimising if jax.default_backend() == "cpu" else ())

        @functools.wraps(function)
        def call(*arguments: Any) -> Output:
            if _store is None:
                return shared()(*arguments)
            identity, given = (function.__module__, function.__qualname__, arguments[:static]), arguments[static:]
            return _store.kernel(identity, given, lambda: shared().lower(*arguments))(*given)

        return call

    return decorate
