"""The two kinds of sheet that can be written to a workbook: a plain table and a `Handout`.

They are declared here so that their users need not import openpyxl, which is slow to load.
"""

from collections.abc import Mapping
from typing import NamedTuple

import polars as pl


class Handout(NamedTuple):
    """A table that is for people to read and to print, and not for programs."""

    table: pl.DataFrame
    title: str  # This is printed at the head of each page.
    formats: Mapping[str, str]  # The number format of each column that has one, by its name.
    ends_with_total: bool = False


Sheet = pl.DataFrame | Handout
