from psdjax import perpetual

RATE = 0.06
STEPS = {"thresholds": [120.0, 80.0, 55.0], "coupons": [4.0, 5.0, 6.0, 8.0]}


def firm(**changes):
    base = {
        "assets": 100.0,
        "drift": 0.02,
        "volatility": 0.25,
        "tax": 0.35,
        "bankruptcy_loss": 0.25,
    }
    return perpetual.Firm(**{**base, **changes})


def headline(claims):
    return [claims.default_boundary, claims.equity, claims.debt]
