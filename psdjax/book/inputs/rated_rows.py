"""Ratings as ratios of assets to the default barrier (Manso, Strulovici and Tchistyi 2010)."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from psdjax import perpetual
from psdjax.book.inputs import rating_laws
from psdjax.book.inputs.scheduled_terms import ScheduledTerms
from psdjax.book.inputs.side_tables.default_rates import DefaultRates
from psdjax.book.inputs.side_tables.ratings import name_of
from psdjax.book.schema.credit_fields import OF_CREDIT
from psdjax.book.schema.outputs import REAL_WORLD
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.lists import Lists
from psdjax.book.tables.problems import warn
from psdjax.numerics import blockwise

_CLOSE = 0.2  # of a fitted chance to the table's


def as_ratios(
    columns: Columns,
    rated: np.ndarray,
    table: DefaultRates,
    known: dict[str, np.ndarray],
    grids: tuple[Lists, Lists, Lists],
    terms: ScheduledTerms | None,
) -> ScheduledTerms | None:
    """Replace the scores of the valid rated rows, in place. `grids` begins with the covenants."""
    scores, is_fitted = known["current"].copy(), len(table.horizons) > 1
    motion = known["drift"], known["volatility"]
    if is_fitted:  # the fit stretches these ratios, so any one law will do to space them
        motion = np.full(len(rated), 0.02), np.full(len(rated), 0.2)
    _at_first_horizon(columns, rated, table.chances[0], motion, known["current"], *grids)
    if is_fitted:
        rows = np.flatnonzero(rated & columns.sound & (scores > 1))
        terms = _with_fitted_laws(table, rows, scores, known, grids[:2], terms)
    known["covenant"] = grids[0].first()

    # Default lies at a ratio of 1. In a row with one horizon and none of the credit model's own
    # terms it is a covenant like any other, which a waiver excuses.
    is_waived = np.zeros_like(rated) if terms is None else terms.numbers["waiver_probability"] > 0
    has_credit_terms = np.any([columns.filled(name) for name in OF_CREDIT], 0)
    defaults = rated & (is_fitted | has_credit_terms | ~is_waived)
    known["default_level"] = np.where(defaults, 1.0, known.get("default_level", np.nan))
    known["lite"] = np.where(
        rated, defaults & ~columns.filled("covenant"), known.get("lite", False)
    )
    return terms


def _with_fitted_laws(
    table: DefaultRates,
    rows: np.ndarray,
    scores: np.ndarray,
    known: dict[str, np.ndarray],
    barriers: tuple[Lists, Lists],
    terms: ScheduledTerms | None,
) -> ScheduledTerms | None:
    """The pricing measure has the real world's law, with the risk premium taken off its drift."""
    tests = np.zeros(len(scores)) if terms is None else terms.numbers["tests_per_year"]
    kinds = np.stack([scores, np.nan_to_num(tests)], 1)[rows].astype(int)
    volatility, years = known["volatility"], np.maximum(known["maturity"], 0)
    drift, (stretch, hazard) = known["drift"].copy(), np.full((2, len(scores)), np.nan)
    known[REAL_WORLD], known["risk_premium"] = np.full((2, len(scores)), np.nan)
    for score, frequency in np.unique(kinds, axis=0):
        own, wanted = rows[(kinds == (score, frequency)).all(1)], table.chances[:, score]
        law = rating_laws.fitted(tuple(table.horizons), tuple(wanted), frequency)
        stretch[own] = law.distance * volatility[own] / np.log(known["current"][own])
        growth = law.trend * volatility[own] + volatility[own] ** 2 / 2
        drift[own], hazard[own] = growth - table.risk_premiums[score], law.hazard
        known["risk_premium"][own] = table.risk_premiums[score]
        known[REAL_WORLD][own] = law.default_probability(years[own], frequency)
        found = law.default_probability(table.horizons, frequency)
        if abs(found / wanted - 1)[worst := abs(found / wanted - 1).argmax()] > _CLOSE:
            warn(
                f"No law fits every horizon of the rating {name_of(score)}: by "
                f"{table.horizons[worst]:g} years it gives {found[worst]:.3%}, against "
                f"{wanted[worst]:.3%} in the table."
            )
    for ratios in (Lists(known["current"], np.ones(len(scores), int)), *barriers):
        ratios.values[:] **= np.nan_to_num(stretch, nan=1)[ratios.rows()]
    known["drift"] = drift
    if terms is None or not (hazard > 0).any():
        return terms
    stated = terms.numbers["hazard"]
    return terms.having(hazard=np.where(hazard > 0, hazard + np.nan_to_num(stated), stated))


def _edge_above(chances: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The default probability at which a rating gives way to the next better one."""
    index = score.astype(int)
    return np.where(
        index == 1, 1, np.sqrt(chances[index] * chances[np.minimum(index + 1, len(chances) - 1)])
    )


def _ratios(chances: np.ndarray, drift: np.ndarray, volatility: np.ndarray) -> np.ndarray:
    """The ratios to the barrier at which default within a year has these probabilities."""
    if not len(chances):
        return chances
    with jax.enable_x64(True):
        found = blockwise(_ratio)(np.where(chances < 1, chances, 0.5), drift, volatility)
    return np.where(chances < 1, found, 1)


def _ratio(chance: Any, drift: Any, volatility: Any) -> Array:
    return perpetual.rating_ratios(chance, perpetual.Firm(1.0, drift, volatility, 0.0, 0.0)).value


def _at_first_horizon(
    columns: Columns,
    rated: np.ndarray,
    chances: np.ndarray,
    motion: tuple[np.ndarray, np.ndarray],
    scores: np.ndarray,
    covenants: Lists,
    thresholds: Lists,
    margins: Lists,
) -> None:
    """Put each rating where default within a year has its probability.

    A rating that is a covenant is a breach, and one
    that is a threshold belongs to the tier with the higher margin.
    """
    sound = rated & columns.sound
    current = Lists(scores, np.ones(len(rated), int))
    for name, found in (("current", current), ("covenant", covenants), ("thresholds", thresholds)):
        at = np.flatnonzero(sound[found.rows()])
        rows, score = found.rows()[at], found.values[at].astype(int)
        if name == "thresholds":  # those of a named grid lie between two scores already
            better = at + (margins.starts() - found.starts())[rows]
            dearer = margins.values[better] > margins.values[better + 1]
            score -= dearer & (score > 1) & (score == found.values[at])
        chance = chances[score] if name == "current" else _edge_above(chances, score)
        unknown = np.isin(np.arange(len(rated)), rows[np.isnan(chance)])
        named = columns.filled("grid") & (name == "thresholds")
        for column, where in ((name, ~named), ("grid", named)):
            columns.refuse(
                column, unknown & where, "{} is at or beyond an end of the table of ratings"
            )
        found.values[at] = _ratios(np.nan_to_num(chance, nan=1), *(x[rows] for x in motion))
