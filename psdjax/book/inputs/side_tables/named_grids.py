"""Read the table of `--grids`, and give its pricing grids to the loans that name them.

The table has a row for each tier, with the grid's name, the tier's bounds and its margin. Whether a
high ratio is good depends on each loan's measure. So a grid is kept as it was written, and is put
in order from best to worst only for the loans that use it.
"""

import itertools
import math
import unicodedata
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import polars as pl

from psdjax.book.inputs.side_tables import grid_bounds, ratings
from psdjax.book.inputs.side_tables.grid_bounds import TierRange
from psdjax.book.schema import fields, kinds
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.headers import Field, Schema
from psdjax.book.tables.lists import Lists
from psdjax.book.tables.problems import TapeError, as_text, warn
from psdjax.book.tables.sources import Source
from psdjax.book.tables.style import Style

SCHEMA = Schema(
    "table of grids",
    {
        "grid": Field("grid name, grid id, pricing grid, name"),
        "bound": Field("bounds, range, condition, ratio, leverage ratio, leverage, coverage ratio"),
        "margin": kinds.margin("margins, spread, applicable margin"),
    },
    core=("bound", "margin"),
)
_MOST_TIERS = fields.WIDTHS[-1] + 1
# `with_grids` moves a threshold by this share of itself, to get it clear of a borrower's ratio.
_NUDGE = 1e-14


class Named(NamedTuple):
    """A grid as it was written, with its lowest ratio or rating first."""

    name: str
    tiers: list[tuple[TierRange, float]]  # each tier's range and margin in bp; empty if faulty
    fault: str | None = None  # why the grid cannot be used, if it cannot

    def spell(self, value: float, *, upper: bool = False) -> str:
        """Return a tier's lower end, or with `upper` its upper end, as a message writes it."""
        if self.tiers[0][0].of_ratings:
            # A tier of ratings ends half a notch beyond the last rating that is in it.
            return ratings.name_of(value + (-0.5 if upper else 0.5))
        return f"{value:.2f}" if round(value, 2) == value else repr(value)


def _key(name: str) -> str:
    """Return a grid's name as it is compared: without regard to case or spacing."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def read_grids(source: Source, style: Style) -> dict[str, Named]:
    """Return the table's grids, each under the `_key` of its name.

    A fault in a grid is kept and not raised, since it invalidates only the loans that use it.
    """
    columns = Columns(source, SCHEMA, style)
    columns.require(*SCHEMA.fields)
    # A name in merged cells comes only with the first of its rows.
    names = as_text(columns["grid"]).str.strip_chars().replace("", None).forward_fill()
    if not len(names) or names[0] is None:
        raise TapeError(
            f"The {SCHEMA.title} has no {'name in its first row' if len(names) else 'rows'}."
        )
    margins = columns.numbers("margin", required=True)
    texts = as_text(columns["bound"]).fill_null("")
    meanings = {text: grid_bounds.parse(text, columns.marks.usual) for text in texts.unique()}
    # A grid with one row and no bound is a fixed margin.
    is_fixed_margin = ~names.is_duplicated().to_numpy() & ~columns.filled("bound")
    intervals = [
        TierRange() if fixed else meanings[x]
        for x, fixed in zip(texts, is_fixed_margin, strict=True)
    ]
    catch_alls = [
        None if x else grid_bounds.catch_all(text) for x, text in zip(intervals, texts, strict=True)
    ]
    unread = np.array(
        [not (x or catch_all) for x, catch_all in zip(intervals, catch_alls, strict=True)]
    )
    columns.refuse("bound", unread, '{} is not a bound such as "≥ 2.50 but < 3.00"')

    rows, faults = defaultdict(list), columns.problems.messages().to_list()
    for row, name in enumerate(names):
        rows[_key(name)].append(row)
    grids = {}
    for key, grid_rows in rows.items():
        fault = next((faults[row] for row in grid_rows if faults[row]), None)
        if len(grid_rows) > _MOST_TIERS:
            fault = f"it has {len(grid_rows):,} tiers, and the limit is {_MOST_TIERS}"
        grid = Named(
            names[grid_rows[0]],
            []
            if fault
            else sorted((x, margins[row]) for row in grid_rows if (x := intervals[row])),
        )
        if not fault:
            grid = _with_catch_all_tiers(
                grid, [(r, margins[row]) for row in grid_rows if (r := catch_alls[row])]
            )
        fault = fault or grid.fault or _fault_in(grid)
        grids[key] = Named(grid.name, [], fault) if fault else grid
    return grids


def _with_catch_all_tiers(grid: Named, catch_alls: list[tuple[str, float]]) -> Named:
    """Return the grid with a tier added for the ratios or ratings that its bounds leave out.

    `catch_alls` has the tiers that say "otherwise" or "unrated", each with its margin.
    """
    tiers = [*grid.tiers]
    if len(catch_alls) > len(margins := dict(catch_alls)):
        return grid._replace(fault="two of its tiers are for all other cases")
    if not tiers:
        is_fixed = [*margins] == [grid_bounds.OTHERWISE]
        fixed = Named(grid.name, [(TierRange(), catch_alls[0][1])])
        return fixed if is_fixed else grid._replace(fault="no tier has a bound")
    (lowest, _), (highest, margin) = tiers[0], tiers[-1]
    below = TierRange(high=lowest.low, owns_high=not lowest.owns_low)
    above = TierRange(low=highest.high, owns_low=not highest.owns_high)
    if highest.of_ratings:
        if highest.high - highest.low == 1:  # a best tier of "A" is "A or better"
            tiers[-1] = highest._replace(high=math.inf), margin
        uncovered = [below._replace(owns_high=False, of_ratings=True)] * (lowest.low > 1)
        # The unrated pay the worst margin, so theirs is that of any rating below the last tier.
        catch_all_margin = margins.get(grid_bounds.OTHERWISE, margins.get(grid_bounds.UNRATED))
    elif grid_bounds.UNRATED in margins:
        return grid._replace(fault="it has a tier for the unrated, but its bounds are ratios")
    else:
        uncovered = [below] * (lowest.low > 0) + [above] * math.isfinite(highest.high)
        catch_all_margin = margins.get(grid_bounds.OTHERWISE)
    if catch_all_margin is not None and len(uncovered) > 1:
        return grid._replace(fault='"otherwise" would cover both the lowest and the highest ratios')
    return Named(
        grid.name,
        tiers
        if catch_all_margin is None
        else sorted([*tiers, *((x, catch_all_margin) for x in uncovered)]),
    )


def _fault_in(grid: Named) -> str | None:
    """Return what is wrong if a grid's tiers have a gap, overlap or are of two kinds, or None."""
    intervals = [interval for interval, _ in grid.tiers]
    if len({interval.of_ratings for interval in intervals}) > 1:
        return "it has both ratings and ratios"
    for below, above in itertools.pairwise(intervals):
        if below.high < above.low:
            return f"no level covers {_span(grid, below.high, above.low)}"
        if below.high > above.low:
            return f"two levels cover {_span(grid, above.low, min(below.high, above.high))}"
    return None


