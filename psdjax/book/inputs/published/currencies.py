"""Each loan's currency: from its own column, its principal's sign, its description or its index.

A filing puts a sign only where it changes, and gives every mark in the fund's own currency.
"""

from typing import Any

import numpy as np
import polars as pl

from psdjax.book.inputs.side_tables.exchange_rates import ExchangeRates
from psdjax.book.tables import numbers
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.problems import as_text, only_where, warn

_CODES = {"$": "USD", "US$": "USD", "£": "GBP", "€": "EUR", "¥": "JPY", "A$": "AUD", "AU$": "AUD"}
_CODES |= {"C$": "CAD", "CA$": "CAD", "NZ$": "NZD", "HK$": "HKD", "S$": "SGD", "EURO": "EUR"}
_CODES |= {"STERLING": "GBP", "CANADIAN DOLLAR": "CAD", "AUSTRALIAN DOLLAR": "AUD"}
_IN_WORDS = "EUR|GBP|CAD|AUD|NZD|CHF|JPY|SEK|NOK|DKK|HKD|SGD|USD"
_IN_WORDS += "|(?i:euro|sterling|canadian dollar|australian dollar)"
# One of these must follow, since a borrower's name may have such a word too.
_OF_A_LOAN = "denom|term|loan|revolv|tranche|facility|note|bond|tl|delayed|first|second|senior|uni"
_USUAL_PRICE = 0.975  # so that 91.5 to 103.5 is a price, and not an exchange rate
_UNSTATED = "unstated"
_OFF_PAR = 0.06  # by which marks in another currency stand out from the rest


def codes_of(columns: Columns) -> pl.Series | None:
    """In capitals, with a sign as its code; None if the tape says nothing of currencies."""
    if "currency" not in columns:
        return None
    text = as_text(columns["currency"])
    distinct = text.drop_nulls().unique()
    codes = numbers.blanked(distinct).str.normalize("NFKC").str.to_uppercase().replace(_CODES)
    return text.replace(distinct, codes)


def _signs(cells: pl.Series) -> pl.Series:
    if cells.dtype != pl.String:
        return pl.Series(dtype=pl.String).clear(len(cells))
    sign = cells.str.extract(rf"(?i)(?:^|[^a-z])({numbers.CURRENCY})(?:[^a-z]|$)")
    return sign.str.to_uppercase().replace(_CODES)


def only_sign(cells: pl.Series, dollar: str | None) -> str | None:
    """Return the one currency that a column of money or else its header shows, if there is one.

    A bare dollar sign is taken as the currency `dollar`, if that is a dollar of some kind.
    """
    if not len(signs := _signs(cells).drop_nulls().unique()):
        cells = pl.Series([cells.name.replace("_", " ")])
        signs = _signs(cells).drop_nulls()
    if len(signs) != 1:
        return None
    is_bare = signs[0] == "USD" and not cells.str.contains("(?i)us[d$]").any()
    return dollar if is_bare and dollar and dollar.endswith("D") else str(signs[0])


def sign_of_header(cells: pl.Series, dollar: str | None) -> str | None:
    """Return the currency that a header such as Par (USD) gives a column that has no signs."""
    return None if _signs(cells).count() else only_sign(cells, dollar)


def supply_currency(
    columns: Columns,
    of_indices: pl.Series,
    is_line: np.ndarray,
    modelled: bool,
    fx: ExchangeRates | None,
) -> pl.Series | None:
    """Return the currency of each mark in money that is not the principal's, and null elsewhere.

    Args:
        columns: The tape, which gains a column of currencies if it shows several and has none.
        of_indices: The currency of each row's index.
        is_line: The revolvers and the like. Their values say nothing of exchange rates.
        modelled: Whether the tape was made for psdjax, so that its words are only notes.
        fx: The exchange rates, if any. Money whose currency nothing shows is in their currency.
    """
    unstated = _UNSTATED if fx is None else fx.currency
    named = None if modelled or columns.is_part or "currency" in columns else _named(columns)
    has_hints = named is not None and bool(named.count() or of_indices.count())
    if "currency" not in columns and columns["face"].dtype != pl.String and not has_hints:
        return None
    stated, own = codes_of(columns), _signs(columns["face"])
    mark = columns["fair_value"]
    of_marks = _signs(mark)
    home = of_marks.drop_nulls().mode().min() or _signs(pl.Series([mark.name]))[0]
    share = columns.peek("fair_value") / np.where((face := columns.peek("face")) > 0, face, np.nan)
    # Distress moves a value and not a cost, and a line is seldom fully drawn.
    cost = columns.peek("cost") / np.where(face > 0, face, np.nan)
    of_term_loans = np.where(is_line, np.nan, np.where(cost > 0, cost, share))

    if stated is None:
        if own.count() and not columns.is_part:  # a part cannot see the rest
            home = home or ("USD" if "USD" in own else own[int(np.argmax(~columns.exempt))])
        if named is not None and has_hints and own.drop_nulls().n_unique() < 2:
            own, home = _from_words(columns, own, named, of_indices, of_term_loans, home)
        if own.count() and not columns.is_part:
            own = _carried(columns, own, home or unstated, share)
        # A dollar sign alone does not say which dollar, and one currency needs no column.
        if own.drop_nulls().n_unique() > 1 or columns.is_part:
            columns.supply("currency", own)
    else:
        columns.supply("currency", only_where(stated.is_null(), own))
        own = stated.fill_null(own)
        if home == "USD" and "USD" not in own and own.str.ends_with("D").all():
            return None  # the marks' $ is the tape's own dollar
        if home is None:
            if fx is not None and _are_converted(
                own, np.where(is_line | columns.exempt, np.nan, share), fx
            ):
                is_abroad = (own != fx.currency).fill_null(False)
                return only_where(is_abroad, pl.repeat(fx.currency, len(own), eager=True))
            return _by_size(columns, own, of_term_loans, unstated)
    of_marks = of_marks.fill_null(home or unstated)
    return only_where((of_marks != own).fill_null(False), of_marks)


