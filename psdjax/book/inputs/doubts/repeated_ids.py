"""Warn when a loan's id stands on more than one row."""

from collections.abc import Callable

import numpy as np
import polars as pl

from psdjax.book.tables.problems import as_text, warn


def warn_of_repeated_ids(ids: pl.LazyFrame) -> None:
    """Warn of repeats in `ids`, which is a table with one column."""
    given, hashed = ids.drop_nulls(), pl.first().hash()

    def first_with(hashes: pl.Series) -> pl.Series:
        found = given.filter(hashed.is_in(hashes.implode())).head(1)
        return found.collect(engine="streaming").to_series()

    warn_of_repeated_hashes(
        given.select(hashed).collect(engine="streaming").to_series(), first_with
    )


def warn_of_repeated_hashes(
    of_ids: pl.Series, first_with: Callable[[pl.Series], pl.Series]
) -> None:
    """Hashes are quicker than text, and take eight bytes a loan. The function finds an id again."""
    hashes = np.sort(of_ids.to_numpy())
    if len(twice := hashes[1:][hashes[1:] == hashes[:-1]]):
        among = pl.Series(twice).unique()
        others = f", and so are {len(among) - 1:,} others" * (len(among) > 1)
        name = as_text(first_with(among))[0]
        warn(f"The loan id {name!r:.60} is repeated{others}. Every row is priced.")
