"""Warn when a loan's id stands on more than one row."""

from collections.abc import Callable

import numpy as np
import polars as pl

from psdjax.book.tables.problems import as_text, warn


def warn_of_repeated_ids(ids: pl.LazyFrame) -> None:
    """Warn of repeats in `ids`, which is a table with one column."""
    given, hashed = ids.drop_nulls(), pl.first().hash()

    def first_with(hashes: pl.Series) -> pl.Series:
        """Return the first id that has one of these hashes."""
        first_row = given.filter(hashed.is_in(hashes.implode())).head(1)
        return first_row.collect(engine="streaming").to_series()

    warn_of_repeated_hashes(
        given.select(hashed).collect(engine="streaming").to_series(), first_with
    )


def warn_of_repeated_hashes(
    of_ids: pl.Series, first_with: Callable[[pl.Series], pl.Series]
) -> None:
    """Warn if any of the ids' hashes, `of_ids`, is repeated.

    Hashes are quicker to compare than text, and take only eight bytes a loan. `first_with` takes
    some hashes and returns the first id that has one of them, for the message.
    """
    hashes = np.sort(of_ids.to_numpy())
    if len(repeats := hashes[1:][hashes[1:] == hashes[:-1]]):
        repeated_hashes = pl.Series(repeats).unique()
        others = f", and so are {len(repeated_hashes) - 1:,} others" * (len(repeated_hashes) > 1)
        name = as_text(first_with(repeated_hashes))[0]
        warn(f"The loan id {name!r:.60} is repeated{others}. Every row is priced.")
