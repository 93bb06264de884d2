"""Ratings as ratios of assets to the default barrier (Manso, Strulovici and Tchistyi 2010)."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from psdjax import perpetual
from psdjax.book.inputs import rating_laws
from psdjax.book.inputs.loans import Loans
from psdjax.book.inputs.side_tables.default_rates import DefaultRates, illustrative
from psdjax.book.inputs.side_tables.ratings import name_of
from psdjax.book.schema.credit_fields import OF_CREDIT
from psdjax.book.schema.fields import OF_RATINGS
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.lists import Lists
from psdjax.book.tables.problems import warn
from psdjax.numerics import blockwise

_CLOSE = 0.2  # of a fitted chance to the table's


def as_ratios(columns: Columns, loans: Loans, table: DefaultRates | None) -> Loans:
    """Put ratios in place of the scores of the valid rated rows. Without a table, use our own."""
    rated = loans.rated
    for name in OF_RATINGS:
        cause = "{} applies only where measure is rating"
        columns.refuse(name, columns.filled(name) & ~rated, cause)
    loans = loans.with_(has_real_world=table is not None and len(table.horizons) > 1)
    if not rated.any():
        return loans

    table, scores = table or illustrative(), loans.current
    is_fitted, motion = len(table.horizons) > 1, (loans.drift, loans.volatility)
    if is_fitted:  # the fit stretches these ratios, so any one law will do to space them
        motion = np.full(len(rated), 0.02), np.full(len(rated), 0.2)
    loans = _at_first_horizon(columns, loans, table.chances[0], motion)
    if is_fitted:
        rows = np.flatnonzero(rated & columns.sound & (scores > 1))
        loans = _with_fitted_laws(loans, table, rows, scores)

    # Default lies at a ratio of 1. In a row with one horizon and none of the credit model's own
    # terms it is a covenant like any other, which a waiver excuses.
    is_waived = loans.terms["waiver_probability"] > 0
    has_credit_terms = np.any([columns.filled(name) for name in OF_CREDIT], 0)
    defaults = rated & (is_fitted | has_credit_terms | ~is_waived)
    return loans.with_(
        default_level=np.where(defaults, 1.0, loans.default_level),
        lite=np.where(rated, defaults & ~columns.filled("covenant"), loans.lite),
    )


def _with_fitted_laws(
    loans: Loans, table: DefaultRates, rows: np.ndarray, scores: np.ndarray
) -> Loans:
    """The pricing measure has the real world's law, with the risk premium taken off its drift."""
    kinds = np.stack([scores, np.nan_to_num(loans.tests_per_year)], 1)[rows].astype(int)
    volatility, years, drift = loans.volatility, np.maximum(loans.maturity, 0), loans.drift.copy()
    hazard, real_world, risk_premium = np.full((3, len(scores)), np.nan)
    stretch = np.ones(len(scores))
    for score, frequency in np.unique(kinds, axis=0):
        alike, wanted = rows[(kinds == (score, frequency)).all(1)], table.chances[:, score]
        law = rating_laws.fitted(tuple(table.horizons), tuple(wanted), frequency)
        stretch[alike] = law.distance * volatility[alike] / np.log(loans.current[alike])
        growth = law.trend * volatility[alike] + volatility[alike] ** 2 / 2
        drift[alike], hazard[alike] = growth - table.risk_premiums[score], law.hazard
        risk_premium[alike] = table.risk_premiums[score]
        real_world[alike] = law.default_probability(years[alike], frequency)
        fitted = law.default_probability(table.horizons, frequency)
        if abs(fitted / wanted - 1)[worst := abs(fitted / wanted - 1).argmax()] > _CLOSE:
            warn(
                f"No law fits every horizon of the rating {name_of(score)}: by "
                f"{table.horizons[worst]:g} years it gives {fitted[worst]:.3%}, against "
                f"{wanted[worst]:.3%} in the table."
            )
    stretch = np.nan_to_num(stretch, nan=1)
    covenants, thresholds = (
        x._replace(values=x.values ** stretch[x.rows()])
        for x in (loans.covenants, loans.thresholds)
    )
    loans = loans.with_(
        current=loans.current**stretch,
        covenants=covenants,
        thresholds=thresholds,
        drift=drift,
        risk_premium=risk_premium,
        real_world_default_probability=real_world,
    )
    if not (hazard > 0).any():
        return loans
    stated = loans.terms["hazard"]
    return loans.having(hazard=np.where(hazard > 0, hazard + np.nan_to_num(stated), stated))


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
    columns: Columns, loans: Loans, chances: np.ndarray, motion: tuple[np.ndarray, np.ndarray]
) -> Loans:
    """Put each rating where default within a year has its probability.

    A rating that is a covenant is a breach, and one that is a threshold belongs to the tier with
    the higher margin.
    """
    rated, margins = loans.rated, loans.margins
    sound = rated & columns.sound
    current, covenants, thresholds = (
        x._replace(values=x.values.copy())
        for x in (Lists(loans.current, np.ones(len(rated), int)), loans.covenants, loans.thresholds)
    )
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
    return loans.with_(current=current.values, covenants=covenants, thresholds=thresholds)
