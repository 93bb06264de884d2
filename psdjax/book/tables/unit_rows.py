"""Recognise a row of units under a table's header, and move the units into the header.

"Spread" above "bp" becomes "Spread (bp)", so that the output keeps the unit too.
"""

import re

import polars as pl

from psdjax.book.tables import dates, numbers
from psdjax.book.tables.headers import FOOTNOTES, Schema, stated_unit
from psdjax.book.tables.layout import Page, refuse_repeats
from psdjax.book.tables.problems import Routine, TapeError, warn

# This matches a cell that states a currency or a unit, such as "USD 000s" or "% p.a.".
_UNIT = re.compile(
    rf"(?:in )?(?P<money>{numbers.CURRENCY})?,? ?(?:in )?(?P<unit>{numbers.UNIT})?"
    rf"(?: (?:of )?(?P<also>{numbers.CURRENCY}))?"
    r"(?: ?(?:p\.?a\.?|per (?:annum|year)|a year|/ ?y(?:ea)?r))?"
    r"(?: of (?:par|face|principal|balance)| ebitda)?"
)
# This matches the format of a date, such as "dd/mm/yyyy", and captures its order of day and month.
_DATE = re.compile(
    r"(?:(?P<dmy>dd?\W?mm?)|(?P<mdy>mm?\W?dd?))\W?yy(?:yy)?|yyyy\W?mm\W?dd|dd\Wmmm\Wy+"
)
# A row of units may also have these words, which say nothing that changes a number.
_PLAIN = re.compile(
    r"(?:units?|date|text|string|name|id|code|list|#|no\.?|number|count|integer|decimals?|fraction|"
    r"ratio|multiple|rating|price|points?|pts|per 100|amount|money|currency|ccy|y/n|yes/no|flag|"
    r"p\.?a\.?|per (?:annum|year)|/ ?y(?:ea)?r):?"
)


def with_units(page: Page, schema: Schema) -> Page:
    """Return the page with any row of units removed and joined to the header.

    It raises `TapeError` if a field's header and the row below it state different units.
    """
    units = _units(page.table, schema)
    if units is None:
        return page
    names = {}
    for header, unit in units.items():
        header_unit = (schema.meaning(header) or ("", stated_unit(header)))[1]
        if (
            header_unit
            and schema.likely(header)
            and (row_unit := stated_unit(f"it ({unit})")) not in ("", header_unit)
        ):
            raise TapeError(
                f"column {header!r:.60} is in {header_unit}, but the row below it says {row_unit}"
            )
        if not header_unit:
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
    """Return whether a table's first row is a row of units."""
    return _units(table, schema) is not None


def warn_of_units(table: pl.DataFrame, schema: Schema) -> None:
    """Warn of a row of units in a table that keeps all its rows, such as one in memory."""
    if has_units(table, schema):
        warn(
            f"The first row of the {schema.title} holds units, which are read only from a text "
            "file or a workbook. Remove it, and put them in the header, as in 'Spread (bp)'."
        )


def _first_row(table: pl.DataFrame) -> dict[str, str]:
    """Return the filled cells of the first row by header, tidied and without their brackets."""
    cells = {x.name: numbers.blanked(x).first() for x in table.head(1)}
    return {k: numbers.tidy(str(x)[:60]).strip("()[] ") for k, x in cells.items() if x is not None}


def _units(table: pl.DataFrame, schema: Schema) -> dict[str, str] | None:
    """Return the units in the first row by header, or None if it is not a row of units.

    Each unit is spelled as a header would state it. To be a row of units, every filled cell must be
    a unit or a word like one, and one of them must be under a field that holds numbers.
    """
    if table.height < 2 or any(x.dtype.is_numeric() and x[0] is not None for x in table.head(1)):
        return None
    cells = _first_row(table)
    # A row of nothing but dashes is a row of units too, since a dash stands for no unit.
    units, under_figures = {}, not cells and "-" in table.row(0)
    for header, cell in cells.items():
        match, name = _UNIT.fullmatch(cell), schema.likely(header)
        if not (match or _PLAIN.fullmatch(cell) or _DATE.fullmatch(cell)):
            return None
        kind = name and schema.fields[name].kind
        under_figures |= bool(kind)
        if match and (not name or kind not in (None, numbers.COUNT)) and any(match.groups()):
            money = (match["money"] or match["also"] or "").upper()
            unit = match["unit"] and numbers.unit_of(match["unit"])
            units[header] = " ".join(filter(None, (money, unit)))
    return units if under_figures else None
