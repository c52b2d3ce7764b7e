"""Tables 2, 4 and 5 of the paper: fits on wall-clock time against fits on true internal time.

Give TSexampleData.Rdata, or any matrix with a sample sheet that has a DLMO column. With neither, this
uses the blood ratios and the study designs under JAXCS_DATA.

TSexampleData.Rdata is in the GitHub repository braunr/TimeSignatR. With --rdata FILE --genes LIST, all three tables are
written beside the published slopes. That reader is tested only on a small simulated file of the same layout.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxcs
from experiments import common, populations
from experiments.populations import Population
from jaxcs import offsets

PAPERS_FRAMEWORKS = ("corrected", "naive")
_QUANTITIES = ("amplitude", "acrophase", "score_over_n")
_CELL = ["genes", "population", "quantity"]


def _quantities(expression: pd.DataFrame, time: np.ndarray, **options: Any) -> pd.DataFrame:
    result = jaxcs.fit(expression, time, **options)
    return result.table.assign(score_over_n=result.published_statistic().to_numpy() / len(time))[list(_QUANTITIES)]


def fits(population: Population) -> dict[str, pd.DataFrame]:
    samples, y = population.filtered()
    time, paper = samples["time"].to_numpy(), offsets.dlmo("conservative")
    own = offsets.Empirical.from_clock_times(samples.groupby("subject")["dlmo"].first())
    found = {
        "true": _quantities(y, time - samples["dlmo"].to_numpy(), offset=None),
        "corrected": _quantities(y, time, offset=paper, order=2),
        "naive": _quantities(y, time, offset=None),
    }
    for suffix, offset in (("", paper), (", own DLMO", own)):
        found[f"centred{suffix}"] = _quantities(y, time - offset.moments().mean, offset=offset.zero_mean(), order=2)
        found[f"whole{suffix}"] = _quantities(y, time, offset=offset)
        found[f"berkson{suffix}"] = _quantities(y, time, offset=offset, error_model="berkson")
    return found


def unwrapped(estimate: np.ndarray, true: np.ndarray) -> np.ndarray:
    """The paper's rule: an acrophase over π from the true one moves by 2π towards the true one's sign."""
    return estimate + 2 * np.pi * np.sign(true) * (np.abs(estimate - true) > np.pi)


def through_the_origin(estimate: np.ndarray, true: np.ndarray) -> tuple[float, float]:
    """β of true = β × estimate, and R² about 0, as R's lm gives it without an intercept."""
    with np.errstate(invalid="ignore"):
        beta = estimate @ true / (estimate @ estimate)
        return beta, beta * (estimate @ true) / (true @ true)


def _points(found: dict[str, pd.DataFrame], framework: str, quantity: str, rows: np.ndarray) -> Any:
    estimate, true = (found[name][quantity].to_numpy()[rows] for name in (framework, "true"))
    fitted = np.isfinite(estimate + true)
    return (unwrapped(estimate, true) if quantity == "acrophase" else estimate)[fitted], true[fitted]


def _draw(found: dict[str, pd.DataFrame], rows: np.ndarray, axes: Any) -> None:
    for row, framework in zip(axes, PAPERS_FRAMEWORKS, strict=True):
        for ax, quantity in zip(row, _QUANTITIES, strict=True):
            points = _points(found, framework, quantity, rows)
            beta, r2 = through_the_origin(*points)
            ax.axline((0, 0), slope=1, color="grey", lw=0.8)
            ax.axline((0, 0), slope=np.nan_to_num(beta), color="C1")
            ax.scatter(*points, s=8, alpha=0.6, lw=0)
            ax.set(xlabel=f"{framework} {quantity}", ylabel="on internal time", title=f"β = {beta:.3f}, R² = {r2:.3f}")


def assess(name: str, population: Population, listed: list[str], out: Path) -> pd.DataFrame:
    with common.quietly():
        found = fits(population)
    genes, slopes = found["true"].index, []
    for subset, rows in {"all": np.ones(len(genes), bool), "gold_standard": genes.isin(listed)}.items():
        if not rows.any():
            continue
        for framework in list(found)[1:]:
            for quantity in _QUANTITIES:
                points = _points(found, framework, quantity, rows)
                slopes.append((subset, name, framework, quantity, *through_the_origin(*points)))
        with common.picture(out, re.sub(r"\W+", "-", f"{name}-{subset}").lower() + ".png", 2, 3) as axes:
            _draw(found, rows, axes)
    return pd.DataFrame(slopes, columns=["genes", "population", "framework", "quantity", "beta", "r2"])


def _sources(options: Any) -> dict[str, Population]:
    if options.rdata:
        return populations.from_rdata(options.rdata)
    if options.expression and options.samples:
        return populations.from_files(options.expression, options.samples, options.dlmo, options.group, options.subject)
    if options.expression or options.samples or not (data := common.data_folder()):
        raise ValueError("Give --rdata, or --expression with --samples, or set JAXCS_DATA.")
    designs = populations.from_metadata(pd.read_csv(data / "study-designs" / "all-meta.csv"))
    common.save(populations.table_2(designs, []), options.out, "table2-designs.csv")
    blood = data / "blood-ratios"
    return populations.from_files(blood / "expression.csv", blood / "samples.csv", "dlmo", "group", "subject")


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    for name in ("rdata", "expression", "samples"):
        parser.add_argument(f"--{name}", type=Path, metavar="FILE")
    for name in ("dlmo", "group", "subject"):
        parser.add_argument(f"--{name}", default=name, metavar="COLUMN")
    parser.add_argument("--genes", type=Path, metavar="FILE", help="one name a line, for Table 5")
    options = parser.parse_args(arguments)
    found = _sources(options)
    listed = [line.strip() for line in options.genes.read_text("utf-8-sig").splitlines()] if options.genes else []
    if options.genes and not any(one.expression.index.isin(listed).any() for one in found.values()):
        raise ValueError(f"No name in {options.genes.name} is a gene of the matrix.")
    common.save(populations.table_2(found, listed), options.out, "table2.csv")
    table = pd.concat(assess(*item, listed, options.out) for item in common.progress(found.items(), "populations"))

    papers = table[table["framework"].isin(PAPERS_FRAMEWORKS)]
    if options.rdata:
        published = pd.read_csv(common.PAPER / "tables4-5-assessment.csv")
        papers = papers.merge(published, "left", [*_CELL, "framework"], suffixes=("", "_paper"))
    common.save(papers, options.out, "tables4-5.csv")
    three_terms = table.query("framework == 'corrected'")[[*_CELL, "beta"]]
    added = table[~table["framework"].isin(PAPERS_FRAMEWORKS)].query("quantity != 'score_over_n'")
    added = added.merge(three_terms, on=_CELL, suffixes=("", "_three_terms"))
    added["worse"] = ~((added["beta"] - 1).abs() <= (added["beta_three_terms"] - 1).abs())
    common.save(added, options.out, "additions.csv")


if __name__ == "__main__":
    common.run(main)
