"""A small fund, and loans of one shape, which the tests of a quarter's mark share."""

import polars as pl

import psdjax as psd

JUNE, SEPTEMBER = "2026-06-30", "2026-09-30"
DATES = {"before_date": JUNE, "valuation_date": SEPTEMBER}
LOAN = {
    "loan_id": "a",
    "borrower": "Synthetic One",
    "lien": "first lien",
    "face": "1000000",
    "leverage": "4.2",
    "covenant": "6|6|6|5.75|5.75|5.5|5.25",
    "default_level": "9",
    "thresholds": "4|5",
    "margins_bp": "450|475|500",
    "current_margin_bp": "475",
    "base_rate": "0.04",
    "rate": "0.04",
    "liquidity_spread": "0.03",
    "maturity": "2030-02-15",
    "tests_per_year": "4",
    "amortisation": "0.01",
    "call_price": "NC|102|101|101|101|101|100",
    "waiver_probability": "0.5",
    "drift": "0.02",
    "volatility": "0.25",
    "hazard": "0.01",
    "recovery": "0.6",
}
CONTINUOUS = dict.fromkeys(("tests_per_year", "amortisation", "call_price", "hazard"))
CONTINUOUS |= {"covenant": "6", "current_margin_bp": None, "waiver_probability": None}


def loans(*changes):
    """A tape of text, with `LOAN` in each row but for that row's changes."""
    rows = [LOAN | {"loan_id": f"loan_{k}"} | row for k, row in enumerate(changes, 1)]
    return pl.DataFrame(rows, infer_schema_length=None).cast(pl.String)


def explained(before, after, **options):
    return psd.book.explain(before, after, **DATES | options)
