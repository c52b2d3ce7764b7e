"""What a release promises, read through the public interface alone.

To store a release, run this file with that release's package first on the path:

    PYTHONPATH=CHECKOUT:. python -P -m tests.release.recording tests/release/COMMIT

The checkout must hold the package alone.
"""

import inspect
import json
import sys
from pathlib import Path

import click
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcs
from jaxcs import offsets
from jaxcs.cli import main
from jaxcs.cli.commands import jaxcs as command_line
from tests.release import grid

INPUTS = Path(__file__).with_name("inputs")
OFFSET = offsets.Normal(-2.0, 1.0)

_ENDINGS = "csv", "xlsx", "parquet"
_FILES = f"{INPUTS / 'expression.csv'}", "--samples", f"{INPUTS / 'samples.csv'}"
_FIT = "fit", *_FILES, "--offset", "normal:-2,1", "--where", "group=a"
_COMPARE = "compare", *_FILES, "--offset", f"{INPUTS / 'samples.csv'}:dlmo", "--group", "group", "--subject", "subject"
_PANEL = f"{INPUTS / 'panel.csv'}", "--samples", f"{INPUTS / 'panel_samples.csv'}", "--subject", "subject"
_OTHERS = {
    "offsets": ("offsets", *_PANEL),
    "scan": ("scan", *_PANEL, "--offset", "normal:-2,1"),
    "power": ("power", "--times", "0,4,8,12,16,20", "--people", "6,12", "--amplitude", "0.2,0.5", "--noise-sd", "0.5"),
}
# By the name of the file that each writes, which is its last argument.
COMMANDS = {
    **{f"fit.{ending}": (*_FIT, "--out") for ending in ("csv", "tsv", "csv.gz", "xlsx", "parquet")},
    **{f"compare.{ending}": (*_COMPARE, "--out") for ending in _ENDINGS},
    **{f"{name}.{ending}": (*command, "--out") for name, command in _OTHERS.items() for ending in _ENDINGS},
    **{f"curves.{ending}": (*_FIT, "--curves") for ending in _ENDINGS},
}


