"""The table that ``jaxcs fit`` writes: the fit's own or that of --at and --versus, with terms or parameters."""

from collections.abc import Iterable

import pandas as pd

from jaxcs.analyses.result import Result
from jaxcs.analyses.viewing import rhythm_at
from jaxcs.support.cells import folded


def values_of(flag: str, given: Iterable[str]) -> dict[str, str]:
    values = {}
    for one in given:
        name, equals, value = (part.strip() for part in one.partition("="))
        if not (name and equals and value):
            raise ValueError(f"Cannot read {flag} {one}. Write COVARIATE=VALUE.")
        if name in values:
            raise ValueError(f"{flag} gives {name} twice. To compare two values, give one to --at and one to --versus.")
        values[name] = value
    return values


def choices(result: Result, at: dict[str, str], versus: dict[str, str]) -> list[dict[str, str]]:
    """Those that were given, with the covariates spelt as the fit has them."""
    coding = result._panel_fit.samples.coding
    names = {folded(name): name for name in (coding.variables if coding else ())}
    return [{names.get(folded(name), name): value for name, value in one.items()} for one in (at, versus) if one]


def table_of(result: Result, at: dict[str, str], versus: dict[str, str]) -> pd.DataFrame:
    chosen = choices(result, at, versus)
    table = result.contrast(*chosen) if versus else rhythm_at(result, *chosen) if at else result.table
    tests = {term.name: result.test(term.name) for term in result._panel_fit.model.rhythms[1:]}
    shown = "p_value", "q_value", "status"
    added = {f"{term}_{name}": test[name].to_numpy() for term, test in tests.items() for name in shown}
    for name in curve.names if (curve := result._panel_fit.options.curve) and not versus else ():
        added |= {name: result.coefficients[name].to_numpy(), f"{name}_se": result.standard_errors[name].to_numpy()}
    return table.assign(**added)


def described(at: tuple[str, ...], versus: tuple[str, ...]) -> list[str]:
    less = f", less that at {', '.join(versus)}" if versus else ""
    return [f"That is of the whole fit. The table is of the rhythm at {', '.join(at)}{less}."] if at else []
