"""Samples that are more alike than the model knows: copies, technical replicates, and those that share a label.

The checks look at the least-squares residuals of the first genes that vary, on the scale of the link. They warn of:

- Copies, if samples are equal in every gene and rounding cannot explain so many. That takes about four genes, and a
  copy that was rescaled or rounded again is missed.
- People or technical replicates, if a column of the sheet explains over 30% of the residuals' variance, by an F test
  with Box's count of independent genes. Animals may be numbered anew at each time.
- Pooled groups or batches, if a column does that with a level and a rhythm for each of up to 12 groups, or explains
  over half in a tenth of the genes.
- Replicates that no column names, if there are 8 genes or more, and a third of the samples are twice as near to one of
  their own time as to any other.

The sheet is AnnData's ``obs``, or the one that ``read_study`` attaches to its times. Only the strongest column is
named.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxcs.files.vocabulary import INDIVIDUAL, is_called
from jaxcs.inference.p_values import q_values
from jaxcs.inputs.samples import Samples
from jaxcs.model.design import whitened_modifiers
from jaxcs.panels.options import Options
from jaxcs.support.arrays import orthonormal_rows
from jaxcs.support.messages import counted, listing, warn

_LEVEL = 0.004  # of a false warning, shared among the columns of the sheet
_MUCH_OF_THE_PANEL, _MUCH_OF_A_GENE, _MANY_GENES = 0.3, 0.5, 0.1
_MOST_GROUPS, _MOST_COLUMNS, _FEWEST_GENES_FOR_COPIES = 12, 30, 6
_FEWEST_GENES_FOR_TWINS, _MOST_SAMPLES_FOR_TWINS, _NEAR = 8, 256, 0.25
_OF_PAIRS = (
    "Samples that share their time and their {0} are alike, as technical replicates are, so p-values are too small. "
    "Average them, or give as the subject a column that has another name for each {0}."
)


class _Residuals(NamedTuple):
    values: np.ndarray  # genes × samples, 0 where missing
    df: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, basis: np.ndarray, levels: np.ndarray) -> "_Residuals":
        """Of least squares on the basis and a baseline for each level, which is absorbed."""
        order, present = np.argsort(levels, kind="stable"), ~np.isnan(values)
        _, starts, levels = np.unique(levels[order], return_index=True, return_inverse=True)
        seen = (present[:1] if present.all() else present)[:, None, order]
        sizes = np.add.reduceat(seen, starts, axis=-1, dtype=float)

        def centred(rows: np.ndarray) -> np.ndarray:
            rows = np.where(seen, rows[..., order], 0.0)
            return (rows - (np.add.reduceat(rows, starts, axis=-1) / sizes.clip(1))[..., levels]) * seen

        columns = centred(basis.T / np.abs(basis).max(axis=0).clip(1e-300)[:, None])
        span, rows = orthonormal_rows(np.where(np.abs(columns) > 1e-10, columns, 0.0)), centred(values[:, None])
        left = (rows - (rows @ span.mT) @ span)[:, 0, np.argsort(order)]
        return cls(left, present.sum(axis=1) - (sizes > 0).sum(axis=(1, 2)) - span.any(axis=2).sum(axis=1))

    @property
    def squares(self) -> np.ndarray:
        return (self.values**2).sum(axis=1)

    def rows(self, kept: np.ndarray) -> "_Residuals":
        return _Residuals(self.values[kept], self.df[kept])

    def independent_genes(self) -> float:
        """As Box counts them: genes that share their noise are one."""
        unit = self.values / np.sqrt(self.squares.clip(1e-300))[:, None]
        side = unit if len(unit) < unit.shape[1] else unit.T
        overlaps = np.einsum("an,bn->ab", side, side)  # BLAS would take longer to wake its threads
        return float(len(unit) ** 2 / max((overlaps**2).sum(), len(unit)))


@np.errstate(over="ignore", invalid="ignore")  # a gene whose squares overflow is not noisy, and is passed over
def screen_likeness(
    options: Options, samples: Samples, given: np.ndarray, values: np.ndarray, names: Sequence[object]
) -> None:
    """``given`` holds some genes as they came, and ``values`` holds them on the scale of the model."""
    turns = options.model.turns(samples.best_time)
    curve = options.model.curve_basis(samples.best_time, whitened_modifiers(samples)[0])[:, 1:]
    basis, lone = np.hstack([curve, samples.covariates.to_numpy()]), samples.people == len(samples)
    people = np.zeros(len(samples), int) if lone else samples.person
    left = _Residuals.of(values, basis, people)
    noisy = (left.df > 1) & np.isfinite(left.squares)
    noisy[noisy] = left.squares[noisy] > 1e-12 * np.nanvar(values[noisy], axis=1) * len(samples)
    values, left = values[noisy], left.rows(noisy)
    if not noisy.any() or _warn_of_copies(given[noisy], left, samples.person, names):
        return
    phase = pd.factorize(np.round(samples.time / options.period, 9) % 1)[0]
    factors, found = list(_factors(samples, phase)), list[tuple[float, str]]()
    for name, labels, codes in factors:
        level, is_person = _LEVEL / len(factors), lone and is_called(name, INDIVIDUAL)
        are_groups = len(labels) <= _MOST_GROUPS and _can_each_be_fitted(codes, phase, turns.shape[1])
        own = (codes[:, None] == np.arange(1, codes.max() + 1)) if are_groups else np.empty((len(codes), 0))
        if lone or are_groups:
            rhythms = np.hstack([basis, own, (own[:, :, None] * turns[:, None]).reshape(len(codes), -1)])
            rest = _Residuals.of(values, rhythms, codes if lone else people)
            # People differ in their rhythms too, so their samples count for no more than they do.
            most_df = np.inf if lone else turns.shape[1] * (samples.people - 1)
            if share := _share_explained(left, rest, most_df, level, are_groups and not is_person):
                found.append((share, _of_factor(share, name, labels, are_groups, is_person, lone)))
        time = pd.factorize(samples.time)[0]
        if is_person and max(codes.max(), time.max()) + 1 < len(set(pairs := time * len(labels) + codes)) < len(time):
            by_time, by_pair = (_Residuals.of(values, basis, levels) for levels in (time, pairs))
            if share := _share_explained(by_time, by_pair, np.inf, level, False):  # mouse 1 may be another at each time
                found.append((share, _OF_PAIRS.format(name)))
    if found:
        warn(max(found)[1])
    elif lone:
        _warn_of_twins(left, phase, names)


def _factors(samples: Samples, phase: np.ndarray) -> Iterator[tuple[str, list[str], np.ndarray]]:
    """The columns whose labels repeat, other than those that only name the time. A rhythm's shape would fit those."""
    time, seen = pd.factorize(samples.time)[0], {pd.factorize(samples.person)[0].tobytes()}
    for name, column in () if samples.about is None else samples.about.items():
        codes, labels = pd.factorize(column.astype(str).fillna("").to_numpy(dtype=object))
        names_time = len(set(zip(phase, codes, strict=True))) == phase.max() + 1 or (codes == time).all()
        repeats = 1 < len(labels) <= 0.75 * len(codes) and (is_called(str(name), INDIVIDUAL) or not names_time)
        if repeats and codes.tobytes() not in seen and len(seen) <= _MOST_COLUMNS:
            seen.add(codes.tobytes())
            yield str(name), list(labels), codes


