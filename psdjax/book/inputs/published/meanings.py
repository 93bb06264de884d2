"""Settle which column holds which field, and in what unit, by its header and by its cells."""

import numpy as np
import polars as pl

from psdjax.book.inputs.published import rate_text
from psdjax.book.inputs.published.marks import source_of_marks
from psdjax.book.inputs.published.record import is_wholly_filled
from psdjax.book.inputs.side_tables.setting import Setting
from psdjax.book.schema import fields, outputs
from psdjax.book.tables import dates, numbers
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.headers import Guess, Header, key
from psdjax.book.tables.problems import warn
from psdjax.loans.market.units import BASIS_POINTS

_SAMPLE = 2000  # rows, by which a column is judged
_MAY_BE_TEXT = ("margins_bp", "coupon", "cash_coupon", "tests_per_year", "maturity")
_NEEDED = ("margins_bp", "drift", "volatility", "recovery", "maturity")
_NEAR = 0.0015  # of base rate plus margin to a coupon, given how both are rounded
_RESULTS = {*outputs.PRICE_COLUMNS, *outputs.DETAIL_COLUMNS}

# A column of bare numbers is in the first unit whose range has most of them, zeros apart.
_UNITS: dict[str, dict[str, tuple[float, float]]] = {
    "margins_bp": {"decimals": (1e-4, 0.3), "%": (0.3, 25)},
    "pik_bp": {"decimals": (1e-4, 0.3), "%": (0.1, 25)},
    "commitment_fees_bp": {"decimals": (1e-4, 0.03), "%": (0.05, 1.99)},
    "csa_bp": {"decimals": (1e-4, 0.0075), "%": (0.02, 0.75)},
    "coupon": {"": (0, 0.5), "%": (0.5, 50)},
    "cash_coupon": {"": (0, 0.5), "%": (0.5, 50)},
    "waiver_fee_bp": {"decimals": (1e-4, 0.03), "%": (0.05, 1.99)},
    "exit_fee_bp": {"decimals": (1e-4, 0.1), "%": (0.1, 9.99)},
    "prepayment_rate": {"": (0, 1), "%": (2, 100)},
    "floor": {"": (0, 0.15), "%": (0.1, 10), "bp": (20, 1000)},
    "recovery": {"": (0, 1), "%": (2, 100)},
    "ltv": {"": (0, 3), "%": (5, 500)},
}


def is_modelled(columns: Columns) -> bool:
    """Whether the tape was made for psdjax: it has a ratio and a covenant, and not by assumption.

    Its other columns are then more likely to be notes than terms, so fewer are guessed at.
    """
    own = {
        fields.TAPE.place(name)
        for name in ("current", "leverage", "coverage", "covenant")
        if name in columns and not is_wholly_filled(columns, name)
    }
    return own == {"current", "covenant"}


def settle(columns: Columns, modelled: bool, setting: Setting) -> None:
    """`Columns` has matched the names that can mean only one thing."""
    for name, other in (("base_rate", "reference_index"), ("rate", "coupon")):
        if name in columns and not columns.is_mapped(name) and _is_rate_text(columns[name]):
            _move(columns, name, other)
    needed = {*_NEEDED, *("base_rate", "rate") * (setting.curves is None)}
    needed -= {"margins_bp"} if "grid" in columns else set()

    def fits(guess: Guess) -> bool:
        name, field = guess.field, fields.TAPE.fields[guess.field]
        if modelled and not (field.gentle or name in (*needed, "face", "floor")):
            return False
        if modelled and name in ("csa_bp", "commitment"):  # which may be in its margin or its face
            return False
        if _is_result(columns, guess.header.text) or guess.header.text in columns.claimed:
            return False
        cells = _sample(columns.table[guess.header.text])
        if name == "reference_index":
            return _is_rate_text(cells)
        is_figures = field.kind is not None and name not in _MAY_BE_TEXT
        return not is_figures or cells.is_empty() or bool(cells.str.contains(r"\d").any())

    for name, header in columns.schema.guess(columns.table.columns, columns.headers, fits).items():
        columns.assign(name, header)
    _settle_current_spread(columns, setting)
    _pass_over_namesakes(columns, setting.assumptions.fills("reversion"))
    for name in _UNITS:
        if not modelled or name not in ("floor", "recovery"):
            _settle_unit(columns, name)
    if _rate_is_the_coupon(columns, modelled):
        text = columns.headers["rate"].text
        _move(columns, "rate", "coupon")
        _settle_unit(columns, "coupon")
        warn(
            f"Column {text!r:.60} is taken as the loans' all-in coupon. If it is the risk-free "
            f'rate, give --map "rate={text}".'
        )
    _settle_mark(columns)
    if not modelled:
        _settle_date_order(columns)


