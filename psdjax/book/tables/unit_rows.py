"""A row of units under the header. They are moved into it, where a result keeps them."""

import re

import polars as pl

from psdjax.book.tables import dates, numbers
from psdjax.book.tables.headers import FOOTNOTES, Schema, stated_unit
from psdjax.book.tables.layout import Page, refuse_repeats
from psdjax.book.tables.problems import Routine, TapeError, warn

_UNIT = re.compile(
    rf"(?:in )?(?P<money>{numbers.CURRENCY})?,? ?(?:in )?(?P<unit>{numbers.UNIT})?"
    rf"(?: (?:of )?(?P<also>{numbers.CURRENCY}))?"
    r"(?: ?(?:p\.?a\.?|per (?:annum|year)|a year|/ ?y(?:ea)?r))?"
    r"(?: of (?:par|face|principal|balance)| ebitda)?"
)
_DATE = re.compile(
    r"(?:(?P<dmy>dd?\W?mm?)|(?P<mdy>mm?\W?dd?))\W?yy(?:yy)?|yyyy\W?mm\W?dd|dd\Wmmm\Wy+"
)
# These say nothing that changes a number.
_PLAIN = re.compile(
    r"(?:units?|date|text|string|name|id|code|list|#|no\.?|number|count|integer|decimals?|fraction|"
    r"ratio|multiple|rating|price|points?|pts|per 100|amount|money|currency|ccy|y/n|yes/no|flag|"
    r"p\.?a\.?|per (?:annum|year)|/ ?y(?:ea)?r):?"
)


def with_units(page: Page, schema: Schema) -> Page:
    """The page without its first row, if that has units and nothing else."""
    units = _units(page.table, schema)
    if units is None:
        return page
    names = {}
    for header, unit in units.items():
        own = (schema.meaning(header) or ("", stated_unit(header)))[1]
        if own and schema.likely(header) and (new := stated_unit(f"it ({unit})")) not in ("", own):
            raise TapeError(f"column {header!r:.60} is in {own}, but the row below it says {new}")
        if not own:
            names[header] = f"{re.sub(FOOTNOTES, '', header).strip()} ({unit})"
    refuse_repeats([names.get(x, x) for x in page.table.columns])
    example = f", as in {next(iter(names.values()))!r:.60}" if names else ""
    warn(
        Routine(f"The first row of the {schema.title} holds units, which join its header{example}.")
    )

    formats = [_DATE.fullmatch(x) for x in _first_row(page.table).values()]
    orders: list[dates.Order] = [k for k in ("dmy", "mdy") if any(x and x[k] for x in formats)]
    page = page.only((pl.int_range(page.table.height, eager=True) > 0).to_numpy())
    return page._replace(
        table=page.table.rename(names),
        with_units=names,
        date_order=orders[0] if len(orders) == 1 else None,
    )


def has_units(table: pl.DataFrame, schema: Schema) -> bool:
    return _units(table, schema) is not None


def warn_of_units(table: pl.DataFrame, schema: Schema) -> None:
    """For a table whose rows are all kept."""
    if has_units(table, schema):
        warn(
            f"The first row of the {schema.title} holds units, which are read only from a text "
            "file or a workbook. Remove it, and put them in the header, as in 'Spread (bp)'."
        )


def _first_row(table: pl.DataFrame) -> dict[str, str]:
    cells = {x.name: numbers.blanked(x).first() for x in table.head(1)}
    return {k: numbers.tidy(str(x)[:60]).strip("()[] ") for k, x in cells.items() if x is not None}


def _units(table: pl.DataFrame, schema: Schema) -> dict[str, str] | None:
    """By header, as a header would state them. None if the first row is anything else."""
    if table.height < 2 or any(x.dtype.is_numeric() and x[0] is not None for x in table.head(1)):
        return None
    cells = _first_row(table)
    units, under_figures = {}, not cells and "-" in table.row(0)  # a dash is for no unit
    for header, cell in cells.items():
        found, name = _UNIT.fullmatch(cell), schema.likely(header)
        if not (found or _PLAIN.fullmatch(cell) or _DATE.fullmatch(cell)):
            return None
        kind = name and schema.fields[name].kind
        under_figures |= bool(kind)
        if found and (not name or kind not in (None, numbers.COUNT)) and any(found.groups()):
            money = (found["money"] or found["also"] or "").upper()
            unit = found["unit"] and numbers.unit_of(found["unit"])
            units[header] = " ".join(filter(None, (money, unit)))
    return units if under_figures else None