def _span(grid: Named, low: float, high: float) -> str:
    """Return a range of ratios or ratings in words, for a message."""
    if math.isinf(low):
        return f"all up to {grid.spell(high, upper=True)}"
    if math.isinf(high):
        return f"all from {grid.spell(low)} up"
    return " to ".join(dict.fromkeys([grid.spell(low), grid.spell(high, upper=True)]))


class OrientedGrid(NamedTuple):
    """A grid that has been put in order for one measure, with its best tier first."""

    thresholds: list[float]
    margins: list[float]
    cheaper_owns: list[bool]  # for each threshold, whether the text puts it in the cheaper tier
    runs_to: float  # the ratio at which the worst tier was written to end
    fault: str | None = None


def oriented(grid: Named, *, lower_is_better: bool, rated: bool) -> OrientedGrid:
    """Return a grid in order from best to worst, for loans that have a given measure.

    The worst tier is extended to the covenant, wherever it was written to end. The best tier must
    be open-ended. A grid that does not suit the measure comes back with a fault.
    """

    def faulty(fault: str) -> OrientedGrid:
        return OrientedGrid([], [0.0], [], math.nan, fault)

    if grid.fault:
        return faulty(grid.fault)
    (lowest, _), (highest, _) = grid.tiers[0], grid.tiers[-1]
    if lowest != TierRange() and lowest.of_ratings != rated:
        return faulty(
            "its bounds are " + ("ratios" if rated else "ratings") + ", and the measure is not"
        )
    if lower_is_better and lowest.low > 0:
        return faulty(f"no level covers {_span(grid, 0, lowest.low)}")
    if not lower_is_better and highest.high < (ratings.BEST + 0.5 if rated else math.inf):
        return faulty(f"no level covers {_span(grid, highest.high, math.inf)}")

    pairs = [*itertools.pairwise(grid.tiers)]
    if pairs and pairs[0][0][0].high <= 0:
        return faulty("a tier lies wholly at or below 0, where no ratio can be")
    cheaper_owns = [
        below.owns_high != above.owns_low and below.owns_high == (below_margin < above_margin)
        for (below, below_margin), (above, above_margin) in pairs
    ]
    order = 1 if lower_is_better else -1
    return OrientedGrid(
        [below.high for (below, _), _ in pairs][::order],
        [margin for _, margin in grid.tiers][::order],
        cheaper_owns[::order],
        highest.high if lower_is_better else lowest.low,
    )


