"""Read each loan's pricing grid from its own cells, from a step-up clause, or from a named grid."""

import contextlib

import numpy as np

from psdjax.book.inputs.basic_terms.ratios import lists_of_ratios
from psdjax.book.inputs.loans import Loans
from psdjax.book.inputs.side_tables import named_grids as named
from psdjax.book.inputs.side_tables import ratings
from psdjax.book.inputs.side_tables.setting import Setting
from psdjax.book.schema import fields
from psdjax.book.schema.fields import LOWER, RATING
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.lists import Lists
from psdjax.book.tables.problems import TapeError
from psdjax.book.tables.sources import File, Source


def read_grids(columns: Columns, loans: Loans, by_name: dict[str, named.Named]) -> Loans:
    """Add each loan's thresholds and margins. `by_name` has the grids that rows may name."""
    grids = _own_grids(columns, loans.measure)
    if by_name and columns.filled("grid").any():
        measures, ratios = (loans.inverted, loans.rated), (loans.current, loans.covenants)
        grids = named.with_grids(columns, by_name, measures, ratios, grids)
    return loans.with_(thresholds=grids[0], margins=grids[1])


def _own_grids(columns: Columns, measure: np.ndarray) -> tuple[Lists, Lists]:
    """Check and return the thresholds and the margins that the rows themselves give."""
    rated, most_thresholds, names_a_grid = (
        measure == RATING,
        fields.WIDTHS[-1],
        columns.filled("grid"),
    )
    thresholds, bad_thresholds = lists_of_ratios(columns, "thresholds", rated, most_thresholds)
    margins, bad_margins = columns.lists("margins_bp", longest=most_thresholds + 1)
    has_step_up = rated & (columns.filled("step_up_bp") | columns.filled("step_up_cap_bp"))
    has_two_grids = names_a_grid & ((thresholds.lengths > 0) | (margins.lengths > 0))
    columns.refuse(
        "grid",
        has_two_grids,
        "{} is named, but the row has its own thresholds or margins. Keep one",
    )

    # The best tier comes first, so thresholds must rise where a lower ratio is better, and must
    # fall for any other measure.
    after, before = thresholds.values[1:], thresholds.values[:-1]
    for rising, is_out_of_order in ((True, np.less_equal), (False, np.greater_equal)):
        if (rows := measure == LOWER if rising else measure > LOWER).any():
            cause = (
                f"{{}} is out of order: best tier first, they must {'rise' if rising else 'fall'}"
            )
            columns.refuse(
                "thresholds",
                rows & thresholds.any_pair(is_out_of_order(after, before)),
                cause + " for this measure",
            )
    columns.refuse(
        "margins_bp",
        (margins.lengths != thresholds.lengths + 1)
        & ~(bad_thresholds | bad_margins | names_a_grid | has_step_up),
        "{} has {} margins, but needs {}: one more than there are thresholds",
        margins.lengths,
        thresholds.lengths + 1,
    )
    if has_step_up.any():
        return ratings.with_step_ups(columns, rated, thresholds, margins)
    return thresholds, margins


def named_grids(columns: Columns, tape: Source, setting: Setting) -> dict[str, named.Named]:
    """Return the grids that rows may name. A workbook's own sheet of them needs no option."""
    if setting.grids is not None:
        return setting.grids
    if columns.filled("grid").any() and isinstance(tape, File) and tape.is_workbook:
        with contextlib.suppress(TapeError):
            return named.read_grids(File(tape.path), setting.others[named.SCHEMA.title])
    columns.refuse("grid", columns.filled("grid"), "{} names a grid, which needs --grids")
    return {}
