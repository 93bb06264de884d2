"""The examples of Manso, Strulovici and Tchistyi (2010): ratings, and screening."""

from typing import Any

import numpy as np

from psdjax import perpetual
from psdjax.perpetual import Firm, FixedCoupon, value

# These are the one-year default probabilities at which the rating changes. Figure 3 omits them, and
# the tax and the bankruptcy loss too, so all of those are assumed here.
ASSUMED_CUTOFFS = [0.0005, 0.0015, 0.004, 0.0125, 0.04, 0.12]


def recompute() -> dict[tuple[str, str], Any]:
    """Return each figure, keyed by its place in the paper and the name of its quantity."""
    return _ratings() | _screening()


def _ratings() -> dict[tuple[str, str], Any]:
    firm, rate = Firm(100.0, 0.02, 0.25, tax=0.0, bankruptcy_loss=0.25), 0.06
    ratios = perpetual.rating_ratios(ASSUMED_CUTOFFS, firm).value
    rated = perpetual.RatingCoupon(ratios, np.linspace(6.4, 7.4, 7))
    same_cash = perpetual.compare(rated, FixedCoupon(0.0), firm, rate)
    boundary = same_cash.first.default_boundary
    # The boundary is proportional to a fixed coupon, so this one defaults where the rated debt
    # does.
    same_boundary = FixedCoupon(boundary / value(FixedCoupon(1.0), firm, rate).default_boundary)
    return {
        ("Figure 3", "rise in the default level, % of assets"): boundary
        - same_cash.second.default_boundary,
        ("Figure 3", "fall in the debt's value, % of assets"): value(same_boundary, firm, rate).debt
        - same_cash.first.debt,
    }


def _screening() -> dict[tuple[str, str], Any]:
    rate, market = 0.05, {"volatility": 0.2, "bankruptcy_loss": 0.5}
    menu = perpetual.screening(
        cash_flow=5.0,
        volatility=0.2,
        low_drift=0.0,
        high_drift=0.02,
        rate=rate,
        amount=50.0,
        bankruptcy_loss=0.5,
    )
    figures = {("6", "intercept"): menu.sensitive.intercept, ("6", "slope"): menu.sensitive.slope}
    for name, drift in (("low", 0.0), ("high", 0.02)):
        firm = Firm(5 / (rate - drift), drift, market["volatility"], 0.0, market["bankruptcy_loss"])
        # The contract depends on the cash flow, but its slope is stated in the assets that a
        # high-growth firm would have with that cash flow. Restate it in this firm's own assets.
        slope = menu.sensitive.slope * (rate - drift) / (rate - 0.02)
        sensitive = perpetual.LinearCoupon(menu.sensitive.intercept, slope)
        for kind, debt in (("fixed", menu.fixed), ("sensitive", sensitive)):
            claims = value(debt, firm, rate)
            figures["6", f"{name} growth, {kind} coupon: equity"] = claims.equity
            figures["6", f"{name} growth, {kind} coupon: debt"] = claims.debt
    return figures
