"""The signs of Grochulski and Wong (2018), Lemma 4 and Table 1. The paper prints no number.

A sign is that of the derivative in every synthetic model that uses monitoring, or ± if it varies.
"""

from typing import Any

import numpy as np

from psdjax import agency

MODELS = 400  # the number of synthetic models
_OF_TABLE = (
    "credit_limit",
    "long_term_debt",
    "contingent_debt",
    "initial_promise",
    "initial_value",
)


def recompute() -> dict[tuple[str, str], Any]:
    """Return each sign, keyed by its place in the paper and the name of its quantity."""
    statics = agency.comparative_statics(_synthetic_models())
    # The cost of searching affects a contract only if that contract uses monitoring.
    uses_monitoring = np.asarray(statics.credit_limit["search_cost"]) != 0
    places = dict.fromkeys(_OF_TABLE, "Table 1") | dict.fromkeys(
        ("monitoring_value", "payout_boundary"), "Lemma 4"
    )
    return {
        (where, f"{figure} against {name}".replace("_", " ")): _sign(
            np.asarray(slopes)[uses_monitoring]
        )
        for figure, where in places.items()
        for name, slopes in getattr(statics, figure).items()
    }


def _sign(slopes: np.ndarray) -> str | None:
    """Return "+" or "-" if all the slopes have that sign, and "±" if both signs occur.

    The result is None if there are no slopes, or if any is zero or NaN.
    """
    signs = {*np.sign(slopes)}
    return {frozenset({1}): "+", frozenset({-1}): "-", frozenset({1, -1}): "±"}.get(
        frozenset(signs)
    )


def _synthetic_models() -> agency.Model:
    """Return a batch of random models that meet the paper's conditions, the same on every run."""
    draws = iter(np.random.default_rng(0).random((10, MODELS)))

    def uniform(low: float, high: float) -> np.ndarray:
        return low + (high - low) * next(draws)

    def log_uniform(low: float, high: float) -> np.ndarray:
        return low * (high / low) ** next(draws)

    # A model needs r L + γ R < μ. So draw the left side as a share of μ, and then the part of it
    # that is due to the outside option.
    rate, share_if_ended, outside_share = uniform(0.02, 0.12), uniform(0, 0.9), uniform(0, 0.5)
    manager_rate = rate * uniform(1.1, 3)
    return agency.Model(
        cash_flow=10.0,
        volatility=uniform(2, 25),
        rate=rate,
        manager_rate=manager_rate,
        diversion=uniform(0.2, 1),
        liquidation=10 * share_if_ended * (1 - outside_share) / rate,
        outside_option=10 * share_if_ended * outside_share / manager_rate,
        search_rate=log_uniform(0.02, 5),
        search_cost=log_uniform(0.05, 5),
        exit_rate=log_uniform(0.1, 5),
        monitoring_cost=uniform(10, 40),
    )
