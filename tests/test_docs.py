"""The manual's examples run, its links lead somewhere, and its lists match the code."""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import click
import matplotlib.pyplot as plt
import pytest

import jaxcs
from jaxcs import curves, offsets
from jaxcs.cli import commands
from jaxcs.offsets import empirical
from jaxcs.stencil import correction

ROOT = Path(__file__).parents[1]
ALL_PAGES = {
    path.relative_to(ROOT).as_posix(): path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
PAGES = [name for name in ALL_PAGES if name.count("/") < 2]  # the worked studies have tests of their own


def text_of(name):
    return ALL_PAGES[name].read_text(encoding="utf-8")


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text_of(name), re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "python")])
def test_python_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(name, "python"):
        exec(compile(block, name, "exec"), names)
    plt.close("all")
    for result in (value for value in names.values() if isinstance(value, jaxcs.Result)):
        assert (result.table["status"] == "ok").all()


@pytest.mark.slow
def test_commands_run(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = [
        line for name in sorted(PAGES, key=str.lower) for block in blocks(name, "sh") for line in block.splitlines()
    ]
    shown = [shlex.split(line)[1:] for line in lines if line.startswith("jaxcs ")]
    assert len(shown) >= 3
    for command in sorted(shown, key=lambda command: command[0] != "demo"):  # the others read its files
        code, _, messages = run(*command)
        assert code == 0, messages


@pytest.mark.parametrize("module", [correction, curves, offsets, empirical], ids=lambda module: module.__name__)
def test_docstring_examples_run(module):
    failed, tried = doctest.testmod(module)
    assert tried and not failed


def prose_of(path):
    return re.sub(r"^```.*?^```", "", path.read_text(encoding="utf-8"), flags=re.MULTILINE | re.DOTALL)


def anchors_of(path):
    headings = re.findall(r"^#+ (.*)", prose_of(path).lower(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("name", ALL_PAGES)
def test_links_lead_somewhere(name):
    page = ALL_PAGES[name]
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose_of(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors_of(path), f"{target}#{anchor}"


def test_every_public_name_and_status_is_described():
    reference = text_of("docs/reference/python.md")
    assert [name for name in [*jaxcs.__all__, *offsets.__all__] if f".{name}`" not in reference] == []
    assert [status for status in jaxcs.Status if f"`{status.label}`" not in text_of("docs/results.md")] == []


@pytest.mark.parametrize(
    "function",
    [jaxcs.fit, jaxcs.estimate_offsets, jaxcs.scan_periods, jaxcs.power, jaxcs.read_study, jaxcs.solve, jaxcs.Loss],
)
def test_every_argument_is_described(function):
    assert [name for name in inspect.signature(function).parameters if f" {name}: " not in function.__doc__] == []


def test_every_flag_is_described():
    flags = [
        flag
        for command in commands.jaxcs.commands.values()
        for flag in command.params
        if isinstance(flag, click.Option)
    ]
    assert [flag.name for flag in flags if not (flag.help or flag.hidden)] == []
