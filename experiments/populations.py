"""The populations of the paper's assessment, and its two filters."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxcs

_STUDIES = {"V1": "archer", "V3": "braun", "TrTe": "moller_levet"}
_CONDITIONS = {1: "control", 2: "experimental"}


class Population(NamedTuple):
    samples: pd.DataFrame  # time, dlmo, subject
    expression: pd.DataFrame | None  # genes × those samples

    def filtered(self) -> "Population":
        """Drop samples whose internal time is unknown, then genes with a missing value."""
        known = self.samples[["time", "dlmo"]].notna().all(axis=1).to_numpy()
        if self.expression is None:
            return Population(self.samples[known], None)
        expression = self.expression.loc[:, known]
        return Population(self.samples[known], expression[np.isfinite(expression).all(axis=1)])

    def subset(self, keep: pd.Series) -> "Population":
        rows = keep.to_numpy(dtype=bool, na_value=False)
        return Population(self.samples[rows], None if self.expression is None else self.expression.loc[:, rows])


def from_metadata(meta: pd.DataFrame, expression: pd.DataFrame | None = None) -> dict[str, Population]:
    """The seven populations of TimeSignatR's ``all.meta``."""
    if absent := {"study", "ID", "cond", "LocalTime", "DLMO25"} - set(meta):
        raise ValueError(f"The metadata lack the columns {', '.join(sorted(absent))}.")
    samples = meta[["LocalTime", "DLMO25"]].astype(float).set_axis(["time", "dlmo"], axis=1)
    # A person counts once in each condition, as in the paper's Table 2.
    everyone = Population(samples.assign(subject=meta["ID"].astype(str) + "/" + meta["cond"].astype(str)), expression)
    populations = {}
    for code, study in _STUDIES.items():
        own = meta["study"] == code
        if study == "braun":
            populations[study] = everyone.subset(own)
            continue
        for number, condition in _CONDITIONS.items():
            populations[f"{study}_{condition}"] = everyone.subset(own & (meta["cond"].astype(float) == number))
        populations[f"{study}_combined"] = everyone.subset(own)
    return {name: population for name, population in populations.items() if len(population.samples)}


def from_rdata(path: Path) -> dict[str, Population]:
    import rdata

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            stored = rdata.read_rda(path)
        matrix, meta = stored["all.expr"], stored["all.meta"]
    except OSError:
        raise
    except Exception as failure:
        raise ValueError(f"{path.name} is not an Rdata file with all.expr and all.meta.") from failure
    expression = matrix.to_pandas() if hasattr(matrix, "to_pandas") else pd.DataFrame(matrix)
    if "samp" in meta and expression.columns.is_unique and meta["samp"].isin(expression.columns).all():
        expression = expression[meta["samp"].astype(str)]
    if expression.shape[1] != len(meta):
        raise ValueError(f"all.expr has {expression.shape[1]} samples, and all.meta has {len(meta)}.")
    return from_metadata(meta, expression.astype(float))


def from_files(matrix: Path, sheet: Path, dlmo: str, group: str, subject: str) -> dict[str, Population]:
    """One population for each group, if the sheet has that column, and one of all samples."""
    study = jaxcs.read_study(matrix, sheet)
    columns = study.samples.rename(columns=str.lower)
    dlmo, group, subject = dlmo.lower(), group.lower(), subject.lower()
    if dlmo not in columns:
        raise ValueError(f"{sheet.name} has no column {dlmo!r}. Name the DLMO column with --dlmo.")
    groups = columns.get(group, pd.Series("all", columns.index)).astype(str)
    people = columns.get(subject, columns.index.to_series()).astype(str) + "/" + groups
    onsets = columns[dlmo].dropna()
    onsets = pd.Series(jaxcs.offsets.Empirical.from_clock_times(onsets).values, onsets.index)
    samples = pd.DataFrame({"time": study.time, "dlmo": onsets.reindex(columns.index), "subject": people})
    expression = study.expression if isinstance(study.expression, pd.DataFrame) else study.expression.to_df().T
    everyone = Population(samples, expression)
    parts = {name: everyone.subset(groups == name) for name in sorted(groups.unique()) if groups.nunique() > 1}
    return parts | {"combined": everyone}


def table_2(populations: dict[str, Population], listed: list[str]) -> pd.DataFrame:
    rows = []
    for name, population in populations.items():
        row = {"population": name}
        for when, (samples, expression) in (("before", population), ("after", population.filtered())):
            row |= {f"people_{when}": samples["subject"].nunique(), f"samples_{when}": len(samples)}
            if expression is not None:
                row[f"genes_{when}"] = len(expression)
                row |= {f"listed_{when}": expression.index.isin(listed).sum()} if listed else {}
        rows.append(row)
    return pd.DataFrame(rows)
