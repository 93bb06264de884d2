"""The two kinds of sheet that a workbook may be given. This module spares importing openpyxl."""

from collections.abc import Mapping
from typing import NamedTuple

import polars as pl


class Handout(NamedTuple):
    """A table that is for people to read and to print, and not for programs."""

    table: pl.DataFrame
    title: str  # at the head of each printed page
    formats: Mapping[str, str]  # the number formats of its columns
    ends_with_total: bool = False


Sheet = pl.DataFrame | Handout
