"""The examples and Tables 2 to 5 of Bhanot and Mello (2006).

As in the paper, the sum repaid floats with the bond's price, except after a sale of assets.
"""

import itertools
from typing import Any

import numpy as np

from psdjax import perpetual, triggers

# These are the paper's risk-free rate, and the two volatilities that the shareholders choose from.
RATE, LOW, HIGH = 0.07, 0.1, 0.25
CLAIMS = ("equity", "debt", "firm", "bankruptcy_cost", "tax_benefit")
Figures = dict[tuple[str, str], Any]


def recompute() -> Figures:
    """Return each figure, keyed by its place in the paper and the name of its quantity."""
    return _section_3() | _section_5() | _table_2() | _table_3() | _table_4() | _table_5()


def _firm(volatility: float, assets: float = 150.0) -> perpetual.Firm:
    """Return the paper's firm, which pays out 1% a year and loses 60% of its assets in default."""
    return perpetual.Firm(assets, RATE - 0.01, volatility, tax=0.35, bankruptcy_loss=1 - 0.4)


def _bond(
    coupon: Any = 0.0, trigger: float = 120.0, fraction: float = 0.2, crunch: float = 0.0
) -> triggers.Bond:
    return triggers.Prepayment(coupon, trigger, fraction, crunch_probability=crunch)


def _raising(amount: Any, bond: triggers.Bond, firm: perpetual.Firm) -> triggers.Issue:
    """Issue the bond with the coupon that raises `amount`, under the paper's rule of repayment."""
    return triggers.issue(bond, firm, RATE, amount, repayment="floating")


def _best_straight(firm: perpetual.Firm) -> tuple[Any, perpetual.Claims]:
    """Return the optimal coupon of straight debt, and the claims on the firm under it."""
    coupon = perpetual.optimal_coupon(firm, RATE).value
    return coupon, perpetual.value(perpetual.FixedCoupon(coupon), firm, RATE)


def _equilibria(bond: triggers.Bond, amount: Any, high: float = HIGH, assets: float = 150.0) -> str:
    """Return the volatilities that are equilibria, as text such as "0.1 or 0.25", or "none"."""
    firm = _firm(HIGH, assets)
    choice = triggers.choose_risk(bond, firm, RATE, LOW, high, amount=amount, repayment="floating")
    sides = {LOW: choice.low, high: choice.high}
    return " or ".join(str(x) for x, side in sides.items() if side.is_equilibrium) or "none"


def _figures_of_claims(where: str, case: str, coupon: Any, claims: perpetual.Claims) -> Figures:
    """Return a coupon and the claims as figures, labelled with this place and case."""
    values = {"coupon": coupon} | {x.replace("_", " "): getattr(claims, x) for x in CLAIMS}
    return {(where, f"{case}: {name}"): x for name, x in values.items()}


def _figures_of_issue(where: str, case: str, issue: triggers.Issue) -> Figures:
    """Return the coupon and the claims of an issue as figures."""
    return _figures_of_claims(where, case, issue.bond.coupon, issue.claims)


def _section_3() -> Figures:
    firm, cash = _firm(0.2), 136.24
    at_printed = perpetual.value(perpetual.FixedCoupon(10.43), firm, RATE)
    return {
        ("3", "best straight coupon"): _best_straight(firm)[0],
        ("3", "debt at a coupon of 10.43"): at_printed.debt,
        **_figures_of_issue(
            "3", "straight", _raising(cash, _bond(trigger=0.0, fraction=0.0), firm)
        ),
        **_figures_of_issue("3", "trigger", _raising(cash, _bond(), firm)),
        ("footnote 5", "years to the trigger"): triggers.trigger_odds(firm, 120.0).expected_years,
    }


