"""Sample tapes: the loan that Mjøs et al. (2011) price, and synthetic books for trying psdjax."""

import importlib.resources
from typing import Any

import numpy as np
import polars as pl

from psdjax.book.tables.problems import as_text

# Each tuple has a variable's mean, standard deviation, minimum and maximum, as they are given in
# Mjøs et al. (2011), Table 6. Amounts are in millions, and spreads in basis points.
_DRIFT = (0.031, 0.019, 0.002, 0.06)
_VOLATILITY = (0.204, 0.12, 0.02, 0.66)
_AMOUNT = (290, 448, 20, 5500)
_MATURITY = (5.21, 1.38, 0.92, 9.08)
_SPREAD = (229, 71, 50, 400)
_BARRIERS = (4.42, 1.488, 2, 8)
# For each kind of grid, this has the number of loans, and the same four statistics of their
# distance to default (Tables 6 and 17).
_KINDS = {
    "increasing": (54, (1.01, 0.81, 0.15, 3.60)),
    "decreasing": (86, (0.43, 0.33, 0.03, 1.48)),
    "both": (130, (0.61, 0.46, 0.07, 2.82)),
}


def paper_loan() -> pl.DataFrame:
    """Return Actuant Corporation's loan of July 2000, from Mjøs et al. (2011), Tables 7 to 9.

    Returns:
        A tape of one row.

    Example:
        >>> psd.book.price(psd.book.paper_loan())["price"].round(2).item()
        95.73
    """
    row = {
        "loan_id": "actuant_2000",
        "face": 100e6,
        "measure": "cash_flow_to_debt",
        "current": 0.24,
        "covenant": 0.22,
        "thresholds": "0.57|0.5|0.4|0.33|0.29|0.24",
        "margins_bp": "175|200|225|250|275|300|325",
        "base_rate": 0.0717,
        "rate": 0.0583,
        "drift": 0.0583,
        "volatility": 0.1368,
        "recovery": 0.73,
        "maturity": 6.0,
    }
    return pl.DataFrame([row])


def synthetic_schedule() -> bytes:
    """Return a synthetic fund's schedule of investments as of 2026-09-30, as CSV text."""
    return (
        importlib.resources.files("psdjax.book") / "data" / "synthetic_schedule.csv"
    ).read_bytes()


def synthetic_book(loans: int = 270, *, seed: int = 0) -> pl.DataFrame:
    """Return a synthetic tape with the statistics of the sample in Mjøs et al. (2011), Table 6.

    Drift, volatility, amount, maturity, today's margin, the number of thresholds and the distance
    to default have the table's mean, standard deviation and range, and are drawn independently.
    The kinds of grid have the sample's shares. docs/reference/tape.md lists the assumptions.

    Args:
        loans: The number of rows in the tape.
        seed: The random seed, which fixes every draw.

    Returns:
        A tape, as a polars DataFrame.

    Example:
        >>> len(psd.book.synthetic_book(1000, seed=1))
        1000
    """
    if loans < 1 or seed < 0:
        raise ValueError(f"loans must be positive and seed not negative, not {loans} and {seed}.")
    random = np.random.default_rng(seed)

    def draw(mean: float, deviation: float, low: float, high: float) -> np.ndarray:
        """Draw a value for each loan from the beta distribution with these moments and range."""
        unit_mean, variance = (mean - low) / (high - low), (deviation / (high - low)) ** 2
        concentration = unit_mean * (1 - unit_mean) / variance - 1
        return low + (high - low) * random.beta(
            unit_mean * concentration, (1 - unit_mean) * concentration, loans
        )

    def draw_skewed(mean: float, deviation: float, low: float, high: float) -> np.ndarray:
        """Draw from a shifted lognormal, which also matches the table's median."""
        variance = np.log1p((deviation / (mean - low)) ** 2)
        excess = random.lognormal(np.log(mean - low) - variance / 2, variance**0.5, loans)
        return np.minimum(low + excess, high)

    # The distance to default is the gap between today's ratio and the covenant, both as cash flow
    # to debt, divided by the volatility. Today's leverage is worked out from it below.
    counts = np.array([count for count, _ in _KINDS.values()])
    kind = random.choice(len(_KINDS), loans, p=counts / counts.sum())
    distance = np.choose(kind, [draw(*moments) for _, moments in _KINDS.values()])
    volatility, drift = draw(*_VOLATILITY).round(3), draw(*_DRIFT).round(4)
    covenant = random.integers(12, 21, loans) / 4
    current = (1 / (1 / covenant + distance * volatility)).round(4)

    # Thresholds are spaced evenly on each side of today's ratio, half a turn apart if they fit.
    threshold_counts = draw(*_BARRIERS).round().astype(int)
    better_tiers = np.choose(kind, [0, threshold_counts, random.integers(1, threshold_counts)])
    tiers = np.arange(_BARRIERS[-1] + 1)
    offsets = tiers - better_tiers[:, None] + 0.5
    with np.errstate(divide="ignore"):
        spacing_below = np.minimum(0.5, 0.8 * current / better_tiers)
        spacing_above = np.minimum(0.5, (covenant - current) / (threshold_counts - better_tiers))
    thresholds = current[:, None] + offsets * np.where(
        offsets < 0, spacing_below[:, None], spacing_above[:, None]
    )
    spread = 12.5 * (draw(*_SPREAD) / 12.5).round()
    margin_step = np.where(spread > 25 * better_tiers, 25, 6.25)
    margins = spread[:, None] + margin_step[:, None] * (tiers - better_tiers[:, None])

    def joined(matrix: np.ndarray, lengths: np.ndarray) -> pl.Series:
        """Return the first `lengths` entries of each row as text, separated by "|"."""
        items = pl.lit(pl.Series(matrix)).arr.to_list().list.head(pl.lit(pl.Series(lengths)))
        return as_text(pl.select(items).to_series())

    rate = (drift + random.uniform(0, 0.01, loans)).round(4)
    return pl.DataFrame(
        {
            "loan_id": "synthetic_" + pl.int_range(1, loans + 1, eager=True).cast(pl.String),
            "face": 1e6 * draw_skewed(*_AMOUNT).round(),
            "measure": "debt_to_cash_flow",
            "current": current,
            "covenant": covenant,
            "thresholds": joined(thresholds.round(5), threshold_counts),
            "margins_bp": joined(margins, threshold_counts + 1),
            "base_rate": (rate + 0.003).round(4),
            "rate": rate,
            "drift": drift,
            "volatility": volatility,
            "recovery": 0.73,
            "maturity": draw(*_MATURITY).round(2),
        }
    )


