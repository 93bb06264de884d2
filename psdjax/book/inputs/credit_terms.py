"""How a row's borrower moves and fails, and the terms that make sense only beside another."""

import numpy as np

from psdjax.book.schema import fields
from psdjax.book.schema.kinds import RATIOS
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.lists import Lists
from psdjax.loans.borrowers.jumping import ROOMS, TOO_CALM, room_needed

DIFFUSES, REVERTS, JUMPS = range(3)
JUMP_COLUMNS = ("jump_rate", "jump_size", "jump_volatility")
LAW_OF = dict.fromkeys(("reversion", "target"), REVERTS) | dict.fromkeys(JUMP_COLUMNS, JUMPS)
OF_A_BREACH = ("waiver_probability", "breach_recovery", "waiver_fee_bp", "breach_margin_bp")

_NEEDS = {
    "refinancing_cost": "call_price",
    "rate_volatility_bp": "floor",
    "reversion": "target",
    "target": "reversion",
    "jump_size": "jump_rate",
    "jump_volatility": "jump_rate",
}


def with_default_levels(
    columns: Columns, covenants: Lists, measure: np.ndarray
) -> tuple[Lists, dict[str, np.ndarray]]:
    """The first barriers that each loan meets; with its `default_level`, and whether it is `lite`.

    Where there is no covenant, that barrier is the default level, or else the worst ratio of all.
    """
    given, rated = columns.filled("default_level"), measure == fields.RATING
    columns.refuse("default_level", given & rated, "{} does not apply where measure is rating")
    levels = columns.numbers("default_level", others=rated)
    own, is_lower = levels[covenants.rows()], measure == fields.LOWER
    beyond = np.where(is_lower[covenants.rows()], covenants.values > own, covenants.values < own)
    columns.refuse("default_level", covenants.any(beyond), "{} is reached before the covenant")
    lite = ~columns.filled("covenant") & ~rated
    barriers = np.where(np.isnan(levels), np.where(is_lower, RATIOS[1], RATIOS[0]), levels)
    rows = np.flatnonzero(lite)
    found = covenants.replaced(rows, Lists.singles(barriers), rows)
    return found, {"default_level": levels, "lite": lite}


def check_together(
    columns: Columns, numbers: dict[str, np.ndarray], scheduled: np.ndarray, rated: np.ndarray
) -> None:
    def has(name: str) -> np.ndarray:
        return scheduled & (np.nan_to_num(numbers[name]) != 0)

    for name, other in _NEEDS.items():
        cause = f"{{}} applies only to a loan with a {other}"
        columns.refuse(name, has(name) & ~columns.filled(other), cause)
    for name in OF_A_BREACH:
        # A rating's default stands in for its covenant, and may be waived as one.
        stray = has(name) & ~columns.filled("covenant") & ~(rated & (name == OF_A_BREACH[0]))
        columns.refuse(name, stray, "{} applies only to a loan with a covenant")
    for name in OF_A_BREACH[2:]:
        columns.remark(
            name,
            has(name) & ~columns.filled("waiver_probability") & columns.sound,
            "{} is never paid, as there is no waiver_probability",
            warning=f"The {name} of {{count}} of the loans needs a waiver_probability.",
        )
    is_fixed = columns.meanings("rate_type", fields.RATE_TYPES) == 0
    cause = "{} applies only to a floating rate"
    columns.refuse("rate_volatility_bp", has("rate_volatility_bp") & is_fixed, cause)
    sizeless = has("jump_rate") & ~columns.filled("jump_size") & ~columns.filled("jump_volatility")
    columns.refuse("jump_rate", sizeless, "{} needs a jump_size")
    cause = "{} cannot be used with reversion: a ratio may jump or revert, and not both"
    columns.refuse("jump_rate", has("jump_rate") & has("reversion"), cause)
    for name in ("reversion", "jump_rate"):
        columns.refuse(name, has(name) & rated, "{} does not apply where measure is rating")


def read_laws(
    columns: Columns, numbers: dict[str, np.ndarray], volatility: np.ndarray, rated: np.ndarray
) -> np.ndarray:
    """For each row: `DIFFUSES`, `REVERTS` or `JUMPS`. A rate of 0 keeps its law, for its greek."""
    reverts = ~np.isnan(numbers["reversion"] + numbers["target"]) & ~(numbers["jump_rate"] > 0)
    has_size = ~np.isnan(numbers["jump_size"]) | ~np.isnan(numbers["jump_volatility"])
    jumps = ~np.isnan(numbers["jump_rate"]) & has_size & ~reverts & ~rated & columns.sound
    too_calm = jumps.copy()
    law = volatility[jumps], *(np.nan_to_num(numbers[name][jumps]) for name in JUMP_COLUMNS)
    too_calm[jumps] = room_needed(law) > ROOMS[-1]
    columns.refuse("volatility", too_calm, "{} " + TOO_CALM)
    return np.select([reverts & ~rated, jumps], [REVERTS, JUMPS], DIFFUSES)
