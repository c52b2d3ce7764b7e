"""Pictures of a result. Each takes Matplotlib axes, or makes them a journal's column wide, and returns them."""

from jaxcs.plots.clocks import offset, people, read_times
from jaxcs.plots.differences import shifts
from jaxcs.plots.genes import gene, trend
from jaxcs.plots.heatmaps import heatmap
from jaxcs.plots.overviews import clock, convergence, correction
from jaxcs.plots.scans_and_plans import periodogram, power

__all__ = [
    "clock",
    "convergence",
    "correction",
    "gene",
    "heatmap",
    "offset",
    "people",
    "periodogram",
    "power",
    "read_times",
    "shifts",
    "trend",
]
