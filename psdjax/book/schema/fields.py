"""The tape's columns: their usual names, units and limits. docs/tape.md explains them."""

import numpy as np

from psdjax.book.tables import numbers
from psdjax.book.tables.headers import Field, Schema
from psdjax.loans.curve import WIDEST_SPREAD
from psdjax.loans.scheduled.contract import CALL_PRICE
from psdjax.numerics.arrays.declarations import Range

BASIS_POINTS = 1e4

WIDTHS = (8, 16, 32, 64)
"""Grids are padded to one of these numbers of thresholds, which bounds the compilations."""

LOWER_IS_BETTER = (
    "debt to cash flow, debt/cash flow, debt/ebitda, debt to ebitda, total debt/ebitda, "
    "net debt/ebitda, total debt to ebitda, net debt to ebitda, leverage, leverage ratio, "
    "total leverage, net leverage, total leverage ratio, net leverage ratio, current leverage"
)
HIGHER_IS_BETTER = (
    "cash flow to debt, cash flow/debt, ebitda/debt, ebitda to debt, coverage, coverage ratio, "
    "interest coverage, interest coverage ratio, interest cover, ebitda/interest, dscr"
)
LOWER, HIGHER, RATING = range(3)
MEASURES = {
    spelling: code
    for code, spellings in enumerate((LOWER_IS_BETTER, HIGHER_IS_BETTER, "rating, credit rating"))
    for spelling in spellings.split(",")
}
RATE_TYPES = dict.fromkeys(("fixed", "fix", "fixedrate"), 0)
RATE_TYPES |= dict.fromkeys(("floating", "float", "floater", "floatingrate", "variable"), 1)
_AS_DECIMAL = " (write 5% as 0.05, or with its percent sign)"


def between(low: float, high: float, note: str = "") -> Range:
    return Range(lambda x: (x >= low) & (x <= high), f"between {low:g} and {high:g}{note}")


def rate(aliases: str = "", most: float = 0.5) -> Field:
    """A decimal a year. Without a percent sign, it is believed up to `most`."""
    wording = f"be at most {most:g} unless it says its unit{_AS_DECIMAL}"
    bare = Range(lambda x: abs(x) <= most, wording)
    return Field(aliases, numbers.DECIMAL, between(-1, 1, _AS_DECIMAL), bare, unsure=0.1)


def share(aliases: str = "") -> Field:
    allowed = between(0, 1, " (write 70% as 0.7, or with its percent sign)")
    return Field(aliases, numbers.DECIMAL, allowed, unsure=1)


def margin(aliases: str = "", least: float = 10) -> Field:
    """In basis points. A bare number below `least` is more likely a decimal or a percentage."""
    wording = (
        f"be 0, or at least {least:g} basis points, or say its unit (write 1.75% as 175, 175 bp "
        "or 1.75%)"
    )
    bare = Range(lambda x: (x == 0) | (abs(x) >= least), wording)
    return Field(
        aliases, numbers.BASIS_POINTS, between(-BASIS_POINTS, BASIS_POINTS), bare, sure=2.5 * least
    )


RATIOS = (1e-12, 1e12)


def _ratio(aliases: str) -> Field:
    return Field(
        aliases, numbers.RATIO, Range(between(*RATIOS).holds, "positive (from 1e-12 to 1e12)")
    )


def _current(aliases: str) -> Field:
    wording = "positive (from 1e-12 to 1e12), or negative where EBITDA is"
    return Field(aliases, numbers.RATIO, Range(lambda x: between(*RATIOS).holds(abs(x)), wording))


def _money(aliases: str) -> Field:
    return Field(aliases, numbers.MONEY, between(0, 1e18))


YEARS = Range(lambda x: abs(x) <= 200, "the years left, at most 200, or a date")
VOLATILITIES = (1e-6, 5)
_VOLATILITY = Range(
    between(*VOLATILITIES).holds,
    "positive (from 1e-06 to 5; write 25% as 0.25, or with its percent sign)",
)
_FREQUENCY = Range(
    lambda x: np.isin(x, (1, 2, 4, 12)), "1, 2, 4 or 12, or empty for a continuous loan"
)
_AMORTISATION = Range(lambda x: x <= 1, "be a share of today's balance (write 5% as 0.05)")
_STEP = between(1, 10_000)

