"""Each loan's currency, from a column of its own or from the signs on its principal.

A filing puts a sign only where it changes, and gives every mark in the fund's own currency.
"""

import numpy as np
import polars as pl

from psdjax.book.tables import numbers
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.problems import as_text, only_where, warn

_CODES = {"$": "USD", "US$": "USD", "£": "GBP", "€": "EUR", "¥": "JPY", "A$": "AUD", "AU$": "AUD"}
_CODES |= {"C$": "CAD", "CA$": "CAD", "NZ$": "NZD", "HK$": "HKD", "S$": "SGD", "EURO": "EUR"}
_UNSTATED = "unstated"
_OFF_PAR = 0.06  # by which marks in another currency stand out from the rest


def codes_of(columns: Columns) -> pl.Series | None:
    """In capitals, with a sign as its code; None if the tape says nothing of currencies."""
    if "currency" not in columns:
        return None
    text = as_text(columns["currency"])
    distinct = text.drop_nulls().unique()
    codes = numbers.blanked(distinct).str.to_uppercase().replace(_CODES)
    return text.replace(distinct, codes)


def _signs(cells: pl.Series) -> pl.Series:
    if cells.dtype != pl.String:
        return pl.Series(dtype=pl.String).clear(len(cells))
    sign = cells.str.extract(rf"(?i)(?:^|[^a-z])({numbers.CURRENCY})(?:[^a-z]|$)")
    return sign.str.to_uppercase().replace(_CODES)


def supply_currency(columns: Columns) -> pl.Series | None:
    """Gives the currency of each mark in money that is not the principal's, and null elsewhere."""
    if "currency" not in columns and columns["face"].dtype != pl.String:
        return None
    stated, own = codes_of(columns), _signs(columns["face"])
    mark = columns["fair_value"]
    of_marks = _signs(mark)
    home = of_marks.drop_nulls().mode().min() or _signs(pl.Series([mark.name]))[0]
    share = columns.peek("fair_value") / np.where((face := columns.peek("face")) > 0, face, np.nan)

    if stated is None:
        if own.null_count() < len(own) and not columns.is_part:  # a part cannot see the rest
            home = home or ("USD" if "USD" in own else own[int(np.argmax(~columns.exempt))])
            own = _carried(columns, own, home or _UNSTATED, share)
        # A dollar sign alone does not say which dollar, and one currency needs no column.
        if own.drop_nulls().n_unique() > 1 or columns.is_part:
            columns.supply("currency", own)
    else:
        columns.supply("currency", only_where(stated.is_null(), own))
        own = stated.fill_null(own)
        if home == "USD" and "USD" not in own and own.str.ends_with("D").all():
            return None  # the marks' $ is the tape's own dollar
        if home is None:
            return _by_size(columns, own, share)
    of_marks = of_marks.fill_null(home or _UNSTATED)
    return only_where((of_marks != own).fill_null(False), of_marks)


def check_signs(columns: Columns) -> None:
    """A loan's balance and its undrawn amount are in its one currency, whatever their signs."""
    own = codes_of(columns)
    for name in ("face", "undrawn"):
        signs = _signs(columns[name])
        if own is None:
            usual = signs.drop_nulls().mode().min()
            own = None if usual is None else pl.repeat(str(usual), len(signs), eager=True)
        if own is None or not signs.count():
            continue
        is_dollar = as_text(columns[name]).str.contains(r"(?:^|[^A-Za-z])\$") & own.str.ends_with(
            "D"
        )
        columns.remark(
            name,
            ((signs != own) & ~is_dollar).fill_null(False).to_numpy(),
            "{} is counted in {} with no conversion",
            own,
            warning=f"Column {columns[name].name!r:.60} has the sign of another currency than the "
            "loan's in {count} of the loans, and is not converted.",
        )


def _carried(columns: Columns, signs: pl.Series, home: object, share: np.ndarray) -> pl.Series:
    """A principal with no sign has that of the same borrower's row above, if its mark agrees."""
    names = as_text(columns.table.get_column("borrower", default=columns.nothing()))
    rows = pl.DataFrame({"sign": signs, "name": names, "share": pl.Series(share, nan_to_null=True)})

    def above(name: str) -> pl.Expr:
        return pl.when(pl.col("sign").is_not_null()).then(name).forward_fill()

    at_home = ((pl.col("share") - 1).abs() < 0.03) & ((above("share") - 1).abs() > 0.1)
    follows = pl.col("name").eq_missing(above("name")) & ~at_home.fill_null(False)
    carried = pl.coalesce("sign", pl.when(follows).then(above("sign")), pl.lit(home))
    found = rows.select(carried).to_series().zip_with(pl.Series(~columns.exempt), signs)
    columns.remark(
        "face",
        (signs.is_null() & (found != home)).fill_null(False).to_numpy(),
        "{} has no sign, and is taken to be in {} like the row above",
        found,
        warning="A principal with no sign takes the currency of the same borrower's row above, in "
        "{count} of the loans. To say otherwise, add a column named currency.",
    )
    return found


def _by_size(columns: Columns, own: pl.Series, share: np.ndarray) -> pl.Series | None:
    """Marks with no sign are in each loan's own currency, unless a whole currency's are off."""
    if "fair_value" not in columns or own.drop_nulls().n_unique() < 2:
        return None
    home = own.drop_nulls().mode().min()
    rows = pl.DataFrame({"own": own, "share": pl.Series(share, nan_to_null=True)})
    usual = pl.col("share").filter(pl.col("own") == home).median()
    is_off = (pl.col("share").median().over("own") / usual - 1).abs() > _OFF_PAR
    found = rows.select(pl.when(is_off & (pl.col("own") != home)).then(pl.lit(home))).to_series()
    if count := ((own != home) & found.is_null()).sum():
        warn(
            f"Column {columns['fair_value'].name!r:.60} is taken to be in each loan's own "
            f"currency. If it is all in {home!s:.20}, give the other {{count}} a market_price.",
            int(count),
        )
    return found
