"""Convert curves in other layouts to the standard one, which has a row for each tenor.

A wide curve has a column for each tenor, and perhaps a row for each day. A forward curve has the
index's expected fixing on each of some dates.
"""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from psdjax.book.inputs.side_tables.histories import days_in
from psdjax.book.tables import numbers
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.problems import Routine, TapeError, as_text, warn
from psdjax.loans.market.dates import months_after, years_between

TENORS = numbers.Kind({"years": 0}, {"months": 12, "weeks": 365 / 7, "days": 365})
# A pillar is one tenor of a curve, with its rate.
MOST_PILLARS = 200

_A_TENOR = r"(?i)(\d+(?:\.\d+)?)[ -]?(d|w|m|y)(?:ays?|k|ks|eeks?|o|os|onths?|th|r|rs|ears?)?\.?"
_INDEX = r"(?i)sofr|libor|euribor|sonia|estr|saron|corra|bbs[wy]|forward|fwd|fixing"
_RESET = r"(?i)\b(?:reset|fixing|forward|start)\b"
# These indices accrue on actual/365. Any other is taken to accrue on actual/360.
_ON_ACT_365 = r"(?i)sonia|corra|bbs[wy]|gbp|aud"


def is_header(cells: Sequence[str]) -> bool:
    """Return whether a row is the header of a curve in one of these layouts."""
    count = len(tenors_across(cells))
    return (count > 1 and len(cells) > 2) or bool(columns_of_fixings(cells))


def tenors_across(headers: Sequence[str]) -> dict[str, str]:
    """Return each header that is a tenor, with that tenor written as in 3m or 0.5y."""
    # The Bank of England heads its columns with bare figures, after a cell that says their unit.
    unit = re.fullmatch(r"(?i)(years|months):?", headers[0].strip()) if headers else None
    texts = {x: numbers.narrow(x).strip() for x in headers}
    for header in headers if unit else ():
        if unit and (figure := numbers.parse(header)):
            texts[header] = (
                f"{float(f'{figure.point or figure.comma}e{figure.power}'):.10g}{unit[1]}"
            )
    return {
        k: match[1] + match[2] for k, x in texts.items() if (match := re.fullmatch(_A_TENOR, x))
    }


def columns_of_fixings(headers: Sequence[str]) -> list[str]:
    """Return the header of a forward curve's dates and then those of its rates, or nothing."""
    dated = [x for x in headers if re.search(r"(?i)date|start|reset|\bend\b", x)]
    rates = [x for x in headers if x not in dated and re.search(_INDEX, x)]
    resets = [x for x in dated if re.search(_RESET, x.replace("_", " "))]
    if resets and not rates:
        rates = [x for x in headers if x not in dated and re.search("(?i)rate", x)]
    rates = [x for x in rates if not re.search("(?i)zero|spot|swap|par|discount", x)]
    return [(resets or dated)[0], *rates] if dated and rates else []


def from_fixings(columns: Columns, today: np.datetime64 | None) -> pl.DataFrame:
    """Return the zero rates at which each period of the index earns its forward fixing.

    The periods run end to end from today, and a fixing between two dates lies on the line between
    theirs. The one curve then both discounts and gives the forwards.
    """
    date_header, *headers = columns_of_fixings(columns.table.columns)
    if today is None:
        raise TapeError(
            "The curve has a forward fixing for each date, which needs --valuation-date."
        )
    header = next((x for x in headers if _months_of(x) == 3), headers[0])
    if len(headers) > 1:
        warn(f"The curve has fixings for several indices, and column {header!r:.60} is used.")
    if not (is_quoted := ~numbers.is_empty(columns.table[header])).any():
        raise TapeError(f"The curve has no fixings in column {header!r:.60}.")
    days = days_in(columns.table[date_header], is_quoted, columns.style.date_order, "curve")[
        is_quoted
    ]
    fixings = _fixings(columns, header, is_quoted)
    if not (days > today).any():
        raise TapeError(f"The curve has no forward fixing after the valuation date, {today}.")
    if len(np.unique(days)) < len(days):
        raise TapeError(f"The curve has a date twice in column {date_header!r:.60}. Keep one.")

    months, order, start = _months_of(header), np.argsort(days), np.asarray(today)
    years = min(float(years_between(start, days.max()[None])[0]), 99)
    ends = months_after(start[None], months * np.arange(int(12.01 * years / months) + 2))
    forwards = np.interp(ends[:-1].astype(float), days[order].astype(float), fixings[order])
    accruals = np.diff(ends).astype(float) / (365 if re.search(_ON_ACT_365, header) else 360)
    tenors = years_between(start, ends[1:])
    zero_rates = np.cumsum(np.log1p(forwards * accruals)) / tenors
    warn(Routine(f"The curve is taken as forward fixings of a {months}-month index, by date."))
    # A long curve of a short index has too many periods, so evenly spaced ones are kept.
    kept = np.unique(np.linspace(0, len(tenors) - 1, MOST_PILLARS).round().astype(int))
    in_days = [f"{x}d" for x in (ends[1:] - start).astype(int)[kept]]
    return pl.DataFrame({"tenor": in_days, "zero_rate": zero_rates[kept]})


