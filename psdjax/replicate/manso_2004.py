"""The example of Manso, Strulovici and Tchistyi (2004), section 4.2."""

from typing import Any

from psdjax import perpetual

RATE = 0.03


def recompute() -> dict[tuple[str, str], Any]:
    """Return each figure, keyed by its place in the paper and the name of its quantity."""

    def firm(volatility: float) -> perpetual.Firm:
        return perpetual.Firm(100.0, 0.01, volatility, tax=0.0, bankruptcy_loss=0.25)

    def raising_50(step: float) -> tuple[Any, perpetual.Claims]:
        """Return the base coupon and the claims of debt that raises 50, with this step-up at 80."""
        debt = perpetual.StepCoupon([80.0], [0.0, step])
        shift = perpetual.coupon_shift(debt, firm(0.1), RATE, 50.0).value
        return shift, perpetual.value(debt.shifted(shift), firm(0.1), RATE)

    # The paper states a volatility of 0.1, but its printed cost of bankruptcy fits one of 0.2.
    as_stated, as_inferred = (
        perpetual.value(perpetual.FixedCoupon(2.0), firm(x), RATE) for x in (0.1, 0.2)
    )
    costs = [float(raising_50(step)[1].bankruptcy_cost) for step in (0.0, 0.5, 1.0, 2.0)]
    return {
        ("4.2", "debt at a coupon of 2"): as_stated.debt,
        ("4.2", "coupon that raises 50"): raising_50(0.0)[0],
        ("4.2", "bankruptcy cost"): as_stated.bankruptcy_cost,
        ("4.2", "bankruptcy cost, at a volatility of 0.2"): as_inferred.bankruptcy_cost,
        ("4.2", "debt less that cost, at a volatility of 0.2"): as_inferred.debt
        - as_inferred.bankruptcy_cost,
        ("Figure 3", "bankruptcy cost against the step"): "+" if costs == sorted({*costs}) else "±",
    }
