"""Where to look for a kink in a loss of ``fit``: at values of y in the data, and of eta that a fit may reach."""

import jax
import numpy as np

from jaxcs.core.frozen import Frozen
from jaxcs.core.kinks import TRIALS, first_jump, may_branch, not_smooth, scanned
from jaxcs.losses import LINKS, Link, is_huber
from jaxcs.solver.kernel_loss import KernelLoss
from jaxcs.support.arrays import float64_on_cpu, staged

_GENES = 4


def may_have_kink(loss: KernelLoss) -> bool:
    return is_huber(loss.function) or (isinstance(loss.function, Frozen) and may_branch(loss.function, 1))


def has_kink(loss: KernelLoss, values: np.ndarray, order: int | None) -> bool:
    """Whether its curvature jumps near these few genes. Raise if this order cannot correct what is found.

    The second stencil catches a kink that only other genes reach.
    """
    jump = 2 if is_huber(loss.function) else _first_jump(loss, values)
    if jump is not None and (jump < 2 or order is not None):
        raise ValueError(not_smooth(jump))
    return jump is not None


@np.errstate(all="ignore")
def _first_jump(loss: KernelLoss, values: np.ndarray) -> int | None:
    genes = [own for gene in values.astype(float) if len(own := gene[np.isfinite(gene)]) and np.ptp(own) > 0][:_GENES]
    genes = genes or [np.linspace(0, 1, 6)]
    genes = [genes[at % len(genes)] for at in range(_GENES)]
    y = np.concatenate([np.quantile(gene, np.linspace(0, 1, TRIALS // _GENES), method="nearest") for gene in genes])
    with float64_on_cpu(), jax.debug_nans(False), jax.debug_infs(False):
        function = Frozen(
            lambda extras, eta, y: loss.value(y, eta, *extras), (0.37, loss.nuisance_start(float)), 0.0, 0.0
        )
        extras = np.full(TRIALS, 0.37), np.tile([start for _, start in loss.nuisance], (TRIALS, 1))
        trials = extras, y, ()
        if loss.shortcuts.location:
            span = np.repeat(list(map(np.ptp, genes)), TRIALS // _GENES) * np.resize([0.1, 3.0, 100.0], TRIALS)
            low, high = y - 0.9137 * span, y + span
        elif loss.link in (LINKS["log"], LINKS["logit"]):
            # A guard against overflow, further out, is no kink.
            low, high = np.full(TRIALS, -11.0), np.full(TRIALS, 12.0)
        else:
            low, high = _likely_range(function, trials, genes, loss.link)
        return first_jump(function, trials, low, high, depth=2)


def _likely_range(
    function: Frozen, trials: tuple[object, ...], genes: list[np.ndarray], link: Link | None
) -> np.ndarray:
    """The bulk of each gene's values on eta's scale: by the link, or else by the one that suits the loss best."""
    means = np.array([0.1 * gene.mean() + 0.9 * np.quantile(gene, [0.04, 0.97]) for gene in genes])
    if link is not None:
        return np.asarray(link.of_mean(staged(means))).repeat(TRIALS // _GENES, axis=0).T
    logit = np.log(means / (1 - means))
    binary = np.array([np.isin(gene, (0, 1)).all() for gene in genes])[:, None]
    ranges = np.stack([np.where(binary, logit, means), np.log(means), logit], axis=1)
    middles = ranges.mean(axis=-1).repeat(TRIALS // _GENES, axis=0)
    losses = scanned(function, 0, trials, middles).reshape(_GENES, -1, len(ranges[0])).sum(axis=1)
    return (
        ranges[np.arange(_GENES), np.nan_to_num(losses, nan=np.inf).argmin(axis=1)].repeat(TRIALS // _GENES, axis=0).T
    )