def _months_of(header: str) -> int:
    """Return the tenor of an index, which is taken as three months if its name has none."""
    stated = re.search(r"(?i)(?<!\d)(1|3|6|12)[ _-]?m", header)
    return int(stated[1]) if stated else 3


def _fixings(columns: Columns, header: str, is_quoted: np.ndarray) -> np.ndarray:
    """Return the fixings in the quoted rows of a column, as decimals, and refuse any bad one."""
    cells = columns.table[header]
    unit = "%" if "%" in header else ""
    marks = columns.marks if columns.marks.stated else numbers.Marks(None)
    rates, bare, *_ = numbers.read(cells, numbers.DECIMAL, unit, marks)
    # No fixing is above 30%, so a larger bare figure shows that the column is in percent.
    if (abs(rates[bare & is_quoted]) > 0.3).any():
        warn("The curve's rates have no unit, and are taken to be in percent.")
        rates = np.where(bare, rates / 100, rates)
    wrong = is_quoted & ~(abs(rates) <= 1)
    wrong[[row for row in columns.page.broken if is_quoted[row]]] = True
    if wrong.any():
        row = int(wrong.argmax())
        cause = columns.page.broken.get(row, f"{as_text(cells)[row]!r:.60} is not a rate")
        raise TapeError(f"In the curve, row {row + 1}, column {header:.60}: {cause}.")
    return np.asarray(rates[is_quoted])


def quoted_days(columns: Columns, across: dict[str, str]) -> tuple[np.ndarray, np.ndarray] | None:
    """Return each row's day in a wide curve, and whether the row has rates; or None if undated.

    `across` has the columns of rates, as `tenors_across` gives them. The first other has the dates.
    """
    table = columns.table
    date_cells = next((x for x in table if x.name not in across), None)
    if date_cells is None or not table.height:
        return None
    is_quoted = np.any([~numbers.is_empty(table[x]) for x in across], 0)
    # A second row of tenors, in the other unit, is no day's rates.
    is_unit = as_text(date_cells).str.contains(r"(?i)^\s*(?:years|months):?\s*$").fill_null(False)
    is_quoted &= ~is_unit.to_numpy()
    return days_in(date_cells, is_quoted, columns.style.date_order, "curve"), is_quoted


def todays_row(
    columns: Columns, across: dict[str, str], today: np.datetime64 | None
) -> pl.DataFrame:
    """Return the valuation date's row of a wide curve, as a table with a row for each tenor.

    If there is no row for that date, the last one before it is used, with a warning.
    """
    table, row = columns.table, 0
    if today is None and table.height and table.width > len(across):
        raise TapeError("The curve has a row for each day, which needs --valuation-date.")
    if (quoted := quoted_days(columns, across)) is not None:
        days, is_quoted = quoted
        if not (past := is_quoted & (days <= today)).any():
            raise TapeError(f"The curve has no row on or before the valuation date, {today}.")
        row, *repeats = np.flatnonzero(past & (days == days[past].max())).tolist()
        if any(table.row(x) != table.row(row) for x in repeats):
            raise TapeError(f"The curve has different rows for {days[row]}. Keep one.")
        if days[row] < today:
            warn(
                f"The curve has no row for {today}. That of {days[row]}, the last before, is used."
            )
    elif table.height != 1:
        raise TapeError("A curve with a column for each tenor needs one row, or a column of dates.")
    if row in columns.page.broken:
        raise TapeError(f"In the curve, row {row + 1}: {columns.page.broken[row]}.")
    tenors = pl.Series([*across.values()])
    rates = pl.Series([as_text(table[x])[row] for x in across], dtype=pl.String)
    for header, cell in zip(across, numbers.blanked(rates), strict=True):
        if cell is not None and numbers.parse(cell) is None:
            place = f"row {row + 1}, column {header}"
            raise TapeError(f"In the curve, {place}: {cell!r:.60} is not a number.")
    order = np.argsort(numbers.read(tenors, TENORS, "", numbers.Marks()).values)
    by_tenor = pl.DataFrame({"tenor": tenors, "rate": rates})[order]
    return by_tenor.filter(~numbers.is_empty(by_tenor["rate"]))
