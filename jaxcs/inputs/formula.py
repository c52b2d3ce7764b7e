"""The formula of ``rhythm_by``. formulaic parses it, but never runs it: it is data, and calls only what is listed."""

import ast
import itertools
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxcs.support.messages import listing

Variable: TypeAlias = np.ndarray | pd.Categorical
# What each transform has learnt from the study, such as a spline's knots, so that it treats a new value alike.
Learnt: TypeAlias = dict[str, Any]

_FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "I": np.asarray,
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")},
}
_OF_FORMULAIC = ("bs", "cr", "poly", "center", "scale")
_OPERATORS: dict[type[ast.AST], np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_LONGEST, _MOST_CROSSINGS, _HIGHEST_POWER, _HIGHEST_DEGREE = 500, 5, 3, 20


class Factor(NamedTuple):
    """A covariate, or a transform of some. A term is a product of factors."""

    name: str
    tree: ast.expr

    @classmethod
    def of_covariate(cls, name: str) -> "Factor":
        return cls(name, ast.Name(name))

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(_covariates_in(self.tree)))

    def values(self, variables: Mapping[str, Variable], learnt: Learnt) -> Variable:
        """Categories, numbers, or samples × columns."""
        try:
            with np.errstate(all="ignore"):
                values = _evaluated(self.tree, variables, learnt)
        except (ValueError, TypeError, ArithmeticError, RuntimeError, IndexError) as failure:
            raise ValueError(f"Cannot compute {self.name}: {failure}") from None
        if not values.size:
            raise ValueError(f"{self.name} makes no column. Give it more degrees of freedom.")
        if not isinstance(values, pd.Categorical) and not np.isfinite(values).all():
            raise ValueError(f"{self.name} is not finite at every value of {listing(self.covariates)}.")
        return values


def terms_of(formula: object) -> list[tuple[Factor, ...]]:
    """The terms, with the main effects first. An interaction brings those that it is made of."""
    if not isinstance(formula, str):
        shown = repr(formula) if len(repr(formula)) < 60 else f"a {type(formula).__name__}"
        raise TypeError(f"rhythm_by must be a formula, such as 'age + sex' or 'genotype * tissue', not {shown}.")
    found: dict[frozenset[str], tuple[Factor, ...]] = {}
    for term in _parsed(formula):
        for size in range(1, len(term) + 1):
            for factors in itertools.combinations(term, size):
                found.setdefault(frozenset(one.name for one in factors), factors)
    if not found:
        raise ValueError(f"rhythm_by={formula!r} names no covariate. Write a formula such as 'age + sex'.")
    return sorted(found.values(), key=len)


def covariates_of(formula: object) -> list[str]:
    return list(dict.fromkeys(name for term in terms_of(formula) for one in term for name in one.covariates))


def _parsed(formula: str) -> list[tuple[Factor, ...]]:
    import formulaic
    from formulaic.errors import FormulaicError

    unreadable, bare = f"Cannot read rhythm_by={formula[:80]!r}", re.sub("`[^`]*`", "x", formula)
    # The number of terms is exponential in these.
    powers = re.findall(r"(?:\*\*|\^)[\s(]*(\d*)", bare)
    crossings = len(re.findall(r"[*:/]|%in%", bare.replace("**", "")))
    if (
        len(formula) > _LONGEST
        or crossings > 2 * _MOST_CROSSINGS
        or any(int(it or 0) > _HIGHEST_POWER for it in powers)
    ):
        raise ValueError(f"{unreadable}: it is too long, or has a power above {_HIGHEST_POWER}.")
    try:
        parsed = formulaic.Formula(formula)
    except (FormulaicError, SyntaxError, ValueError, RecursionError, AttributeError) as failure:
        reason = str(failure).strip().splitlines()[0].rstrip(".")
        raise ValueError(f"{unreadable}: {reason}. Put a name that has spaces or signs in `backticks`.") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError(f"{unreadable}. Give the terms alone, with no ~ or |. For people, give subject.")
    terms = [
        tuple(_factor(one.expr, one.eval_method.value) for one in term.factors if one.eval_method.value != "literal")
        for term in parsed
    ]
    if max(map(len, terms), default=0) > _MOST_CROSSINGS:
        raise ValueError(f"{unreadable}: a term may cross at most {_MOST_CROSSINGS} covariates.")
    return terms