def _settle_date_order(columns: Columns) -> None:
    """Put the month first in a US fund's schedule, if its own dates do not show their order."""
    is_us_filing = "cost" in columns and "portfoliocompany" in key(columns["borrower"].name)
    if not is_us_filing or columns["maturity"].dtype != pl.String or columns.date_order:
        return
    if any(dates.meaning(x, None)[1] for x in _sample(columns["maturity"])):
        columns.date_order = "mdy"
        warn(
            "The dates do not show their order. The tape is laid out as a US fund's schedule, so "
            "the month is taken to come first. To say otherwise, give --date-order dmy."
        )


def _settle_current_spread(columns: Columns, setting: Setting) -> None:
    """Take Current Spread as the margin, on a tape that has no other and no grid."""
    has_margins = any(x in columns or setting.assumptions.fills(x) for x in ("margins_bp", "grid"))
    if has_margins or "current_margin_bp" not in columns or columns.is_mapped("current_margin_bp"):
        return
    if columns.headers["current_margin_bp"].text != "current_margin_bp":
        _move(columns, "current_margin_bp", "margins_bp")


def _pass_over_namesakes(columns: Columns, is_reverting: bool) -> None:
    """A tape may well have a Target or a Hazard that is no input of the model's."""
    figures = (k for k, x in (fields.OF_CREDIT | fields.OF_MARKET).items() if x.kind)
    for name in [x for x in figures if x in columns and not columns.is_mapped(x)]:
        cells = _sample(columns[name]) if columns[name].dtype == pl.String else None
        is_words = cells is not None and len(cells) and not cells.str.contains(r"\d").any()
        if is_words and columns.headers[name].text != name:
            columns.assign(name, None)
    for name in [x for x in fields.OF_MARKET if x in columns and not columns.is_mapped(x)]:
        field = fields.TAPE.fields[name]
        if field.kind and columns.headers[name].text != name:  # such as an Exit Fee in money
            values = columns.peek(name)[columns.peek(name) > 0]
            if len(values) and not field.allowed.holds(np.median(values)):
                columns.assign(name, None)
    if "target" in columns and "reversion" not in columns and not is_reverting:
        if (~np.isnan(columns.peek("target"))).any():
            warn(f"Column {columns['target'].name!r:.60} is not used, as there is no reversion.")
        columns.assign("target", None)


def _is_result(columns: Columns, header: str) -> bool:
    """Whether this is psdjax's own status, price or market value, and so nobody's input."""
    others = {*columns.table.columns} - {"price", "market_value"}
    if header == "status":
        return {"message", "price"} <= {*columns.table.columns}
    return header in _RESULTS and bool(others & {*_RESULTS, "margins_bp"})


def _sample(cells: pl.Series) -> pl.Series:
    return numbers.blanked(cells.head(_SAMPLE)).drop_nulls().unique()


def _is_rate_text(cells: pl.Series) -> bool:
    """Whether it names indices, as in SOFR or S+575, more than now and then."""
    if cells.dtype != pl.String or (some := _sample(cells)).is_empty():
        return False
    return 4 * sum(map(_names_an_index, some.filter(some.str.contains("[A-Za-z]")))) > len(some)


def _names_an_index(text: str) -> bool:
    try:
        quote = rate_text.parse(text)
    except rate_text.NotARateError:
        return False
    return quote.floats or quote.fixed or quote.pik > 0


