"""Fit rhythms when time is measured with error.

Throughout, ``recorded time = internal time + offset``. Start with ``read_study`` and ``fit`` for a panel of genes, or
with ``solve`` for a model of your own. Every warning has the class ``JaxcsWarning``.

The names in ``__all__`` are the public interface. They load on first use, so that ``jaxcs --help`` does not wait for
JAX.
"""

from importlib import import_module

__version__ = "0.1.0"

TYPE_CHECKING = False  # typing takes a while to import, in which the command could not yet handle Ctrl-C
if TYPE_CHECKING:
    from typing import Any

    from jaxcs import curves, losses, offsets, plots
    from jaxcs.analyses.clocks import Clocks, estimate_offsets
    from jaxcs.analyses.comparison import Comparison, compare
    from jaxcs.analyses.fitting import fit
    from jaxcs.analyses.orders import simulate_orders
    from jaxcs.analyses.planning import power
    from jaxcs.analyses.result import Result
    from jaxcs.analyses.scanning import Scan, scan_periods
    from jaxcs.analyses.simulation import Simulation, simulate
    from jaxcs.analyses.solution import Solution
    from jaxcs.analyses.solving import solve
    from jaxcs.core.status import Status
    from jaxcs.curves import Curve
    from jaxcs.files.study import Study, read_study
    from jaxcs.losses import Loss
    from jaxcs.solver.solve_inputs import ByGene
    from jaxcs.stencil.correction import corrected_loss, corrected_score, series_terms
    from jaxcs.support.messages import JaxcsWarning

__all__ = [
    "ByGene",
    "Clocks",
    "Comparison",
    "Curve",
    "JaxcsWarning",
    "Loss",
    "Result",
    "Scan",
    "Simulation",
    "Solution",
    "Status",
    "Study",
    "compare",
    "corrected_loss",
    "corrected_score",
    "curves",
    "estimate_offsets",
    "fit",
    "losses",
    "offsets",
    "plots",
    "power",
    "read_study",
    "scan_periods",
    "series_terms",
    "simulate",
    "simulate_orders",
    "solve",
]

_HOMES = {
    "ByGene": "solver.solve_inputs",
    "Clocks": "analyses.clocks",
    "Comparison": "analyses.comparison",
    "Curve": "curves",
    "JaxcsWarning": "support.messages",
    "Loss": "losses",
    "Result": "analyses.result",
    "Scan": "analyses.scanning",
    "Simulation": "analyses.simulation",
    "Solution": "analyses.solution",
    "Status": "core.status",
    "Study": "files.study",
    "compare": "analyses.comparison",
    "corrected_loss": "stencil.correction",
    "corrected_score": "stencil.correction",
    "estimate_offsets": "analyses.clocks",
    "fit": "analyses.fitting",
    "power": "analyses.planning",
    "read_study": "files.study",
    "scan_periods": "analyses.scanning",
    "series_terms": "stencil.correction",
    "simulate": "analyses.simulation",
    "simulate_orders": "analyses.orders",
    "solve": "analyses.solving",
}


def __getattr__(name: str) -> "Any":
    if name in _HOMES:
        return getattr(import_module(f"jaxcs.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"jaxcs.{name}")
    raise AttributeError(f"module 'jaxcs' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
