"""A call of ``solve``, kept so that it can be repeated."""

import functools
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd

from jaxcs.core.parameters import Split
from jaxcs.core.status import Status
from jaxcs.kernels.roots import Solved, roots
from jaxcs.panels.collecting import progress_bar
from jaxcs.solver.any_model import Target
from jaxcs.solver.minimisers import Solver
from jaxcs.solver.solve_inputs import Inputs
from jaxcs.stencil.quadrature import Quadrature
from jaxcs.stencil.series import Correction, Series
from jaxcs.support.arrays import Number, PyTree, namespace

# An order at which the series breaks the fit should not take all of Newton's steps to show it.
SPARE_STEPS = 20


@dataclass(frozen=True)
class Call:
    """All that ``solve`` was given. The target and the inputs know theta's parameters alone."""

    target: Target
    inputs: Inputs
    series: Series
    correction: Correction
    solver: Solver
    max_steps: Number
    x64: bool
    split: Split
    genes: pd.Index | None  # if y has labels

    def root(self, correction: Correction | None = None) -> Solved:
        correction, progress = correction or self.correction, functools.partial(progress_bar, wanted=True)
        with jax.enable_x64(self.x64):
            return roots(self.target, self.solver, correction, self.inputs, self.max_steps, progress)

    def by_order(self, orders: list[int | None]) -> list[Solved]:
        if self.series.offset is None or isinstance(self.correction, Quadrature):
            raise ValueError("Only a classical fit with an offset sums a series, so only it has orders to compare.")
        with jax.enable_x64(self.x64), jax.debug_nans(False):
            return [jax.device_get(self.root(correction)) for correction in self.series.for_orders(orders)]

    @property
    def start(self) -> PyTree:
        """The first gene's parameters."""
        return self.inputs.genes(0).unpacked()[0]

    @property
    def names(self) -> list[str]:
        return names_of(self.start, "theta")


def names_of(tree: PyTree, whole: str) -> list[str]:
    """Of a tree's numbers, in flat order: ``peak`` for an entry of a dict, and ``whole[1]`` for one of an array."""
    names = []
    for path, leaf in jax.tree_util.tree_leaves_with_path(tree):
        if [type(key) for key in path[-2:]] == [jax.tree_util.DictKey, jax.tree_util.GetAttrKey]:
            path = path[:-1] if path[-1].name == "value" else path  # the box of a Flax variable
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        name = name if name[:1].isalpha() else f"{whole}{jax.tree_util.keystr(path)}"
        names += [name + (str(list(index)) if index else "") for index in np.ndindex(leaf.shape)]
    return names


def kept(root: Solved) -> jax.Array:
    """The flat theta, with NaN where it is no estimate."""
    usable = (root.status == Status.OK) | (root.status == Status.UNIDENTIFIED)
    return namespace(root).where(usable[..., None], root.theta, np.nan)
