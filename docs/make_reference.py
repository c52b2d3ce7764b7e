"""Write the manual's reference from the docstrings and the commands' own options.

The pages are committed as plain Markdown, so that they read as well on a git host as on the site.

    python docs/make_reference.py            # write them
    python docs/make_reference.py --check    # fail if they are stale, or if a public name has no docstring
"""

import argparse
import inspect
import re
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import cast

import click
import griffe

from jaxcs import Status
from jaxcs.cli import commands

ROOT = Path(__file__).resolve().parents[1]
FOLDER = ROOT / "docs" / "reference"
MODULES = ("jaxcs", "jaxcs.offsets", "jaxcs.losses", "jaxcs.curves", "jaxcs.plots")
# The rest of the package calls these on an offset, so they have no underscore. They are not part of the interface.
OFFSET_INTERNALS = {
    "at_multiples",
    "characteristic",
    "check_aligned",
    "each",
    "error_df",
    "kappa_series",
    "log_mgf_series",
    "numbers",
    "parts",
    "people",
    "perturbed_copies",
}
NOTICE = "*This page is generated from {}. To change it, edit those and run `python docs/make_reference.py`.*"
WIDTH = 88

Named = tuple[str, griffe.Object]


def target(member: griffe.Object | griffe.Alias) -> griffe.Object:
    return member.final_target if isinstance(member, griffe.Alias) else member


def exports(package: griffe.Module) -> dict[str, list[Named]]:
    """Each module's public objects. One that two modules export is listed under the first."""
    found: dict[str, list[Named]] = {}
    seen = set(MODULES)
    for path in MODULES:
        module = package if path == "jaxcs" else package[path.removeprefix("jaxcs.")]
        objects = [(f"{path}.{name}", target(module[str(name)])) for name in module.exports or ()]
        fresh = [(name, one) for name, one in objects if one.path not in seen]
        found[path] = sorted(fresh, key=lambda named: (not named[1].is_function, named[0]))
        seen.update(one.path for _, one in fresh)
    return found


def methods(name: str, owner: griffe.Object) -> list[Named]:
    """The public methods and properties that a class defines, or inherits from a class that has no entry."""
    if not isinstance(owner, griffe.Class):
        return []
    is_offset = owner.path.startswith("jaxcs.offsets.")
    members = {key: target(one) for key, one in (owner.members if is_offset else owner.all_members).items()}
    return [
        (f"{name.rpartition('.')[2]}.{key}", one)
        for key, one in members.items()
        if not key.startswith("_")
        and (one.is_function or "property" in one.labels)
        and not (is_offset and key in OFFSET_INTERNALS)
    ]


def sections(one: griffe.Object) -> list[griffe.DocstringSection]:
    if not one.docstring:
        return []
    return griffe.parse_google(one.docstring, warnings=False, returns_multiple_items=False, returns_named_value=False)


def signature(name: str, one: griffe.Object) -> str | None:
    """How to call it, without annotations. A class that only a function makes has no signature."""
    if not isinstance(one, griffe.Function | griffe.Class):
        return None
    kinds = {section.kind.value for section in sections(one)}
    if one.is_class and ("__init__" not in one.all_members or ("attributes" in kinds and "parameters" not in kinds)):
        return None
    parts: list[str] = []
    for parameter in one.parameters:
        if parameter.name in ("self", "cls"):
            continue
        if parameter.kind is griffe.ParameterKind.var_positional:
            parts.append(f"*{parameter.name}")
        elif parameter.kind is griffe.ParameterKind.var_keyword:
            parts.append(f"**{parameter.name}")
        else:
            if parameter.kind is griffe.ParameterKind.keyword_only and not any(p.startswith("*") for p in parts):
                parts.append("*")
            parts.append(parameter.name if parameter.default is None else f"{parameter.name}={parameter.default}")
    call = textwrap.fill(f"{name}({', '.join(parts)})", WIDTH, subsequent_indent="    ", break_on_hyphens=False)
    return f"```py\n{call}\n```"


def prose(text: str) -> str:
    """A docstring's text as Markdown, with its doctests fenced."""
    paragraphs = re.split(r"\n{2,}", text.strip("\n"))
    return "\n\n".join(
        f"```pycon\n{textwrap.dedent(one)}\n```" if one.lstrip().startswith(">>>") else one.replace("``", "`")
        for one in paragraphs
    )


def item(label: object, description: str) -> str:
    text = " ".join(description.replace("``", "`").split())
    return f"- `{label}`: {text}" if label else f"- {text}"


def described(one: griffe.Object) -> Iterator[str]:
    for section in sections(one):
        if isinstance(section, griffe.DocstringSectionText):
            yield prose(section.value)
        elif isinstance(section, griffe.DocstringSectionAdmonition):
            yield from (f"**{section.title}**", prose(section.value.description))
        elif isinstance(section, griffe.DocstringSectionExamples):
            yield from ("**Examples**", *(prose(text) for _, text in section.value))
        elif isinstance(section, griffe.DocstringSectionRaises | griffe.DocstringSectionWarns):
            yield f"**{section.kind.value.capitalize()}**"
            yield "\n".join(item(entry.annotation, entry.description) for entry in section.value)
        elif isinstance(section, griffe.DocstringSectionReturns):
            yield from ("**Returns**", *(prose(entry.description) for entry in section.value))
        else:
            yield "**Arguments**" if section.kind.value == "parameters" else f"**{section.kind.value.capitalize()}**"
            yield "\n".join(item(entry.name, entry.description) for entry in section.value)


