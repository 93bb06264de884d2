"""Write the manual's pages that come from the source: python -m scripts.write_reference"""

import dataclasses
import enum
import functools
import importlib
import inspect
import re
import textwrap
from pathlib import Path

import typer.main

from psdjax._display import Legible
from psdjax.book.schema import fields as tape
from psdjax.cli import app
from psdjax.loans.engines.case import AbstractEngine
from psdjax.numerics.arrays.declarations import Checked

DOCS = Path(__file__).parent.parent / "docs" / "reference"
PACKAGES = "loans perpetual term triggers agency calibrate book report replicate"
PACKAGES += " numerics numerics.fd"
MODULES = ["psdjax", *(f"psdjax.{name}" for name in PACKAGES.split())]
FOR_SOLVERS = {"at", "breaks", "count", "has_formula", "is_circular", "jumps_within", "payment"}
FOR_SOLVERS |= {"jumps", "mixture", "moments", "room", "with_most_room"}
FOR_SOLVERS |= {"may_end_short", "periods", "pieces", "powers", "preferred_block", "term"}
MADE = "<!-- Made from the source by scripts/write_reference.py. -->\n"
SETTING = """\
import jax
import polars as pl
import psdjax as psd
from psdjax.numerics import fd

jax.config.update("jax_enable_x64", True)

grid = psd.Grid(thresholds=[0.3], rates=[0.06, 0.07])
loan = psd.Loan(grid, covenant=0.2, maturity=5.0, recovery=0.7)
scheduled_loan = psd.ScheduledLoan(grid, 0.2, psd.Schedule(5.0, tests_per_year=4), recovery=0.7)
borrower = psd.Borrower(level=0.35, drift=0.02, volatility=0.2)
tape = psd.book.synthetic_book(40)

firm = psd.perpetual.Firm(100.0, drift=0.02, volatility=0.25, tax=0.35, bankruptcy_loss=0.25)
consol = psd.perpetual.FixedCoupon(5.0)
bond = psd.triggers.Prepayment(coupon=5.0, trigger=80.0, fraction=0.2)
model = psd.agency.Model(10.0, 5.0, rate=0.1, manager_rate=0.15, diversion=1.0, liquidation=25.0)
contract = psd.agency.solve(model)
"""
"""What the docstrings' examples take for granted."""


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
        if x.__module__.startswith("psdjax") and not issubclass(x, AbstractEngine)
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
        if match[1] == "Example":
            return f"```pycon\n{textwrap.dedent(match[2]).strip()}\n```\n"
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
    lines = [f"## `{name}`\n"]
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


def package(module):
    """The top package's page has only what it does not take from another."""
    summary, others = inspect.getdoc(importlib.import_module(module)).split("\n\n")[0], {}
    for other in MODULES[1:] if module == "psdjax" else ():
        others |= {id(x): other for x in exports(other).values()}
    parts = [MADE, f"# {module}\n\n{summary}\n"]
    if module == "psdjax":
        parts += [" · ".join(f"[`{x}`]({x}.md)" for x in MODULES[1:]) + "\n"]
        parts += [f"The examples on these pages start from this:\n\n```python\n{SETTING}```\n"]
        homes = {name: others.get(id(x)) for name, x in exports(module).items()}
        links = [f"[`{name}`]({home}.md#{name.lower()})" for name, home in homes.items() if home]
        parts += [f"These are in `psdjax` too: {', '.join(links)}.\n"]
    else:
        parts += ["The examples start from [these definitions](psdjax.md).\n"]
    for name, x in exports(module).items():
        if inspect.isclass(x) and name != x.__name__:
            parts += [f"## `{name}`\n\nAnother name for `{x.__name__}`.\n"]
        elif id(x) not in others:
            parts += [entry(name, x)]
    return "\n".join(parts)


def columns():
    def row(name, field):
        allowed = field.allowed.wording if field.kind else ""
        allowed = "" if allowed == "finite" else re.sub(r" \(write .*|; write [^)]*", "", allowed)
        return _row(f"`{name}`", field.meaning, allowed, field.aliases, field.hints)

    of_schedule = {k: x for k, x in tape.OF_SCHEDULED_LOANS.items() if k not in tape.OF_CREDIT}
    sections = {
        "Any loan": tape.OF_ANY_LOAN,
        "Scheduled loans": tape.SWITCHES | of_schedule | tape.OF_DATES,
        "Credit terms of scheduled loans": tape.OF_CREDIT,
        "A borrower's capital structure": tape.OF_STRUCTURE,
        "Revolvers": tape.OF_REVOLVERS,
        "Ratings": tape.OF_RATINGS,
        "As lenders publish them": tape.AS_PUBLISHED,
        "Closing, the valuation pack and new deals": tape.OF_VALUATION,
    }
    head = _row("column", "meaning", "allowed", "other names", "looser names"), _row(*["---"] * 5)
    parts = [MADE, "# Columns of the tape\n"]
    parts += [
        "[The tape](tape.md) says which a row needs. A looser name is taken only where no column\n"
        "has one of the others ([Files](files.md#headers)).\n"
    ]
    for title, some in sections.items():
        parts += [f"## {title}\n", *head, *(row(*x) for x in some.items()), ""]
    return "\n".join(parts)


def _row(*cells):
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def command_line():
    def row(x):
        is_option = x.opts[0].startswith("-")
        spelled = ", ".join(x.opts) if is_option else x.name.upper()
        takes = is_option and not x.is_flag
        value = f" {x.metavar or x.name.upper()}" if takes else ""
        default = " Required." if x.required and is_option else ""
        if takes and x.default is not None:
            default = f" By default, {x.default}."
        return _row(f"`{spelled}{value}`", f"{x.help}{default}")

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


PAGES = {"columns.md": columns, "commands.md": command_line}
PAGES |= {f"python/{x}.md": functools.partial(package, x) for x in MODULES}

if __name__ == "__main__":
    for page, make in PAGES.items():
        (DOCS / page).write_text(make(), encoding="utf-8")
