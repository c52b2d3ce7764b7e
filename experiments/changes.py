"""How a rhythm changes: terms, waves and classes of change, on simulations with a known truth and on real studies.

The real studies need JAXCS_DATA, and their rows beside limma and edgeR need R.
"""

import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxcs
from experiments import common

Rng = np.random.Generator
Row = tuple[str, str, float, tuple[float, float] | None]

OFFSET = jaxcs.offsets.Normal(-1.0, 1.76)
_COVERED, _CALLED, _RATIO = (92.0, 98.0), (0.0, 6.5), (0.97, 1.03)
_RUNS = 25  # genes of a classical run share its offsets


def _times(errors: str, planned: np.ndarray, genes: int, rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    """Recorded times, and internal ones."""
    if errors == "classical":
        return planned + OFFSET.sample(len(planned), rng), planned
    return planned, planned - OFFSET.sample((genes, len(planned)), rng)


def _observed(loss: str, eta: np.ndarray, rng: Rng) -> np.ndarray:
    return rng.normal(eta, 0.4) if loss == "squared" else rng.poisson(rng.gamma(10, 10 * np.exp(eta)))


def _wave(amplitude: Any, peak: Any, time: np.ndarray, period: float = 24) -> np.ndarray:
    return amplitude * np.cos((time - peak) * 2 * np.pi / period)


def _covers(table: pd.DataFrame, name: str, truth: Any, period: float | None = None) -> np.ndarray:
    if period:  # the same time, nearest to the estimate
        truth = table[name] + (truth - table[name] + period / 2) % period - period / 2
    return ((table[f"{name}_low"] <= truth) & (truth <= table[f"{name}_high"])).to_numpy()


def _by_age(loss: str, errors: str, genes: int, rng: Rng) -> dict[str, np.ndarray]:
    """240 samples. In half of the genes the amplitude falls from 1 at age 30 to 0.6 at 70, with a peak 1 h sooner."""
    age, peak, same = rng.uniform(20, 80, 240), rng.uniform(0, 24, (genes, 1)), np.arange(genes) % 2 == 0
    time, internal = _times(errors, np.resize(np.arange(0.0, 24, 2), len(age)), genes, rng)
    old, sooner, share = np.where(same, 1.0, 0.6)[:, None], 1.0 * ~same[:, None], (age - 30) / 40
    eta = (1 - share) * _wave(1.0, peak, internal) + share * _wave(old, peak - sooner, internal) + 0.2 * share
    options = {"offset": OFFSET, "error_model": errors, "loss": loss, "covariates": {"age": age}, "rhythm_by": "age"}
    result = jaxcs.fit(_observed(loss, eta, rng), time, **options)
    there, apart = result.at({"age": 70}), result.contrast({"age": 70}, {"age": 30})
    return {
        "ok": (there["status"] == "ok").to_numpy(),
        "amplitude at 70, over the truth": there["amplitude"].to_numpy() / old[:, 0],
        "amplitude at 30, over the truth": result.at({"age": 30})["amplitude"].to_numpy(),
        "at: amplitude covered": _covers(there, "amplitude", old[:, 0]),
        "at: peak covered": _covers(there, "peak_time", (peak - sooner)[:, 0], 24),
        "contrast: amplitude covered": _covers(apart, "amplitude_difference", old[:, 0] - 1),
        "contrast: peak covered": _covers(apart, "peak_shift", -sooner[:, 0]),
        "contrast: mesor covered": _covers(apart, "mesor_difference", 0.2),
        "unchanged and called": (result.test("rhythm:age")["p_value"] < 0.05).to_numpy()[same],
        "classed as changed and called falsely": same[apart["change"].isin(["gain", "loss", "changed"])],
    }


def _with_a_tide(loss: str, errors: str, genes: int, rng: Rng, replicates: int) -> dict[str, np.ndarray]:
    """Hourly for 8 days. Half of the genes have a 12.4 h wave of 0.5 beside a daily one of 0.8."""
    peak, tide, has = rng.uniform(0, 24, (genes, 1)), rng.uniform(0, 12.4, (genes, 1)), np.arange(genes) % 2 == 0
    time, internal = _times(errors, np.arange(192.0).repeat(replicates), genes, rng)
    eta = _wave(0.8, peak, internal) + _wave(0.5 * has[:, None], tide, internal, 12.4)
    options = {"offset": OFFSET, "error_model": errors, "loss": loss, "period": (12.4, 24)}
    result = jaxcs.fit(_observed(loss, eta, rng), time, **options)
    table, daily = result.table, result.harmonics.query("period == 24")
    return {
        "ok": (table["status"] == "ok").to_numpy(),
        "12.4 h amplitude, over the truth": table["amplitude"].to_numpy()[has] / 0.5,
        "24 h amplitude, over the truth": daily["amplitude"].to_numpy() / 0.8,
        "12.4 h amplitude covered": _covers(table, "amplitude", 0.5)[has],
        "12.4 h peak covered": _covers(table, "peak_time", tide[:, 0], 12.4)[has],
        "no 12.4 h wave and called": (table["p_value"] < 0.05).to_numpy()[~has],
    }


def _by_group(loss: str, errors: str, genes: int, rng: Rng) -> dict[str, np.ndarray]:
    """Two groups of 48. A tenth of the genes each gain a rhythm, lose it, or shift by 4 h; three tenths are flat."""
    kind, peak = np.arange(genes) % 10, rng.uniform(0, 24, (genes, 1))
    (time, internal), second = _times(errors, np.resize(np.arange(0.0, 24, 2), 96), genes, rng), np.arange(96) >= 48
    before, after = (0.8 * ~np.isin(kind, flat)[:, None] for flat in ([0, 3, 4, 5], [1, 3, 4, 5]))
    eta = np.where(second, _wave(after, peak + 4 * (kind == 2)[:, None], internal), _wave(before, peak, internal))
    table = jaxcs.compare(_observed(loss, eta, rng), time, second, offset=OFFSET, error_model=errors, loss=loss).table
    change = table["change"].to_numpy()
    return {
        "classed as changed and called falsely": kind[np.isin(change, ["gain", "loss", "changed"])] > 2,
        "gains, losses and shifts that are classed so": change[kind < 3]
        == np.array(["gain", "loss", "changed"])[kind[kind < 3]],
        "changed and classed as the same": change[kind < 3] == "same",
        "unchanged and classed as the same": change[kind > 5] == "same",
    }


STUDIES: dict[str, Callable[[str, str, int, Rng], dict[str, np.ndarray]]] = {
    "age": _by_age,
    "tide-192": partial(_with_a_tide, replicates=1),
    "tide-768": partial(_with_a_tide, replicates=4),
    "tide-1536": partial(_with_a_tide, replicates=8),
    "groups": _by_group,
}


def simulated(study: str, loss: str, errors: str, genes: int, rng: Rng) -> Iterator[Row]:
    count = _RUNS if errors == "classical" else 1
    with common.quietly():
        runs = [STUDIES[study](loss, errors, genes // count, rng) for _ in range(count)]
    for name in runs[0]:
        values, case = np.concatenate([run[name] for run in runs]), f"{study}, {loss}, {errors}"
        targets = {"truth": _RATIO, "covered": _COVERED, "called": _CALLED, "falsely": (0.0, 5.0)}
        value = np.nanmedian(values) if name.endswith("truth") else 100 * values.mean()
        yield case, name, float(value), targets.get(name.split()[-1])


def read(folder: Path, name: str) -> jaxcs.Study:
    with common.quietly():
        return jaxcs.read_study(folder / name / "expression.csv.gz", folder / name / "samples.csv")


def centred(samples: pd.DataFrame, formula: str) -> dict[str, np.ndarray]:
    """The columns of each term of "a" or "a * b", written out without jaxcs."""
    terms = {name: pd.get_dummies(samples[[name]], drop_first=True).to_numpy(float) for name in formula.split(" * ")}
    terms = {name: columns - columns.mean(axis=0) for name, columns in terms.items()}
    if len(terms) == 2:
        first, second = terms.values()
        product = (first[:, :, None] * second[:, None]).reshape(len(samples), -1)
        terms[":".join(terms)] = product - product.mean(axis=0)
    return terms


def design_of(time: Any, terms: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Samples × columns, and the term of each column."""
    waves = np.column_stack([np.sin(time * np.pi / 12), np.cos(time * np.pi / 12)])
    changes = {
        f"rhythm:{name}": (one[:, :, None] * waves[:, None]).reshape(len(waves), -1) for name, one in terms.items()
    }
    blocks = {"intercept": np.ones((len(waves), 1)), "rhythm": waves, **terms, **changes}
    return np.hstack(list(blocks.values())), np.repeat(list(blocks), [one.shape[1] for one in blocks.values()])


def in_r(peer: str, values: np.ndarray, design: np.ndarray, terms: np.ndarray, depth: Any = None) -> pd.DataFrame:
    """Each term's p-values from limma or edgeR."""
    with tempfile.TemporaryDirectory() as folder:
        tables = {
            "values": values,
            "design": design,
            "terms": terms,
            "depth": np.ones(len(design)) if depth is None else depth,
        }
        for name, table in tables.items():
            pd.DataFrame(table).to_csv(Path(folder, name), index=False, header=False)
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), peer, folder], check=True)
        return pd.read_csv(Path(folder, "p_values"))


def _beside(case: str, result: jaxcs.Result, theirs: pd.DataFrame, terms: list[str]) -> Iterator[Row]:
    from statsmodels.stats.multitest import multipletests

    for term in terms:
        ours, found = result.test(term), multipletests(theirs[term], method="fdr_bh")[0]
        logs = np.log([ours["p_value"], theirs[term].clip(1e-300)])[:, ours["p_value"].notna()]
        yield case, f"{term}: correlation of log p", np.corrcoef(logs)[0, 1], (0.95, 1.0)
        yield case, f"{term}: the peer's genes", found.sum(), None
        yield case, f"{term}: ours", (ours["q_value"] < 0.05).sum(), None
        if found.any():
            yield (
                case,
                f"{term}: the peer's that we find, %",
                100 * (ours["q_value"] < 0.05)[found].mean(),
                (90.0, 100.0),
            )


def beside_r(folder: Path) -> Iterator[Row]:
    for name, formula in (("brain", "age"), ("three-groups", "group")):
        values, time, samples, _ = read(folder, name)
        values = values.dropna()
        result = jaxcs.fit(values, time, offset=None, covariates=samples[[formula]], rhythm_by=formula, moderate=True)
        theirs = in_r("limma", values.to_numpy(), *design_of(time, centred(samples, formula)))
        yield from _beside(f"{name}, limma", result, theirs, result.terms)
    counts, time, samples, _ = read(folder, "fat-counts")
    counts, formula = counts[counts.mean(axis=1) >= 10], "genotype * tissue"
    logs = np.log(counts[(counts > 0).all(axis=1)])
    depth = np.exp(logs.sub(logs.mean(axis=1), axis=0).median())
    options = {"loss": "negative_binomial", "size_factors": depth, "moderate": True, "rhythm_by": formula}
    result = jaxcs.fit(counts, time, offset=None, covariates=samples[["genotype", "tissue"]], **options)
    theirs = in_r("edgeR", counts.to_numpy(), *design_of(time, centred(samples, formula)), depth)
    yield "fat-counts, edgeR", "ok, %", 100 * (result.table["status"] == "ok").mean(), None
    yield from _beside("fat-counts, edgeR", result, theirs, [term for term in result.terms if "rhythm:" in term])


def with_people(folder: Path, name: str, covariate: str, shuffles: int, rng: Rng) -> Iterator[Row]:
    """Beside statsmodels' mixed model with a random intercept; and with the covariate shuffled between people."""
    import statsmodels.api as sm

    values, time, samples, _ = read(folder, name)
    known = samples[covariate].notna()
    values, time, samples = values.loc[:, known], time[known], samples[known]

    def fitted(column: pd.Series) -> jaxcs.Result:
        options = {"subject": samples["subject"], "covariates": column.rename(covariate), "rhythm_by": covariate}
        return jaxcs.fit(values, time, offset=None, **options)

    result, (design, _) = fitted(samples[covariate]), design_of(time, centred(samples, covariate))
    for gene, row in values.iterrows():
        present = row.notna().to_numpy()
        mixed = sm.MixedLM(row.to_numpy()[present], design[present], samples["subject"].to_numpy()[present]).fit()
        gaps = np.abs(result.coefficients.loc[gene].to_numpy() - mixed.fe_params) / mixed.bse_fe
        yield name, f"{gene}: widest gap to the mixed model, in its SEs", gaps.max(), (0.0, 0.5)
    own = samples.groupby("subject")[covariate].first()
    shuffled = (samples["subject"].map(own.set_axis(rng.permutation(own.index))) for _ in range(shuffles))
    tests = [
        [one.test(term)["p_value"] for term in (covariate, f"rhythm:{covariate}")] for one in map(fitted, shuffled)
    ]
    for term, called in zip(
        (covariate, f"rhythm:{covariate}"), (np.array(tests) < 0.05).mean(axis=(0, 2)), strict=True
    ):
        yield name, f"{term}: shuffles called, %", 100 * called, (0.0, 7.0)


def _save(rows: list[Row], folder: Path, show: bool) -> None:
    table = [(*row[:3], *common.verdict(*row[2:])) for row in rows]
    columns = ["case", "figure", "value", "low", "high", "target"]
    common.save(pd.DataFrame(table, columns=columns), folder, "changes.csv", show=show)


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--genes", type=common.positive, default=4000)
    parser.add_argument("--shuffles", type=common.positive, default=400)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--parts", nargs="+", choices=[*STUDIES, "peers", "people"], default=[*STUDIES, "peers", "people"]
    )
    options, rows = parser.parse_args(arguments), list[Row]()
    rng, folder = np.random.default_rng(options.seed), common.data_folder()
    cases = [(one, loss) for one in STUDIES if one in options.parts for loss in ("squared", "negative_binomial")]
    for name, loss in common.progress(cases, "simulations"):
        for errors in ("berkson", "classical"):
            dear = name.startswith("tide") and loss != "squared"
            rows += simulated(name, loss, errors, options.genes // (8 if dear else 1), rng)
            _save(rows, options.out, show=False)
    with common.quietly():
        if folder and "peers" in options.parts and shutil.which("Rscript"):
            rows += beside_r(folder)
        for name, covariate in (("heart-rate", "age"), ("cortisol", "group")) * bool(
            folder and "people" in options.parts
        ):
            rows += with_people(folder or Path(), name, covariate, options.shuffles, rng)
    _save(rows, options.out, show=True)


if __name__ == "__main__":
    common.run(main)
