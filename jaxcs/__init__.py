"""Fit rhythms when time is measured with error.

Throughout, ``recorded time = internal time + offset``. The names in ``__all__`` are the public
interface. They load on first use, so that ``jaxcs --help`` does not wait for JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jaxcs import losses, offsets, plots
    from jaxcs.comparison import Comparison, compare
    from jaxcs.correction import corrected_loss, corrected_score, series_terms
    from jaxcs.files.study import Study, read_study
    from jaxcs.fitting import fit
    from jaxcs.losses import Loss
    from jaxcs.messages import JaxcsWarning
    from jaxcs.result import Result
    from jaxcs.simulation import Simulation, simulate
    from jaxcs.solving import Solution, solve
    from jaxcs.status import Status

__all__ = [
    "Comparison",
    "JaxcsWarning",
    "Loss",
    "Result",
    "Simulation",
    "Solution",
    "Status",
    "Study",
    "compare",
    "corrected_loss",
    "corrected_score",
    "fit",
    "losses",
    "offsets",
    "plots",
    "read_study",
    "series_terms",
    "simulate",
    "solve",
]

_HOMES = {
    "Comparison": "comparison",
    "JaxcsWarning": "messages",
    "Loss": "losses",
    "Result": "result",
    "Simulation": "simulation",
    "Solution": "solving",
    "Status": "status",
    "Study": "files.study",
    "compare": "comparison",
    "corrected_loss": "correction",
    "corrected_score": "correction",
    "fit": "fitting",
    "read_study": "files.study",
    "series_terms": "correction",
    "simulate": "simulation",
    "solve": "solving",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"jaxcs.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"jaxcs.{name}")
    raise AttributeError(f"module 'jaxcs' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