_LOAN = {
    "loan_id": Field("id, loan, loan name, loan no, loan number, facility id, facility, deal id"),
    "face": _money(
        "face value, face amount, par amount, principal, notional, balance, current balance, "
        "outstanding, outstanding balance, amount outstanding"
    ),
    "measure": Field("measure type, ratio type, metric"),
    "current": _current("current level, current value"),
    "leverage": _current(LOWER_IS_BETTER)._replace(stands_for="current"),
    "coverage": _current(HIGHER_IS_BETTER)._replace(stands_for="current"),
    "covenant": _ratio(
        "covenant level, covenant ratio, financial covenant, leverage covenant, max leverage, "
        "maximum leverage, min coverage, minimum coverage"
    ),
    "default_level": _ratio("")._replace(gentle=True),
    "thresholds": _ratio("threshold, grid thresholds, breakpoints")._replace(in_lists=True),
    "margins_bp": margin("margin, margins, spread, spreads, applicable margin")._replace(
        in_lists=True
    ),
    "grid": Field("grid name, grid id, pricing grid"),
    "base_rate": rate("base, reference rate, index rate, benchmark rate, sofr, libor, euribor"),
    "rate": rate("risk free rate, risk free, discount rate, rf"),
    "liquidity_spread": rate(most=0.2)._replace(allowed=between(-1, WIDEST_SPREAD, _AS_DECIMAL)),
    "drift": rate("growth, growth rate, cash flow growth, ebitda growth, mu", most=1),
    "volatility": Field(
        "vol, sigma, cash flow volatility, ebitda volatility, asset volatility",
        numbers.DECIMAL,
        _VOLATILITY,
        unsure=1,
    ),
    "recovery": share("recovery rate"),
    "lgd": share("loss given default")._replace(stands_for="recovery"),
    "maturity": Field(
        "maturity date, final maturity, years to maturity, time to maturity, remaining term",
        numbers.YEARS,
        YEARS,
        dated=True,
    ),
    "market_price": Field("quoted price, mid price", numbers.PER_100, between(0, 1e4)),
}
OF_SCHEDULED_LOANS = {
    "floor": rate("rate floor, base rate floor, sofr floor, libor floor, euribor floor", most=0.15),
    "amortisation": Field("amortization", numbers.DECIMAL, between(0, 12), _AMORTISATION),
    "waiver_probability": share(),
    "call_price": Field("", numbers.PER_100, CALL_PRICE),
    "refinancing_cost": Field("refi cost", numbers.PER_100, between(0, 100, " (it is per 100)")),
    "current_margin_bp": margin("current margin, current spread"),
    "reporting_lag_days": Field("reporting lag", numbers.DAYS, between(0, 365)),
    "certificate_date": Field("last certificate, last certificate date", dated=True),
    "day_count": Field("day count basis, day count convention"),
    "start_date": Field("accrual start, accrual start date", dated=True),
    "end_of_month": Field(),
}
OF_DATES = {
    "first_payment_date": Field(
        dated=True,
        hints="first payment, first pay date, first coupon date, first interest payment date",
        gentle=True,
    ),
    "business_day_convention": Field(
        hints="business day adjustment, business day rule, roll convention, date adjustment, bdc",
        gentle=True,
    ),
    "calendar": Field(hints="holiday calendar, payment calendar, business days", gentle=True),
}
OF_REVOLVERS = {
    "undrawn": _money("undrawn amount"),
    "commitment_fees_bp": margin("commitment fee, commitment fees", least=2)._replace(
        in_lists=True
    ),
    "drawn_at_default": share("credit conversion factor, ccf"),
}
OF_RATINGS = {
    "split_rating": Field(),
    "step_up_bp": margin("step up", least=2)._replace(allowed=_STEP),
    "step_up_cap_bp": margin("step up cap")._replace(allowed=_STEP),
}
_SWITCHES = {
    "tests_per_year": Field("test frequency, testing frequency", numbers.COUNT, _FREQUENCY),
    "rate_type": Field(),
}


def _text(hints: str = "", aliases: str = "") -> Field:
    return Field(aliases, hints=hints, gentle=True)


