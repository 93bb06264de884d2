"""Every figure that Bhanot and Mello print, as it was recomputed apart from the package."""

import functools
import re

import numpy as np
import polars as pl
import pytest

from psdjax import perpetual, triggers
from tests.helpers import ROOT
from tests.triggers.paper import RATE, firm

ROWS = pl.read_csv(ROOT / "tests/data/bhanot_mello.csv", infer_schema=False).rows(named=True)
CLAIMS = {
    "straight-debt value": "debt",
    "straight-debt equity": "equity",
    "debt quoted beside equity 59.42": "debt",
}


@functools.cache
def table_3(low, high):
    return triggers.optimal_trigger(firm(), RATE, low, high, repayment="floating")


def recompute(where, quantity, given):
    number = {k: float(v) for k, v in given.items() if re.fullmatch(r"[\d.]+", v)}
    company = firm(assets=number["V0"], volatility=number.get("sigma", 0.25))
    sale = given.get("funding") == "asset sale"
    rule = {"repayment": "fixed" if sale else "floating"}

    def bond(coupon, par=None, crunch=number.get("p", 0.0)):  # noqa: B008
        terms = coupon, number.get("VT", 0.0), number.get("Delta", 0.0), par
        if sale:
            return triggers.AssetSale(*terms)
        return triggers.Prepayment(*terms, crunch_probability=crunch)

    if "sigma_L" in number:
        best = table_3(number["sigma_L"], number["sigma_H"])
        return best.fraction if quantity == "optimal Delta" else best.trigger
    if quantity == "expected years to trigger":
        return triggers.trigger_odds(company, number["VT"]).expected_years
    if "target_equity" in number:
        chances = np.linspace(0.29, 0.31, 5)
        sold = triggers.issue(bond(0, crunch=chances), company, RATE, number["cash"], **rule)
        fit = np.polynomial.Polynomial.fit(sold.claims.equity, chances, 4)
        return fit(number["target_equity"])

    raises = re.fullmatch(r"raises\((\S+)( at sigma 0.25)?\)", given.get("C", ""))
    amount = number.get("par", float(raises[1])) if raises and not sale else None
    amount = amount or number.get("cash", number.get("par"))
    if quantity == "equilibrium sigma":
        choice = triggers.choose_risk(bond(0), company, RATE, *risks(given), amount=amount, **rule)
        return [side.volatility for side in (choice.low, choice.high) if side.is_equilibrium]
    if amount:
        issuer = firm(assets=number["V0"]) if raises and raises[2] else company
        debt = triggers.issue(bond(0), issuer, RATE, amount, **rule).bond
    else:
        debt = bond(number.get("C") or perpetual.optimal_coupon(company, RATE).value)
        debt = triggers.issue(debt, company, RATE).bond

    if "coupon" in quantity:
        return debt.coupon
    if quantity == "best-reply sigma":
        low, high = (triggers.value(debt, firm(volatility=s), RATE, **rule) for s in risks(given))
        return risks(given)[int(high.equity > low.equity)]
    if "payment" in where:
        claims = getattr(triggers.at_trigger(debt, company, RATE), where.split()[2])
    else:
        claims = triggers.value(debt, company, RATE, **rule)
    if quantity.startswith("gain from leverage"):
        return 100 * (1 - claims.assets / claims.firm)
    return getattr(claims, CLAIMS.get(quantity, quantity))


def risks(given):
    return [float(x) for x in given["sigmas"].split("|")]


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row['where']}: {row['quantity']}")
def test_a_published_figure(row):
    given = dict(part.split("=", 1) for part in row["inputs"].split(";"))
    found = np.ravel(recompute(row["where"], row["quantity"], given)).tolist()
    assert found == pytest.approx([float(x) for x in row["recomputed"].split("|")], rel=3e-7)
