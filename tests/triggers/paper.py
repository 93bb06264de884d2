"""The paper's formulas in NumPy, written apart from the package, and a brute-force design."""

import numpy as np

from psdjax import perpetual

RATE = 0.07
BASE = {"assets": 150.0, "drift": 0.06, "volatility": 0.25, "tax": 0.35, "bankruptcy_loss": 0.6}


def firm(**changes):
    return perpetual.Firm(**{**BASE, **changes})


def power(f, volatility):
    a = f["drift"] / volatility**2 - 0.5
    return a + np.sqrt(a * a + 2 * f["rate"] / volatility**2)


def prepayment(f, volatility, coupon, trigger, fraction, par=None):
    """Debt and equity today, and equity just after the payment, which is taken to be made."""
    x, r, tax, assets = power(f, volatility), f["rate"], f["tax"], f["assets"]
    burden = (1 - tax) * (1 - fraction) * coupon / r
    boundary = burden * x / (1 + x)
    with np.errstate(over="ignore", invalid="ignore"):
        at_default, at_trigger = (boundary / assets) ** x, (trigger / assets) ** x
        coupons = coupon / r * ((1 - fraction) * (1 - at_default) + fraction * (1 - at_trigger))
        debt = coupons + (1 - f["bankruptcy_loss"]) * boundary * at_default
        debt += fraction * at_trigger * (debt / (1 - fraction * at_trigger) if par is None else par)
        whole = assets + tax * coupons - f["bankruptcy_loss"] * boundary * at_default
        after = trigger - burden + (burden - boundary) * (boundary / trigger) ** x
    return debt, whole - debt, np.where(trigger > boundary, after, -1.0)


def defaulting(f, volatility, coupon, trigger):
    """Equity if the shareholders default at the trigger, or sooner."""
    x, burden = power(f, volatility), (1 - f["tax"]) * coupon / f["rate"]
    boundary = np.clip(burden * x / (1 + x), trigger, f["assets"])
    return f["assets"] - burden + (burden - boundary) * (boundary / f["assets"]) ** x


def best_on_a_grid(f, low, high, amount, floating, points=150):
    """The most equity that any feasible fraction and trigger of a dense grid leave."""
    fraction = np.linspace(0, 1, points + 2)[1:-1, None] ** 1.5
    trigger = np.linspace(0, f["assets"], points + 2)[None, 1:-1]
    coupon = np.full((points, points), f["rate"] * amount / 2)
    with np.errstate(all="ignore"):
        for _ in range(25):  # Newton's method climbs a concave function to its lower root
            debt = prepayment(f, low, coupon * (1 + 1e-20j), trigger, fraction, amount)[0]
            coupon = coupon + (amount - debt.real) / (debt.imag / (1e-20 * coupon))
        debt, equity, after = prepayment(f, low, coupon, trigger, fraction, amount)
        tempted = prepayment(f, high, coupon, trigger, fraction, None if floating else amount)[1]
        feasible = (abs(debt / amount - 1) < 1e-12) & (after >= fraction * amount)
        feasible &= (equity >= tempted) & (coupon > 0)
        for volatility in (low, high):
            feasible &= equity >= defaulting(f, volatility, coupon, trigger)
    return np.where(feasible, equity, -np.inf).max()


def random_firms(size, seed):
    """Synthetic firms with their rates, and a low and a high volatility for each."""
    random = np.random.default_rng(seed)
    rate, low = random.uniform(0.02, 0.1, size), np.exp(random.uniform(-3, -0.7, size))
    firms = {
        "assets": np.exp(random.uniform(0, 10, size)),
        "drift": rate - random.uniform(0, 0.07, size),
        "volatility": low,
        "tax": random.uniform(0.05, 0.45, size),
        "bankruptcy_loss": random.uniform(0.05, 0.9, size),
    }
    return firms, rate, low, low + np.exp(random.uniform(-4, -0.7, size))
