"""The explanatory variables of a regression, from a table's columns."""

import importlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from psdjax.book.tables.columns import Columns
from psdjax.book.tables.problems import TapeError, as_text, warn

_MOST_DUMMIES = 500


def statsmodels(module: str) -> Any:
    try:
        return importlib.import_module(f"statsmodels.{module}")
    except ImportError:
        raise TapeError('This needs statsmodels. In a clone: pip install ".[study]"') from None


def regressors(
    columns: Columns, controls: Sequence[str], factors: Sequence[str]
) -> dict[str, np.ndarray]:
    """Each control, and a dummy for each value of each factor but its first. NaN is missing."""
    if isinstance(controls, str) or isinstance(factors, str):
        raise TypeError("controls and factors must be lists of columns.")
    found = {column.name: columns.any_numbers(column) for column in map(columns.other, controls)}
    for column in map(columns.other, factors):
        labels = as_text(column).str.strip_chars().replace("", None)
        values = labels.drop_nulls().unique().sort()
        if len(values) > _MOST_DUMMIES:
            raise TapeError(
                f"Column {column.name!r} has {len(values):,} values, and a factor may have "
                f"{_MOST_DUMMIES}."
            )
        found |= {f"{column.name}={x}": (labels == x).cast(float).to_numpy() for x in values[1:]}
    return found


def complete(terms: Mapping[str, np.ndarray], among: np.ndarray) -> np.ndarray:
    """Those of these rows that have a number for every term."""
    rows = among.copy()
    for name, values in terms.items():
        if (lacking := rows & ~np.isfinite(values)).any():
            place = f"{lacking.sum():,} rows, from row {lacking.argmax() + 1}"
            warn(f"The regression leaves out {place}, where {name} is missing or is not a number.")
            rows &= ~lacking
    return rows


def independent(terms: Mapping[str, np.ndarray], rows: np.ndarray) -> dict[str, np.ndarray]:
    """In these rows, the terms that a constant and those before them do not already give."""
    basis, kept = np.full((rows.sum(), 1), max(rows.sum(), 1) ** -0.5), {}
    for name, values in terms.items():
        rest = values[rows] - basis @ (basis.T @ values[rows])
        if (size := np.linalg.norm(rest)) > 1e-8 * np.linalg.norm(values[rows]):
            basis, kept[name] = np.column_stack([basis, rest / size]), values[rows]
    return kept
