"""The chance that a scheduled loan's borrower fails within a year, whatever happens to the loan.

It is read off the price of a note that pays 100 in a year unless the borrower has failed, and
nothing else. That note is given the shape of the loan, so the program that prices the loan prices
it too. Nothing more is compiled, and every law of the ratio is followed as it is in a price.
"""

import datetime
from typing import Any

import numpy as np

from psdjax.book.inputs.loans import Loans
from psdjax.book.tables.lists import Lists
from psdjax.book.valuation import contracts
from psdjax.book.valuation.contracts import Group
from psdjax.book.valuation.effort import Effort
from psdjax.book.valuation.repricing import Repricer
from psdjax.loans.analytics.unknowns import Unknown
from psdjax.loans.analytics.variants import Variant
from psdjax.loans.market.dates import LONG_AGO, NO_DATE
from psdjax.loans.market.units import PAR

_NOTE = Variant.NO_COVENANT | Variant.NO_PREPAYMENT
_SWITCHED_OFF = ("amortisation", "pik_bp", "exit_fee_bp", "csa_bp", "floor")


def failure_within_a_year(loans: Loans, group: Group, effort: Effort) -> np.ndarray:
    """Return that chance for each loan of a group of scheduled loans."""
    notes = Repricer(contracts.like(group, _as_notes(loans), group.rows), effort)
    everyone, no_coupon = np.arange(len(group.rows)), {"unknown": Unknown.FIXED_RATE, "value": 0}
    risky, safe = (
        notes.rows(everyone, variant=variant, **no_coupon).price
        for variant in (_NOTE, _NOTE | Variant.NO_FAILURE)
    )
    return np.clip(1 - risky / safe, 0, 1)


def _as_notes(loans: Loans) -> Loans:
    """Return each loan as a bullet of one year that recovers nothing.

    Whatever could tell two loans of one borrower apart is made the same. They then get the same
    figure, and rows that are alike are priced only once.
    """

    def all_(value: object) -> np.ndarray:
        return np.broadcast_to(np.asarray(value), len(loans))

    is_dated = ~np.isnat(loans.maturity_date)
    in_a_year: Any = NO_DATE
    if is_dated.any():
        today: datetime.date = loans.valuation_date[0].item()
        day = 28 if (today.month, today.day) == (2, 29) else today.day
        in_a_year = np.datetime64(today.replace(today.year + 1, day=day), "D")
    tests = np.fmax(loans.borrower_tests_per_year, loans.tests_per_year)
    return loans.with_(
        maturity=all_(1.0),
        maturity_date=np.where(is_dated, in_a_year, NO_DATE),
        tests_per_year=tests,
        dates_left=np.nan_to_num(tests).astype(int),
        start_date=all_(LONG_AGO),
        first_payment_date=all_(NO_DATE),
        end_of_month=all_(True),
        **{x: all_(0) for x in ("day_count", "business_day_convention", "calendar")},
        **{x: all_(0.0) for x in ("recovery", "rate", "base_rate", "liquidity_spread")},
        **{x: all_(np.nan) for x in (*_SWITCHED_OFF, "current_margin_bp")},
        **{x: Lists.none(len(loans)) for x in ("instalments", "thresholds")},
        margins=Lists.singles(all_(0.0)),
        calls=Lists.singles(np.where(loans.calls.lengths > 0, PAR, np.nan)),
        covenants=Lists.singles(all_(1.0)),
        lite=all_(True),
    )