def table(header: list[str], rows: list[list[str]]) -> str:
    def cell(text: str) -> str:
        return text.replace("|", "&#124;").replace("<", "&lt;")

    return "\n".join(f"| {' | '.join(map(cell, row))} |" for row in [header, ["---"] * len(header), *rows])


def link(heading: str, text: str) -> str:
    """A link to a heading of the same page, by the anchor that MkDocs and git hosts both give it."""
    return f"[`{text}`](#{re.sub(r'[^a-z0-9_ -]', '', heading.lower()).replace(' ', '-')})"


def entry(name: str, one: griffe.Object, level: int) -> Iterator[str]:
    yield f"{'#' * level} `{name}`"
    if call := signature(name, one):
        yield call
    yield from described(one)
    if name == "jaxcs.Status":
        rows = [[f"`{status.name}`", str(status.value), f"`{status.label}`", status.message] for status in Status]
        yield table(["Name", "Code", "Label", "Message"], rows)
    for method in methods(name, one):
        yield from entry(*method, level + 1)


def python_page(package: griffe.Module) -> Iterator[str]:
    public = exports(package)
    yield from ("# Python reference", NOTICE.format("the docstrings"))
    yield "\n".join(
        f"- **{path}**: " + ", ".join(link(name, name.rpartition(".")[2]) for name, _ in objects)
        for path, objects in public.items()
    )
    for path, objects in public.items():
        yield f"## `{path}`"
        yield from described(package if path == "jaxcs" else package[path.removeprefix("jaxcs.")])
        for name, one in objects:
            yield from entry(name, one, 3)


def option_row(option: click.Option, context: click.Context) -> list[str]:
    _, text = cast(tuple[str, str], option.get_help_record(context))
    flag = f"`{max(option.opts, key=len)}`"
    if isinstance(option.type, click.Choice) and not option.metavar:
        return [f"{flag} " + ", ".join(f"`{choice}`" for choice in option.type.choices), " ".join(text.split())]
    value = "" if option.is_flag else " " + ", ".join(f"`{one}`" for one in option.make_metavar(context).split("|"))
    return [flag + value, " ".join(text.split()).replace("*", r"\*")]


def commands_page() -> Iterator[str]:
    group = commands.jaxcs
    root = click.Context(group, info_name="jaxcs", **group.context_settings)
    yield from ("# Command reference", NOTICE.format("the commands' help texts"))
    rows = [[link(f"jaxcs {name}", name), one.get_short_help_str(200)] for name, one in group.commands.items()]
    yield table(["Command", "Purpose"], rows)
    yield from filter(None, [help_text(group.help), help_text(group.epilog)])
    for name, command in group.commands.items():
        context = click.Context(command, info_name=name, parent=root)
        yield f"## `jaxcs {name}`"
        yield f"```text\njaxcs {name} {' '.join(command.collect_usage_pieces(context))}\n```"
        yield help_text(command.help)
        options = [one for one in command.params if isinstance(one, click.Option) and not one.hidden]
        yield table(["Option", "Meaning"], [option_row(one, context) for one in options])
        yield from filter(None, [help_text(command.epilog)])


def help_text(text: str | None) -> str:
    """Click's help as Markdown. A paragraph that click leaves unwrapped is fenced, and flags are set as code."""
    return "\n\n".join(
        f"```text\n{one[2:]}\n```" if one.startswith("\b\n") else re.sub(r"(?<![\w`])--[a-z-]+", r"`\g<0>`", one)
        for one in inspect.cleandoc(text or "").partition("\f")[0].split("\n\n")
    )


def undocumented(package: griffe.Module) -> list[str]:
    named = [one for objects in exports(package).values() for one in objects]
    named += [method for name, one in named for method in methods(name, one)]
    silent = [f"jaxcs {name}" for name, command in commands.jaxcs.commands.items() if not command.help]
    return [name for name, one in named if not one.docstring] + silent


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--check", action="store_true", help="write nothing, and fail if a page is stale")
    checking = parser.parse_args().check

    package = cast(griffe.Module, griffe.load("jaxcs", search_paths=[ROOT], allow_inspection=False))
    faults = [f"{name} has no docstring." for name in undocumented(package)]
    for name, blocks in {"python.md": python_page(package), "commands.md": commands_page()}.items():
        path, text = FOLDER / name, "\n\n".join(blocks) + "\n"
        if not checking:
            path.write_text(text, encoding="utf-8", newline="\n")
        elif not path.exists() or path.read_text(encoding="utf-8") != text:
            faults.append(f"{path.relative_to(ROOT)} is stale. Run: python docs/make_reference.py")
    for fault in faults:
        print(fault, file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