def _can_each_be_fitted(codes: np.ndarray, phase: np.ndarray, waves: int) -> bool:
    times = np.bincount(np.unique(np.column_stack([codes, phase]), axis=0)[:, 0])
    return bool(times.min() > waves and np.bincount(codes).min() > waves + 1)


def _share_explained(left: _Residuals, rest: _Residuals, most_df: float, level: float, are_groups: bool) -> float:
    """The mean share of the variance that a factor explains, if that is much; or 0. Groups may differ in few genes."""
    if not (tested := (rest.df > 0) & (rest.df < left.df)).any():
        return 0.0
    before, after = left.squares[tested], rest.squares[tested].clip(1e-300)
    df, spent = rest.df[tested], (left.df - rest.df)[tested]
    share, raw, df_of_test = 1 - after / df / (before / (df + spent)), 1 - after / before, np.minimum(df, most_df)
    p_values = special.betaincc(spent / 2, df_of_test / 2, raw.clip(0, 1))
    genes = rest.rows(tested).independent_genes()
    in_common = special.betaincc(genes * spent.mean() / 2, genes * df_of_test.mean() / 2, raw.mean().clip(0, 1))
    many = are_groups and ((q_values(p_values) < level / 2) & (share > _MUCH_OF_A_GENE)).mean() >= _MANY_GENES
    return max(float(share.mean()), 0.01) * bool(many or (in_common < level / 2 and share.mean() > _MUCH_OF_THE_PANEL))


