"""The example loan of Mjøs, Myklebust and Persson (2011), sections 5.1 and 5.2."""

from typing import Any

import numpy as np

import psdjax as psd

RATE, EQUITY_SHARE = 0.0583, 0.38
THRESHOLDS = [0.57, 0.50, 0.40, 0.33, 0.29, 0.24]
RATES = [0.0892, 0.0917, 0.0942, 0.0967, 0.0992, 0.1017, 0.1042]


def _inputs(equity_volatility: float, rates: list[float] = RATES) -> tuple[Any, ...]:
    """Return the paper's loan, borrower and risk-free rate.

    The borrower's volatility is that of its equity, times the share of equity in the firm.
    """
    loan = psd.Loan(psd.Grid(THRESHOLDS, rates), covenant=0.22, maturity=6.0, recovery=1 - 0.27)
    return loan, psd.Borrower(0.24, RATE, EQUITY_SHARE * equity_volatility), RATE


def recompute() -> dict[tuple[str, str], Any]:
    """Return each figure, keyed by its place in the paper and the name of its quantity."""
    figures: dict[tuple[str, str], Any] = {}
    for suffix, volatility in (("", 0.36), (", at 36.1%", 0.361)):
        parts = psd.loans.decompose(*_inputs(volatility))
        figures |= {
            ("5.1", "loan" + suffix): parts.price,
            ("5.1", "fixed-rate loan" + suffix): parts.fixed_rate_price,
            ("5.1", "call options" + suffix): parts.step_downs,
            ("5.1", "risk-free loan" + suffix): parts.risk_free_price,
            ("5.1", "risk-free loan less the loan" + suffix): parts.risk_free_price - parts.price,
            ("5.1", "cost of default" + suffix): parts.default_cost,
        }
    recent = psd.loans.decompose(*_inputs(0.42)).price
    implied = 100 * psd.implied_volatility(*_inputs(0.36)).value
    figures |= {
        ("footnote 12", "loan at an equity volatility of 42%"): recent,
        ("footnote 12", "its fall, %"): 100 * (1 - recent / figures["5.1", "loan"]),
        ("5.2", "implied volatility, %"): implied,
        ("5.2", "estimated less implied, points"): 100 * EQUITY_SHARE * 0.36 - implied,
    }

    # The call options are worth the fixed-rate loan, at the grid's highest rate, less the loan. A
    # higher liquidation cost is a lower recovery, so that derivative changes sign.
    grid_greeks, fixed_greeks = (
        psd.greeks(*_inputs(0.36, rates)) for rates in (RATES, RATES[-1:] * len(RATES))
    )
    moves = {"volatility": ("vega", 1), "rate": ("rho", 1), "covenant": ("d_covenant", 1)}
    for name, (greek, direction) in (moves | {"liquidation cost": ("d_recovery", -1)}).items():
        loan_slope, fixed_slope = (
            direction * float(getattr(x, greek)) for x in (grid_greeks, fixed_greeks)
        )
        for instrument, slope in (("loan", loan_slope), ("call options", fixed_slope - loan_slope)):
            figures["5.2", f"{instrument} against {name}"] = "-0+"[
                1 + int(np.sign(round(slope, 9)))
            ]
    return figures