def with_grids(
    columns: Columns,
    grids: dict[str, Named],
    measures: tuple[np.ndarray, np.ndarray],
    ratios: tuple[np.ndarray, Lists],
    own_grids: tuple[Lists, Lists],
) -> tuple[Lists, Lists]:
    """Return the thresholds and margins of every row, with those of the named grids put in.

    Args:
        columns: The tape.
        grids: The result of `read_grids`.
        measures: The rows in which a lower ratio is better, and those that are measured by ratings.
        ratios: Each row's current ratio, and its covenants.
        own_grids: The thresholds and margins in the tape's own cells, which a row keeps if it names
            no grid.
    """
    (lower_is_better, rated), (current, covenants) = measures, ratios
    rows = np.flatnonzero(columns.filled("grid"))
    uses = pl.DataFrame(
        {
            "name": as_text(columns["grid"])[rows],
            "inverted": lower_is_better[rows],
            "rated": rated[rows],
        }
    )
    distinct_uses = uses.unique(maintain_order=True).with_row_index()
    picks = uses.join(distinct_uses, uses.columns, "left", maintain_order="left")[
        "index"
    ].to_numpy()
    absent = Named("", [], f"the {SCHEMA.title} does not have it")
    oriented_grids = [
        oriented(grids.get(_key(name), absent), lower_is_better=lower, rated=by_rating)
        for _, name, lower, by_rating in distinct_uses.rows()
    ]
    faults = pl.repeat(None, len(current), dtype=pl.String, eager=True)
    faults = faults.scatter(
        rows, pl.Series([x.fault for x in oriented_grids], dtype=pl.String)[picks]
    )
    columns.refuse("grid", faults.is_not_null().to_numpy(), "{} cannot be used: {}", faults)
    _warn_of_doubts(
        distinct_uses["name"],
        oriented_grids,
        picks,
        (lower_is_better[rows], rated[rows]),
        covenants.padded(rows, covenants.lengths.max(initial=1)),
    )

    thresholds = own_grids[0].replaced(
        rows, Lists.of([x.thresholds for x in oriented_grids]), picks
    )
    margins = own_grids[1].replaced(rows, Lists.of([x.margins for x in oriented_grids]), picks)
    flags = own_grids[0]._replace(values=np.zeros(len(own_grids[0].values)))
    cheaper = flags.replaced(
        rows, Lists.of([[*map(float, x.cheaper_owns)] for x in oriented_grids]), picks
    )

    # In the model a borrower exactly on a threshold pays the higher margin. Where the grid's text
    # gives it the lower, that threshold is moved very slightly, so that the borrower is inside the
    # cheaper tier.
    of_row = thresholds.rows()
    ties = np.flatnonzero((cheaper.values > 0) & (thresholds.values == current[of_row]))
    better_tiers = ties + (margins.starts() - thresholds.starts())[of_row[ties]]
    upwards = (margins.values[better_tiers] < margins.values[better_tiers + 1]) == lower_is_better[
        of_row[ties]
    ]
    thresholds.values[ties] *= np.where(upwards, 1 + _NUDGE, 1 - _NUDGE)
    return thresholds, margins


def _warn_of_doubts(
    names: pl.Series,
    oriented_grids: list[OrientedGrid],
    picks: np.ndarray,
    measures: tuple[np.ndarray, np.ndarray],
    covenants: np.ndarray,
) -> None:
    """Warn of a grid that ends before a loan's covenant, or whose margins fall as credit worsens.

    `picks` has, for each loan that names a grid, the index of that grid in `oriented_grids`.
    """
    lower_is_better, rated = measures
    ends = np.array([x.runs_to for x in oriented_grids])[picks, None]
    short_grids = np.unique(
        picks[np.where(lower_is_better[:, None], covenants > ends, covenants < ends).any(1)]
    )
    if len(short_grids):
        name, end = names[int(short_grids[0])], oriented_grids[short_grids[0]].runs_to
        others = f" So do {len(short_grids) - 1:,} other grids." * (len(short_grids) > 1)
        place = ratings.name_of(end + 0.5) if rated[picks == short_grids[0]][0] else f"{end:g}"
        warn(
            f"Grid {name!r:.60} stops at {place}, short of a covenant. Its last tier is "
            f"carried on.{others}"
        )
    for name, grid in zip(names, oriented_grids, strict=True):
        if len(grid.margins) > 1 and (np.diff(grid.margins) < 0).all():
            warn(
                f"Grid {name!r:.60} gets cheaper as the borrower gets worse. Check its "
                "loans' measure."
            )
            break