def _of_factor(share: float, name: str, labels: list[str], are_groups: bool, is_person: bool, lone: bool) -> str:
    explains = f"The column {name} ({listing(labels, 4)}) explains {share:.0%} of what the model leaves in the genes"
    if are_groups and not is_person:
        return (
            f"{explains}, so its samples seem to be groups, which this fit has pooled. Choose one with --where "
            f"'{name}={labels[0]}', or compare them with --group '{name}' (jaxcs.compare). If they are batches, which "
            f"differ in level alone, give --factors '{name}' (covariates=)"
            + (f"; if they are people, --subject '{name}'." if lone else ".")
        )
    return (
        f"{explains}. Samples that share it are not independent, as with one person's samples or technical "
        f"replicates, so p-values and intervals are wrong. Give --subject '{name}' (subject=)."
        + f" If they are groups, this fit has pooled them: compare them with --group '{name}'."
        * are_groups
    )


def _warn_of_copies(values: np.ndarray, left: _Residuals, person: np.ndarray, names: Sequence[object]) -> bool:
    """Of samples that are equal in every gene, if chance cannot have made so many of them equal."""
    if (whole := ~np.isnan(values).any(axis=1)).sum() >= _FEWEST_GENES_FOR_COPIES:  # a copy may have other gaps
        values, left = values[whole], left.rows(whole)
    columns = np.nan_to_num(values.T + 0.0, nan=np.inf)
    kinds = pd.factorize(np.array([column.tobytes() for column in columns], object))[0]
    first = np.unique(kinds, return_index=True)[1][kinds]
    if not len(copies := np.flatnonzero(person != person[first])):
        return False
    log_chance, size = np.zeros(len(copies)), np.bincount(kinds)[kinds[copies]]
    for gene in values:
        distinct, counts = np.unique(gene[np.isfinite(gene)], return_counts=True)
        at = np.searchsorted(distinct, gene[copies]).clip(max=len(distinct) - 1)
        rounding = np.diff(distinct).min() / max(np.ptp(np.quantile(gene[np.isfinite(gene)], [0.25, 0.75])), 1e-300)
        # Samples often share a gene's lowest or highest value, which may be a limit.
        within = (at > 0) & (at < len(distinct) - 1)
        log_chance += within * np.log(np.maximum((counts[at] - size) / len(gene), min(rounding, 1.0)))
    expected = np.exp(np.sort(log_chance) * left.independent_genes() / len(values)) * len(person) ** 2 / 2
    if special.gammainc(np.arange(1, len(copies) + 1), expected).min() > 1e-4:  # Poisson's tail
        return False
    pairs = [f"{names[at]} = {names[first[at]]}" for at in copies[np.argsort(log_chance, kind="stable")]]
    warn(
        f"{counted(len(copies), 'sample is', 'samples are')} identical to another in every gene that was looked at: "
        f"{listing(pairs, 4)}. Copies count as more evidence, so p-values are too small. Leave them out."
    )
    return True


def _warn_of_twins(left: _Residuals, phase: np.ndarray, names: Sequence[object]) -> None:
    """Of samples whose nearest neighbour at their own time is far nearer, in most genes, than any at another time."""
    kept = np.argsort(phase, kind="stable")[:_MOST_SAMPLES_FOR_TWINS]
    same = phase[kept, None] == phase[kept]
    paired = np.flatnonzero(same.sum(axis=1) > 1)
    if len(left.df) < _FEWEST_GENES_FOR_TWINS or len(paired) < 4 or same.all():
        return
    values = (left.values / np.sqrt(left.squares)[:, None])[:, kept]
    products = np.einsum("ga,gb->ab", values, values)
    distance = np.diag(products)[:, None] + np.diag(products) - 2 * products + np.diag(np.full(len(kept), np.inf))
    twin, other = (np.where(among, distance, np.inf).argmin(axis=1)[paired] for among in (same, ~same))
    own, near, far = values[:, paired], values[:, twin], values[:, other]
    # Ties, such as zeros, and gaps say nothing.
    telling = (own != near) & (own != 0) & (near != 0) & (far != 0)
    nearer = ((own - near) ** 2 < _NEAR * (own - far) ** 2) & telling
    twins = (2 * nearer.sum(axis=0) > telling.sum(axis=0)) & (telling.sum(axis=0) >= _FEWEST_GENES_FOR_TWINS)
    if 3 * twins.sum() >= len(paired) and twins.sum() >= 4:
        one, its_twin = (names[kept[at[twins.argmax()]]] for at in (paired, twin))
        warn(
            f"Many samples are far more like another of their time than like the rest, as {one} and {its_twin} are. If "
            "these are technical replicates, p-values are too small: average them, or give them one subject. Rhythms "
            "that are far from the fitted curve look so too."
        )