def arguments_of(function):
    """[name, kind, default] for each argument, in order."""
    return [
        [one.name, one.kind.name, "required" if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
    ]


def public_names():
    """Each name that is exported, and each member of an exported class."""
    found = {}
    for module in (jaxcs, jaxcs.losses, jaxcs.offsets, jaxcs.plots):
        for name in module.__all__:
            value = found[f"{module.__name__}.{name}"] = getattr(module, name)
            if inspect.isclass(value):
                inherited = {*dir(tuple), *dir(int), *dir(Warning)}
                members = [member for member in dir(value) if member[0] != "_" and member not in inherited]
                found |= {f"{module.__name__}.{name}.{member}": getattr(value, member) for member in members}
    return found


def _is_called_by_users(value):
    made_for_them = (jaxcs.Result, jaxcs.Comparison, jaxcs.Clocks, jaxcs.Scan, jaxcs.Status)
    made_for_them += (jaxcs.JaxcsWarning, offsets.Offset)
    return inspect.isroutine(value) and callable(value) or inspect.isclass(value) and value not in made_for_them


def flags():
    """By command and flag: whether it is required, may be repeated or takes no value, its default and choices."""
    return {
        f"{name} {flag}": {
            "required": option.required,
            "multiple": option.multiple,
            "switch": getattr(option, "is_flag", False),
            "default": option.default if isinstance(option.default, str | int | float) and option.default else None,
            "choices": list(option.type.choices) if isinstance(option.type, click.Choice) else [],
        }
        for name, command in command_line.commands.items()
        for option in command.params
        for flag in option.opts
    }


def interface():
    names = public_names()
    return {
        "names": sorted(names),
        "arguments": {name: arguments_of(value) for name, value in names.items() if _is_called_by_users(value)},
        "tuples": {name: list(value._fields) for name, value in names.items() if hasattr(value, "_fields")},
        "statuses": {status.name: [status.value, status.label] for status in jaxcs.Status},
        "cohorts": list(offsets.DLMO_STUDIES),
        "flags": flags(),
    }


def _study(name="expression.csv", **where):
    return jaxcs.read_study(INPUTS / name, INPUTS / "samples.csv", where=where)


def _tables_of(result):
    return {"table": result.table, "coefficients": result.coefficients, "settings": result.settings}


def _fit(name="expression.csv", **options):
    """A value that is a function is called with the sample sheet."""
    y, time, samples, _ = _study(name, group="a")
    options = {key: value(samples) if key != "loss" and callable(value) else value for key, value in options.items()}
    return jaxcs.fit(y, time, **{"offset": OFFSET, **options})


def _every_table():
    result = _fit()
    return _tables_of(result) | {
        "harmonics": result.harmonics,
        "predict": result.predict([0, 7.5]),
        "published_statistic": result.published_statistic().to_frame(),
        "convergence": result.convergence(["Per1"], max_order=3),
        "sensitivity": result.sensitivity(genes=["Per1"]),
    }


def _comparison():
    y, time, samples, _ = _study()
    comparison = jaxcs.compare(y, time, samples["group"], offset={"a": OFFSET, "b": offsets.Laplace(-1, 1)})
    return {"table": comparison.table, "settings": comparison.settings}


def _negative_binomial():
    result = _fit("counts.csv", loss="negative_binomial", size_factors=lambda samples: samples["depth"])
    return _tables_of(result) | {"loss_parameter": result.loss_parameter.to_frame()}


def _log_cosh(y, eta):
    return jnp.logaddexp(y - eta, eta - y)


def _cosinor(theta, x, y):
    return (y - theta[0] - theta[1] * jnp.cos((x - theta[2]) * jnp.pi / 12)) ** 2


def _any_model():
    y, time, *_ = _study(group="a")
    start, x = np.array([5.0, 1.0, 4.0]), time.to_numpy()
    with jax.enable_x64(True):
        solution = jaxcs.solve(_cosinor, start, x, y.loc["Per1"].to_numpy(), offset=OFFSET)
        whole = jax.jit(jaxcs.corrected_score(_cosinor, OFFSET, None, period=24))(start, 7.0, 5.5)
        terms = jax.jit(jaxcs.series_terms(_cosinor, OFFSET, 2, center=True))(start, 7.0, 5.5)
        found = {"theta": solution.theta, "covariance": solution.covariance, "score": whole, "terms": terms}
        return {name: pd.DataFrame(np.asarray(value)) for name, value in found.items()}


def _without_a_fit():
    given = [OFFSET, offsets.Laplace(1, 2), offsets.Uniform(-1, 3), offsets.SkewNormal(-2, 1.5, 0.5)]
    given += [offsets.Empirical([0, 1, 5]), offsets.Kappa([0.5, -2]), offsets.dlmo("combined")]
    study, simulated = _study(), jaxcs.simulate(genes=3, people=2, visits=2, rhythmic=0.5)
    return {
        "kappa": pd.DataFrame([offset.kappa(4) for offset in given], list(map(repr, given))),
        "moments": pd.DataFrame([offset.moments() for offset in given]),
        "samples read": study.samples[:3].assign(hours=study.time[:3]),
        **{f"simulated {name}": getattr(simulated, name) for name in ("expression", "samples", "truth")},
    }


def _panel():
    y, time, samples, _ = jaxcs.read_study(INPUTS / "panel.csv", INPUTS / "panel_samples.csv")
    return y, time, samples["subject"]


def _estimated_offsets():
    y, time, subject = _panel()
    result = jaxcs.fit(y, time, offset="estimate", subject=subject)
    clocks = result.clocks
    spread = pd.DataFrame({"sd": [clocks.sd], "sd_low": clocks.sd_low, "sd_high": clocks.sd_high})
    return {"table": result.table[:5], "people": clocks.table, "samples": clocks.samples, "spread": spread}


def _scans():
    y, time, subject = _panel()
    classical = jaxcs.scan_periods(y[:8], time, offset=OFFSET, error_model="classical")
    over_people = jaxcs.scan_periods(y[:8], time, offset=OFFSET, subject=subject)
    return {"samples": classical.table, "people": over_people.table, "settings": over_people.settings}


def _plans():
    options = {"amplitude": [0.2, 0.5], "noise_sd": 0.4, "offset": OFFSET}
    return {
        "samples": jaxcs.power(np.arange(6) * 4, replicates=[2, 20], **options),
        "people": jaxcs.power([8, 12, 16, 20], people=[8, 80], baseline_sd=0.5, **options),
    }


# Each gives its tables and settings by name.
RESULTS = {
    "squared": _every_table,
    "people, a measured offset": lambda: _tables_of(
        _fit(subject=lambda samples: samples["subject"], offset=lambda _: offsets.Empirical(np.linspace(-4, 0, 12)))
    ),
    "two harmonics, a covariate, order 2": lambda: _tables_of(
        _fit(harmonics=2, covariates=lambda samples: samples[["age"]], order=2)
    ),
    "Berkson": lambda: _tables_of(_fit(error_model="berkson")),
    "known offsets": lambda: _tables_of(_fit(known_offsets=lambda samples: samples["dlmo"].where(samples["age"] > 40))),
    "comparison": _comparison,
    "poisson": lambda: _tables_of(_fit("counts.csv", loss="poisson", size_factors="total")),
    "poisson, Berkson": lambda: _tables_of(_fit("counts.csv", loss="poisson", error_model="berkson")),
    "negative binomial": _negative_binomial,
    "pseudo-Huber": lambda: _tables_of(_fit(loss="pseudo_huber")),
    "a user's loss": lambda: _tables_of(_fit(loss=_log_cosh, order=2)),
    "any model": _any_model,
    "without a fit": _without_a_fit,
    "estimated offsets": _estimated_offsets,
    "scans": _scans,
    "plans": _plans,
}


def plain(value):
    """Settings as they are; a table as its index, and its columns in order."""
    if isinstance(value, dict):
        return value
    columns = {str(name): column.astype(object).where(column.notna(), None).tolist() for name, column in value.items()}
    return {"index": value.index.tolist(), "columns": columns}


def _dump(value, depth):
    """JSON with a line for each entry at this depth, which keeps a diff readable."""
    if not isinstance(value, dict) or not depth:
        return json.dumps(value, ensure_ascii=False)
    return "{\n" + ",\n".join(f"{json.dumps(key)}: {_dump(one, depth - 1)}" for key, one in value.items()) + "\n}"


def store(folder):
    folder.mkdir()
    results = {name: {part: plain(value) for part, value in make().items()} for name, make in RESULTS.items()}
    (folder / "interface.json").write_text(_dump(interface(), 2) + "\n", encoding="utf-8")
    (folder / "results.json").write_text(_dump(results, 4) + "\n", encoding="utf-8")
    for name, command in COMMANDS.items():
        assert main([*command, str(folder / name)]) == 0
    grid.store(folder)


if __name__ == "__main__":
    store(Path(sys.argv[1]))
