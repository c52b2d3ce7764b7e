"""The manual's examples run, its links lead somewhere, and its lists match the code."""

import doctest
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxcs
from jaxcs import curves, offsets
from jaxcs.offsets import empirical
from jaxcs.stencil import correction

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def text_of(name):
    return PAGES[name].read_text(encoding="utf-8")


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
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("jaxcs ")]
    assert len(commands) >= 3
    for command in sorted(commands, key=lambda command: command[0] != "demo"):  # the others read its files
        code, _, messages = run(*command)
        assert code == 0, messages


@pytest.mark.parametrize("module", [correction, curves, offsets, empirical], ids=lambda module: module.__name__)
def test_docstring_examples_run(module):
    failed, tried = doctest.testmod(module)
    assert tried and not failed


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text_of(name)):
        path = PAGES[name].parent / target if target else PAGES[name]
        assert path.exists(), target
        if anchor:
            assert anchor.replace("-", " ") in re.findall(r"^#+ (.*)", path.read_text("utf-8").lower(), re.MULTILINE)


def test_every_public_name_and_status_is_described():
    assert [name for name in [*jaxcs.__all__, *offsets.__all__] if name not in text_of("api.md")] == []
    assert [status for status in jaxcs.Status if f"`{status.label}`" not in text_of("results.md")] == []