def _factor(text: str, kind: str) -> Factor:
    if kind == "lookup":
        return Factor.of_covariate(text)
    quoted = {f"_quoted_{at}_": name for at, name in enumerate(re.findall("`([^`]*)`", text))}
    places = iter(quoted)
    try:
        tree = ast.parse(re.sub("`[^`]*`", lambda _: next(places), text), mode="eval").body
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = quoted.get(node.id, node.id)
        if (factor := Factor(text, tree)).covariates:
            return factor
    except (SyntaxError, ValueError, TypeError):
        pass
    raise ValueError(
        f"rhythm_by cannot use {text}. A formula may hold covariates, arithmetic inside I(), and these transforms, "
        f"with plain numbers as their options: C, {', '.join([*_OF_FORMULAIC, *_FUNCTIONS][:-1])} and abs."
    )


def _called(node: ast.Call) -> str:
    return ast.unparse(node.func).removeprefix("np.")


def _operation(node: ast.expr) -> tuple[np.ufunc | None, list[ast.expr]]:
    match node:
        case ast.BinOp(left, operator, right):
            return _OPERATORS.get(type(operator)), [left, right]
        case ast.Compare(left, [comparison], [right]):
            return _OPERATORS.get(type(comparison)), [left, right]
        case ast.UnaryOp(sign, operand):
            return _OPERATORS.get(type(sign)), [operand]
    return None, []


def _options(node: ast.Call) -> tuple[list[Any], dict[str, Any]]:
    given = [ast.literal_eval(one) for one in node.args[1:]]
    named = {one.arg or "_": ast.literal_eval(one.value) for one in node.keywords}
    sizes = [one for one in (*given, named.get("df"), named.get("degree")) if isinstance(one, int | float)]
    if any(name.startswith("_") for name in named) or max(sizes, default=0) > _HIGHEST_DEGREE:
        raise ValueError
    return given, named


def _covariates_in(node: ast.expr) -> Iterator[str]:
    """It raises ValueError for anything that is not listed above."""
    operator, operands = _operation(node)
    if isinstance(node, ast.Name):
        yield node.id
    elif operator:
        for operand in operands:
            yield from _covariates_in(operand)
    elif isinstance(node, ast.Call) and node.args and _called(node) in ("C", *_FUNCTIONS, *_OF_FORMULAIC):
        if any(_options(node)) and _called(node) not in _OF_FORMULAIC:
            raise ValueError
        yield from _covariates_in(node.args[0])
    elif not (isinstance(node, ast.Constant) and isinstance(node.value, int | float)):
        raise ValueError


def _evaluated(node: ast.expr, variables: Mapping[str, Variable], learnt: Learnt) -> Variable:
    def numbers(part: ast.expr) -> np.ndarray:
        if isinstance(values := _evaluated(part, variables, learnt), pd.Categorical) or values.ndim > 1:
            raise ValueError(f"{ast.unparse(part)} is not one column of numbers.")
        return values

    if isinstance(node, ast.Name):
        return variables[node.id]
    if isinstance(node, ast.Constant):
        return np.array(node.value, float)
    if not isinstance(node, ast.Call):
        operator, operands = _operation(node)
        assert operator is not None
        return np.asarray(operator(*map(numbers, operands)), float)
    if (name := _called(node)) in _FUNCTIONS:
        return _FUNCTIONS[name](numbers(node.args[0]))
    state = learnt.setdefault(ast.dump(node), {})
    if name == "C":
        values = pd.Categorical(_evaluated(node.args[0], variables, learnt))
        levels = state.setdefault("levels", values.categories)
        if (values := values.set_categories(levels)).isna().any():
            raise ValueError(f"its levels are {listing(levels)}.")
        return values
    return _transformed(name, numbers(node.args[0]), _options(node), state)


def _transformed(name: str, values: np.ndarray, options: tuple[list[Any], dict[str, Any]], state: Learnt) -> np.ndarray:
    from formulaic.transforms import TRANSFORMS

    result = TRANSFORMS[name](values, *options[0], **options[1], _state=state)  # type: ignore[operator]
    result = getattr(result, "__wrapped__", result)
    columns = np.column_stack(list(result.values())) if isinstance(result, dict) else np.asarray(result, float)
    # A basis that adds up to 1 holds the intercept.
    repeats = state.setdefault("repeats", columns.ndim > 1 and np.allclose(columns.sum(axis=1), 1))
    return columns[:, 1:] if repeats else columns