def _move(columns: Columns, name: str, other: str) -> None:
    header = columns.headers[name]
    columns.assign(name, None)
    if other not in columns:
        columns.assign(other, header)


def _settle_unit(columns: Columns, name: str) -> None:
    header = columns.headers.get(name)
    if header is None or header.unit or (header.text == name and name != "coupon"):
        return
    values, bare, *_ = columns.parse(name, columns[name].head(_SAMPLE))
    sizes = abs(values[np.broadcast_to(bare, values.shape) & (values != 0) & ~np.isnan(values)])
    if not len(sizes) or (name == "margins_bp" and np.median(sizes) >= 10):
        return
    # One slip must cost its own row, and not change the unit of the rest.
    fitting = (
        x for x, (a, b) in _UNITS[name].items() if ((a <= sizes) & (sizes <= b)).mean() > 0.7
    )
    unit = next(fitting, "")
    if not unit:
        return
    least, most = _UNITS[name][unit]
    columns.assign(name, Header(header.text, unit, (least, most)))
    written = {"%": "percent", "bp": "basis points"}.get(unit, unit)
    warn(
        f"Column {header.text!r:.60} has no unit, and is taken to be in {written}. To say "
        "otherwise, put (bp) or (%) in its header."
    )


def _rate_is_the_coupon(columns: Columns, modelled: bool) -> bool:
    """To a lender, a column headed Rate is what the loan pays."""
    header = columns.headers.get("rate")
    if header is None or columns.is_mapped("rate"):
        return False
    if not any(guess.field == "coupon" for guess in fields.TAPE.guesses(header.text)):
        return False
    if header.text == "rate" and (modelled or "margins_bp" in columns.table.columns):
        return False
    if "margins_bp" not in columns:
        return "grid" not in columns and "coupon" not in columns
    rate, margin = columns.peek("rate"), columns.peek("margins_bp") / BASIS_POINTS
    if not (both := ~np.isnan(rate) & (margin > 2 * _NEAR)).any():
        return False
    rate, margin = rate[both] / (100 if np.median(rate[both]) > 0.5 else 1), margin[both]
    if "base_rate" in columns:
        return bool((abs(rate - margin - columns.peek("base_rate")[both]) < _NEAR).mean() > 0.5)
    is_flat = np.ptp(rate) == 0 < np.ptp(margin)
    return not (modelled or is_flat) and bool((rate >= margin).mean() > 0.8)


def _settle_mark(columns: Columns) -> None:
    """Market Value is money on most tapes and a price on some, and Mark the other way round."""
    name = source_of_marks(columns)
    if name not in ("quote", "fair_value") or columns.is_mapped(name):
        return
    header = columns.headers[name]
    values, face = columns.any_numbers(columns[name]), columns.peek("face")
    if not (marked := values > 0).any():
        return
    shares = (values / np.where(face > 0, face, np.nan))[marked & (face > 0)]
    like_money = len(shares) > 0 and 0.5 <= np.median(shares) <= 1.25
    like_price = 50 <= np.median(values[marked]) <= 125 and not header.unit
    # A distressed loan's value can be a small share of its principal too, and near 100 by chance.
    no_money = not len(shares) or not 0.005 < np.median(shares) < 2
    near_par = np.median(values[marked]) > 75 and "fair" not in key(header.text)
    if name == "fair_value" and like_price and not like_money and (no_money or near_par):
        _move(columns, name, "quote")
        taken, other = "a price per 100", "fair_value"
    elif name == "quote" and like_money and not like_price and "price" not in key(header.text):
        columns.assign(name, None)
        columns.assign("fair_value", Header(header.text))
        taken, other = "money", "market_price"
    elif name == "quote" and values[marked].max() < 1.5 and np.median(values[marked]) > 0.5:
        columns.assign(name, Header(header.text, "decimals"))
        taken, other = "a share of par", "market_price"
    else:
        return
    warn(
        f"Column {header.text!r:.60} is taken as {taken}, by the size of its figures. To say "
        f'otherwise, give --map "{other}={header.text}".'
    )