# What lenders' own tapes have in place of the model's inputs. `book.inputs` works those out.
_AS_PUBLISHED = {
    "borrower": _text(
        "borrower name, portfolio company, issuer name, issuer, obligor, obligor name, company, "
        "company name, portfolio company name, name of issuer, portfolio company/investment, "
        "portfolio company/type of investment, investments, name"
    ),
    "description": _text(
        "investment, investment type, type of investment, security description, security type, "
        "security, security name, instrument, instrument type, investment description, asset type, "
        "facility type, loan type, issue name, asset name, title of issue, type"
    ),
    "shares": _text("shares/units, units, number of shares, units/shares"),
    "lien": _text(),
    "credit_rating": _text(
        "moody's rating, s&p rating, fitch rating, corporate family rating, cfr, issuer rating, "
        "moody's, s&p, facility rating",
        "rating",
    ),
    "defaulted": _text(
        "default, default flag, defaulted flag, is defaulted, is default, in default, "
        "default y/n, defaulted y/n, default obligation, defaulted obligation, default status, "
        "default indicator, payment default, default date, date of default, date of defaulted"
    ),
    "non_accrual": _text(
        "non accrual flag, non accrual status, on non accrual, is non accrual, non accrual y/n, "
        "non accruing, non performing, npl, non accrual date"
    ),
    "loan_status": _text(
        "accrual status, performance status, performing status, payment status, credit status, "
        "asset status, investment status, status, status input, performance"
    ),
    "currency": _text("ccy, currency code, local currency, loan currency, denomination"),
    "reference_index": _text(
        "index, reference, reference rate, benchmark, base rate, index rate, benchmark rate, base, "
        "rate index, ref rate, ref, index name, base index"
    ),
    "coupon": rate()._replace(
        hints="total rate, all in rate, total coupon, all in coupon, interest rate, coupon rate, "
        "rate, current rate, current coupon, total interest rate, stated rate, interest, "
        "interest terms, investment interest rate",
        gentle=True,
    ),
    "cash_coupon": rate()._replace(hints="cash rate, cash interest rate, cash pay", gentle=True),
    "pik_bp": margin()._replace(
        allowed=between(0, BASIS_POINTS),
        hints="pik rate, pik, pik spread, pik margin, pik coupon, pik interest rate, "
        "payment in kind, paid in kind",
        gentle=True,
    ),
    "pik_included": _text(),
    "quote": Field(
        kind=numbers.PER_100,
        hints="price, clean price, mid, mark price, mark, bid price, bid, last price, "
        "current price, fair value price, mid px, px mid, px last, px bid, bid px, px, mkt price, "
        "market px, marked price, market quote, quoted, closing price, evaluated price, "
        "eval price, indicative price, secondary price, ask price, offer price, ask",
        gentle=True,
    ),
    "fair_value": _money("")._replace(
        hints="market value, value, fair market value, fmv, fv, mv, valuation", gentle=True
    ),
}
_HINTS = {
    "loan_id": "asset id, security id, loanx id, lxid, cusip, isin",
    "face": "principal amount, principal balance, principal outstanding, outstanding principal, "
    "current par, current face, funded par, funded amount, par value, par, par held, "
    "par amount/units, par amount/shares, par/units, par/shares, principal/shares, "
    "principal/units, principal amount/shares, principal amount/units, shares/principal, "
    "outstanding par, par balance, par outstanding, current principal, outstanding amount, "
    "current principal balance, outstanding principal balance, unpaid principal balance, "
    "unpaid principal, upb, loan balance, funded balance, drawn balance, drawn amount, "
    "amount drawn, drawn, funded, notional amount, nominal amount, nominal value, nominal, "
    "par amt, principal amt, face amt, loan amount, amount",
    "margins_bp": "coupon spread, spread above index, spread over index, interest spread, "
    "basis spread, basis point spread, floating spread, cash spread, reference rate and spread, "
    "reference rate & spread, index and spread, index & spread, reference and spread",
    "recovery": "moody's recovery rate, s&p recovery rate, expected recovery, recovery estimate",
    "maturity": "stated maturity, legal maturity, due date, due, maturity/expiration, "
    "maturity/expiration date",
    "floor": "floor rate, interest rate floor, index floor, reference rate floor, base floor, "
    "benchmark floor, floor level, index floor rate, sofr floor rate, libor floor rate, "
    "term sofr floor, sonia floor",
    "tests_per_year": "payment frequency, pay frequency, coupon frequency, interest frequency, "
    "payments per year, interest payment frequency, payment freq, frequency",
    "base_rate": "current base rate, current index rate, term sofr, sofr rate, libor rate",
    "call_price": "next call price, redemption price, prepayment price",
    "amortisation": "annual amortisation, annual amortization, amortisation rate, "
    "amortization rate",
    "rate_type": "coupon type, interest rate type, fixed/floating, fixed or floating",
    "day_count": "accrual basis, interest basis",
    "end_of_month": "pmt eom, eom",
    "undrawn": "unfunded amount, unfunded commitment, undrawn commitment, unfunded",
}
_ALL = _LOAN | _SWITCHES | OF_SCHEDULED_LOANS | OF_DATES | OF_REVOLVERS | OF_RATINGS | _AS_PUBLISHED
OF_THE_CONTRACT = {*_SWITCHES, *OF_SCHEDULED_LOANS, *OF_DATES, *OF_REVOLVERS, *OF_RATINGS}
"""The optional fields that change what a loan pays."""

TAPE = Schema(
    "tape",
    _ALL | {name: _ALL[name]._replace(hints=hints) for name, hints in _HINTS.items()},
    core=(
        "measure",
        "current",
        "leverage",
        "coverage",
        "drift",
        "volatility",
        "recovery",
        "lgd",
        "maturity",
    ),
)
