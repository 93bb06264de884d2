"""Write docs/api.md and docs/commands.md from the docstrings: python -m scripts.write_reference"""

import dataclasses
import enum
import importlib
import inspect
import re
import textwrap
from pathlib import Path

import typer.main

from psdjax._display import Legible
from psdjax.cli import app
from psdjax.loans.engines.continuous.methods import AbstractMethod
from psdjax.numerics.arrays.declarations import Checked

DOCS = Path(__file__).parent.parent / "docs"
PACKAGES = "loans perpetual triggers agency calibrate book report replicate numerics numerics.fd"
MODULES = ["psdjax", *(f"psdjax.{name}" for name in PACKAGES.split())]
FOR_SOLVERS = {"at", "breaks", "count", "has_formula", "is_circular", "jumps_within", "payment"}
FOR_SOLVERS |= {"may_end_short", "periods", "pieces", "powers", "preferred_block", "term"}
MADE = "<!-- Made from the docstrings by scripts/write_reference.py. -->\n"


def exports(module):
    """Its public names and their objects, but for packages."""
    module = importlib.import_module(module)
    found = {name: getattr(module, name) for name in sorted(module.__all__)}
    return {name: x for name, x in found.items() if not inspect.ismodule(x)}


def signature(function):
    """Without annotations, or `self`."""
    if inspect.isclass(function):
        function = function.__init__
    parameters = [
        x.replace(annotation=x.empty)
        for x in inspect.signature(function).parameters.values()
        if x.name != "self"
    ]
    return str(inspect.Signature(parameters))


def is_input(kind):
    """Users build contracts, methods and problems, and only read results."""
    by_users = issubclass(kind, Checked) or not issubclass(
        kind, Legible | enum.Enum | Exception | tuple
    )
    return by_users and not inspect.isabstract(kind)


def members(kind):
    """The public methods and properties that psdjax gives a class."""
    own = [
        x
        for x in kind.__mro__
        if x.__module__.startswith("psdjax") and not issubclass(x, AbstractMethod)
    ]
    names = sorted({name for x in own for name in vars(x) if name[0] != "_" or name == "__call__"})
    found = {name: inspect.getattr_static(kind, name) for name in names if name not in FOR_SOLVERS}
    return {
        name: x if isinstance(x, property) else getattr(kind, name)
        for name, x in found.items()
        if isinstance(x, property | classmethod) or (callable(x) and not inspect.isclass(x))
    }


def fields(kind):
    if issubclass(kind, enum.Enum):
        return [f"{x.name}={x.value}" for x in kind]
    if dataclasses.is_dataclass(kind):
        return [x.name for x in dataclasses.fields(kind) if x.name[0] != "_"]
    return list(getattr(kind, "_fields", ()))


def commands():
    return typer.main.get_command(app).commands


def as_markdown(docstring):
    """Sections such as "Args:" become lists."""

    def section(match):
        body = re.sub(r"\n +", " ", textwrap.dedent(match[2]).strip())
        items = re.sub(r"(?m)^(\w+):", r"- `\1`:", body)
        return (
            f"{match[1]}:\n\n{items}\n"
            if items != body
            else f"{match[1]}: {body[0].lower()}{body[1:]}\n"
        )

    return re.sub(r"(?m)^(\w+):\n((?:    .*\n?)+)", section, docstring).strip()


def entry(name, thing):
    kind = thing if inspect.isclass(thing) else None
    lines = [f"### `{name}`\n"]
    if not callable(thing):
        return "\n".join([*lines, *(f"- `{key}`: {text}" for key, text in thing.items()), ""])
    if not kind or is_input(kind):
        call = textwrap.fill(name + signature(thing), 100, subsequent_indent="    ")
        lines.append(f"```text\n{call}\n```\n")
    elif fields(kind):
        lines.append(", ".join(f"`{x}`" for x in fields(kind)) + "\n")
    lines.append(as_markdown(inspect.getdoc(thing)) + "\n")
    for member, x in members(kind).items() if kind else ():
        call = "" if isinstance(x, property) else signature(x)
        said = " ".join((inspect.getdoc(x) or "").split("\n\n")[0].split())
        lines.append(f"- `.{member}{call}`: {said}" if said else f"- `.{member}{call}`")
    return "\n".join(lines).rstrip() + "\n"


def api():
    parts, seen = [MADE, "# The Python interface\n"], {}
    parts.append(" · ".join(f"[`{x}`](#{x.replace('.', '')})" for x in MODULES) + "\n")
    for module in MODULES:
        summary = inspect.getdoc(importlib.import_module(module)).split("\n\n")[0]
        parts.append(f"## {module}\n\n{summary}\n")
        if again := [f"`{name}`" for name, x in exports(module).items() if id(x) in seen]:
            parts.append(f"As above: {', '.join(again)}.\n")
        for name, thing in exports(module).items():
            if seen.setdefault(id(thing), module) == module:
                parts.append(entry(name, thing))
    return "\n".join(parts)


def command_line():
    def row(x):
        is_option = x.opts[0].startswith("-")
        spelled = ", ".join(x.opts) if is_option else x.name.upper()
        takes = is_option and not x.is_flag
        value = f" {x.metavar or x.name.upper()}" if takes else ""
        default = " Required." if x.required and is_option else ""
        if takes and x.default is not None:
            default = f" By default, {x.default}."
        cells = f"`{spelled}{value}`", f"{x.help}{default}"
        return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"

    def table(parameters):
        return "\n".join(["| | |", "|---|---|", *map(row, parameters)]) + "\n"

    def is_shared(x):
        return getattr(x, "rich_help_panel", None) == "Reading the tape"

    parts = [MADE, "# The command line\n", "`psdjax COMMAND --help` shows the same.\n"]
    for name, command in commands().items():
        parts.append(f"## psdjax {name}\n\n{inspect.cleandoc(command.help)}\n")
        parts.append(table(x for x in command.params if not is_shared(x)))
        if any(map(is_shared, command.params)):
            parts.append("It takes the options for [reading the tape](#reading-the-tape) too.\n")
    parts += ["## Reading the tape\n", table(filter(is_shared, commands()["price"].params))]
    return "\n".join(parts)


PAGES = {"api.md": api, "commands.md": command_line}

if __name__ == "__main__":
    for page, make in PAGES.items():
        (DOCS / page).write_text(make(), encoding="utf-8")