def _section_5() -> Figures:
    risky, safe, (coupon, best) = (
        _best_straight(_firm(0.4))[1],
        _best_straight(_firm(LOW))[1],
        _best_straight(_firm(HIGH)),
    )
    straight, sold = _bond(trigger=0.0, fraction=0.0), _raising(best.debt, _bond(), _firm(HIGH))
    switched = triggers.value(sold.bond, _firm(LOW), RATE, repayment="floating")
    return {
        ("5.1", "best firm value at 0.4"): risky.firm,
        ("5.1", "best firm value at 0.1"): safe.firm,
        ("5.1", "equilibrium volatility"): _equilibria(straight, risky.debt, high=0.4),
        **_figures_of_claims("5.2", "straight", coupon, best),
        ("5.2", "straight: equilibrium volatility"): _equilibria(straight, best.debt),
        ("5.2", "straight: gain from leverage, %"): 100 * (1 - best.assets / best.firm),
        **_figures_of_issue("5.2", "trigger", sold),
        **_figures_of_claims("5.2", "trigger, after a switch to 0.1", None, switched),
        ("5.2", "trigger: volatility chosen"): str(
            LOW if switched.equity > sold.claims.equity else HIGH
        ),
        ("5.6", "trigger, after a switch to 0.1: debt"): switched.debt,
        ("Remark 6", "coupon step: equilibrium volatility"): _equilibria(
            triggers.CouponStep(0.0, 120.0, 0.2), best.debt
        ),
        **_figures_of_claims("Table 4", "straight", coupon, best),
    }


def _table_2() -> Figures:
    figures: Figures = {}
    for assets in (140.0, 160.0, 180.0):
        coupon, best = _best_straight(_firm(HIGH, assets))
        case = f"assets {assets:g}, trigger"
        figures |= _figures_of_claims("Table 2", f"assets {assets:g}, straight", coupon, best)
        figures |= _figures_of_issue(
            "Table 2", case, _raising(best.debt, _bond(), _firm(LOW, assets))
        )
        figures["Table 2", f"{case}: equilibrium volatility"] = _equilibria(
            _bond(), best.debt, assets=assets
        )
    return figures


def _table_3() -> Figures:
    figures: Figures = {}
    for low, high in itertools.product((0.1, 0.2, 0.3, 0.4), (0.15, 0.25, 0.35, 0.45)):
        best = triggers.optimal_trigger(_firm(HIGH), RATE, low, high, repayment="floating")
        figures["Table 3", f"volatility {low} or {high}: fraction"] = best.fraction
        figures["Table 3", f"volatility {low} or {high}: trigger"] = best.trigger
    return figures


def _table_4() -> Figures:
    figures: Figures = {}
    cash = _best_straight(_firm(HIGH))[1].debt
    for trigger, crunch in itertools.product((100.0, 120.0, 140.0), (0.0, 0.1, 0.3)):
        bond, case = (
            _bond(trigger=trigger, crunch=crunch),
            f"trigger {trigger:g}, crunch {crunch:g}",
        )
        figures["Table 4", f"{case}: equilibrium volatility"] = risks = _equilibria(bond, cash)
        # Of two equilibria, the table has the riskier.
        figures |= _figures_of_issue(
            "Table 4", case, _raising(cash, bond, _firm(HIGH if str(HIGH) in risks else LOW))
        )

    # Invert equity as a function of the chance of a crunch, by a polynomial through five points.
    chances = np.linspace(0.29, 0.31, 5)
    equities = [float(_raising(cash, _bond(crunch=x), _firm(LOW)).claims.equity) for x in chances]
    figures["5.5", "chance of a crunch that leaves equity of 64.7"] = np.polynomial.Polynomial.fit(
        equities, chances, 4
    )(64.7)
    return figures


def _table_5() -> Figures:
    figures: Figures = {}
    cash = _best_straight(_firm(HIGH))[1].debt
    for fraction in (0.2, 0.5):
        bond = triggers.issue(
            triggers.AssetSale(0.0, 120.0, fraction), _firm(HIGH), RATE, cash
        ).bond
        case, claims = (
            f"sale of {fraction}",
            {x: triggers.value(bond, _firm(x), RATE) for x in (LOW, HIGH)},
        )
        chosen = LOW if claims[LOW].equity > claims[HIGH].equity else HIGH
        event = triggers.at_trigger(bond, _firm(chosen), RATE)
        figures |= {
            ("Table 5", f"{case}: coupon"): bond.coupon,
            ("Table 5", f"{case}: volatility chosen"): str(chosen),
        }
        for when, values in (
            ("at 0.1", claims[LOW]),
            ("at 0.25", claims[HIGH]),
            ("before", event.before),
            ("after", event.after),
        ):
            figures |= _figures_of_claims("Table 5", f"{case}, {when}", None, values)
    figures["5.6", "sale of 0.2, at 0.1: equity"] = figures[
        "Table 5", "sale of 0.2, at 0.1: equity"
    ]
    return figures