def _named(columns: Columns) -> pl.Series:
    """Return the currency that each description names, as "AUD term loan" does."""
    cells = columns["description" if "description" in columns else "borrower"]
    if cells.dtype != pl.String:
        return columns.nothing()
    return (
        cells.str.extract(rf"\b({_IN_WORDS})(?:[),]|$|[ -]+(?i:{_OF_A_LOAN}))")
        .str.to_uppercase()
        .replace(_CODES)
    )


def _from_words(
    columns: Columns,
    signs: pl.Series,
    named: pl.Series,
    of_indices: pl.Series,
    share: np.ndarray,
    home: Any,
) -> tuple[pl.Series, Any]:
    """Return each row's currency and the tape's own, given what descriptions and indices say.

    Many funds convert a foreign loan's principal, and its value is then near that principal. So
    words count only where a currency's values are not.
    """
    hinted = only_where(~columns.exempt, named.fill_null(of_indices))
    is_off = _is_off_par(hinted, share, _USUAL_PRICE)
    at_par = only_where(~is_off.fill_null(False), hinted).drop_nulls()
    has_unhinted = (hinted.is_null() & pl.Series(~columns.exempt)).any()
    found = home or ("USD" if has_unhinted or "USD" in at_par else at_par.mode().min())
    if found is None:
        return signs, home
    # With no value to go by, a description is believed and an index is not.
    is_abroad = (is_off.fill_null(named.is_not_null()) & (hinted != found)).fill_null(False)
    # If most of a book is on one index and marked down, that is the market and no exchange rate.
    by_index = (is_abroad & named.is_null()).to_numpy() & (share < 1)
    if not is_abroad.any() or 2 * by_index.sum() > (share > 0).sum():
        return signs, home
    # A row that names an index or a currency does not take the currency of the row above.
    at_home = only_where(hinted.is_not_null(), pl.repeat(found, len(signs), eager=True))
    columns.remark(
        "face",
        (is_abroad & signs.is_null()).to_numpy(),
        "{} is taken to be in {}, by the loan's description or its index",
        hinted,
        warning="A principal takes its currency from the loan's description or its index, in "
        "{count} of the loans. To say otherwise, add a column named currency.",
    )
    return signs.fill_null(hinted.zip_with(is_abroad, at_home)), found


def _is_off_par(currencies: pl.Series, share: np.ndarray, usual: float) -> pl.Series:
    """Return whether the values in each row's currency are far from `usual`, or null for none."""
    rows = pl.DataFrame({"currency": currencies, "share": pl.Series(share, nan_to_null=True)})
    median = pl.col("share").filter(pl.col("share") > 0).median().over("currency")
    return rows.select((median / usual - 1).abs() > _OFF_PAR).to_series()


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


def _by_size(
    columns: Columns, own: pl.Series, share: np.ndarray, likeliest: str
) -> pl.Series | None:
    """Marks with no sign are in each loan's own currency, unless a whole currency's are off.

    They are then taken to be in a currency whose own marks are near par, the `likeliest` first.
    """
    if "fair_value" not in columns or own.drop_nulls().n_unique() < 2:
        return None
    at_par = only_where(~_is_off_par(own, share, 1.0).fill_null(True), own).drop_nulls()
    home: Any = (at_par if len(at_par) else own.drop_nulls()).mode().min()
    home = likeliest if likeliest in at_par else home
    at_home = share[own.eq_missing(home).to_numpy() & (share > 0)]
    is_off = _is_off_par(own, share, float(np.median(at_home)) if len(at_home) else np.nan)
    is_abroad = (own != home).fill_null(False)
    is_off = is_off & is_abroad & bool(len(at_home))
    # One currency may stand near par by chance, but a tape does not convert some and not others.
    if 2 * own.filter(is_off).n_unique() > own.filter(is_abroad & is_off.is_not_null()).n_unique():
        is_off = is_abroad
    found = only_where(is_off.fill_null(False), pl.repeat(home, len(own), eager=True))
    if count := ((own != home) & found.is_null()).sum():
        warn(
            f"Column {columns['fair_value'].name!r:.60} is taken to be in each loan's own "
            f"currency. If it is all in {home!s:.20}, give the other {{count}} a market_price.",
            int(count),
        )
    return found


def _are_converted(own: pl.Series, share: np.ndarray, fx: ExchangeRates) -> bool:
    """Return whether the other currencies' marks are plainly in the reporting currency.

    They are if most of them are then nearer par than they are as they stand, and if that is not
    only because the loans are marked down. `share` has each value as a share of its principal.
    """
    rates = fx.of(own)
    is_judged = (share > 0) & (rates != 1) & ~np.isnan(rates)
    if not is_judged.any():
        return False
    as_they_stand, converted = (
        abs(np.log(x[is_judged] / _USUAL_PRICE)) for x in (share, share / rates)
    )
    is_better = (converted < as_they_stand / 2) & (converted < _OFF_PAR)
    return bool(2 * is_better.sum() > len(is_better))