def synthetic_quarters(loans: int = 40, *, seed: int = 0) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return a synthetic fund's tapes as of 2026-06-30 and 2026-09-30.

    Every loan has a price in June: a quote, or else the price at which it was issued. In September
    only those that are quoted or new have one. In between, about a tenth of the loans leave and as
    many come, all amortise, leverage and SOFR move, a few are amended, and one defaults.

    Args:
        loans: The number of rows in each tape.
        seed: The random seed, which fixes every draw.

    Returns:
        The two tapes, as polars DataFrames. They need a curve, or a `rate`.

    Example:
        >>> june, september = psd.book.synthetic_quarters(100)
        >>> len(june), len(september)
        (100, 100)
    """
    if loans < 1 or seed < 0:
        raise ValueError(f"loans must be positive and seed not negative, not {loans} and {seed}.")
    random, turnover = np.random.default_rng(seed), loans // 10
    size = loans + turnover

    def between(low: float, high: float) -> np.ndarray:
        return low + (high - low) * random.random(size)

    def one_of(*choices: Any) -> np.ndarray:
        return np.array(choices)[between(0, len(choices)).astype(int)]

    leverage, is_junior = between(3.2, 6).round(2), between(0, 1) < 0.15
    has_grid, has_covenant = ~is_junior & (between(0, 1) < 0.5), between(0, 1) < 0.5
    margins = 25 * ((225 + 55 * leverage + 300 * is_junior + between(-40, 40)) / 25).round()
    grid_centre = (2 * leverage).round() / 2
    tape = pl.DataFrame(
        {
            "loan_id": [f"L{k:03d}" for k in range(1, size + 1)],
            "borrower": [f"Synthetic Borrower {k}" for k in range(1, size + 1)],
            "industry": one_of("Software", "Health care", "Services", "Industrials", "Consumer"),
            "lien": np.where(is_junior, "second lien", "first lien"),
            "face": 1e5 * (50 * np.exp(between(0, 1.8))).round(),
            "leverage": leverage,
            "covenant": np.where(has_covenant, grid_centre + 1.5, np.nan),
            "default_level": 9.5,
            "thresholds": np.where(has_grid, [f"{x - 0.5:g}|{x + 0.5:g}" for x in grid_centre], ""),
            "margins_bp": [
                f"{x - 25:g}|{x:g}|{x + 25:g}" if steps else f"{x:g}"
                for x, steps in zip(margins, has_grid, strict=True)
            ],
            "base_rate": 0.039,
            "floor": 0.0075,
            "maturity": np.datetime64("2026-09-30") + between(500, 2400).astype("timedelta64[D]"),
            "tests_per_year": 4,
            "amortisation": np.where(is_junior, 0, 0.01),
            "call_price": 100.0,
            "refinancing_cost": 2.5,
            "prepayment_rate": 0.15,
            "waiver_probability": np.where(has_covenant, 0.85, np.nan),
            "breach_recovery": np.where(has_covenant, np.where(is_junior, 0.5, 0.9), np.nan),
            "drift": 0.02,
            "volatility": between(0.18, 0.28).round(2),
            "hazard": np.where(is_junior, 0.02, 0.01),
            "recovery": np.where(is_junior, 0.25, 0.62),
            "market_price": between(96.5, 99.5).round(2),
            "defaulted": "no",
        },
        nan_to_null=True,
    ).with_columns(pl.col("thresholds").replace("", None))

    # June has the first `loans` rows and September has the last `loans` rows. So the first
    # `turnover` loans leave the fund, and the last `turnover` are new.
    row = pl.int_range(size)
    is_old, is_amended = row < loans, (row % 16 == 8) & (row < loans)
    leverage_moves, defaults = np.exp(between(-0.12, 0.14)), row == min(turnover + 2, loans - 1)
    is_quoted = pl.Series(between(0, 1) < 0.4) & ~defaults
    quotes = pl.col("market_price") - pl.Series(5 * np.log(leverage_moves) + between(0, 0.5))
    later = tape.with_columns(
        face=pl.col("face") * (1 - pl.when(is_old).then("amortisation").otherwise(0) / 4),
        leverage=(pl.col("leverage") * leverage_moves).round(2),
        base_rate=0.0365,
        maturity=pl.when(is_amended)
        .then(pl.col("maturity").dt.offset_by("1y"))
        .otherwise("maturity"),
        market_price=pl.when(~is_old).then("market_price").when(is_quoted).then(quotes.round(2)),
        defaulted=pl.when(defaults).then(pl.lit("yes")).otherwise("defaulted"),
    )
    return tape.head(loans), later.with_columns(pl.col("face").round()).tail(loans)
