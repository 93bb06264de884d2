"""Named grids, a row for each tier, and the loans that use them."""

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
_HAIR = 1e-14


class Named(NamedTuple):
    """A grid as it was written, lowest ratio first. A faulty one has no tiers."""

    name: str
    tiers: list[tuple[TierRange, float]]
    fault: str | None = None

    def spell(self, value: float, *, upper: bool = False) -> str:
        if self.tiers[0][0].of_ratings:
            return ratings.name_of(value + (-0.5 if upper else 0.5))
        return f"{value:.2f}" if round(value, 2) == value else repr(value)


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def read_grids(source: Source, style: Style) -> dict[str, Named]:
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
    alone = ~names.is_duplicated().to_numpy() & ~columns.filled("bound")  # a fixed margin
    intervals = [
        TierRange() if fixed else meanings[x] for x, fixed in zip(texts, alone, strict=True)
    ]
    rests = [
        None if x else grid_bounds.catch_all(text) for x, text in zip(intervals, texts, strict=True)
    ]
    unread = np.array([not (x or rest) for x, rest in zip(intervals, rests, strict=True)])
    columns.refuse("bound", unread, '{} is not a bound such as "≥ 2.50 but < 3.00"')

    rows, faults = defaultdict(list), columns.problems.messages().to_list()
    for row, name in enumerate(names):
        rows[_key(name)].append(row)
    found = {}
    for key, own in rows.items():
        fault = next((faults[row] for row in own if faults[row]), None)
        if len(own) > _MOST_TIERS:
            fault = f"it has {len(own):,} tiers, and the limit is {_MOST_TIERS}"
        grid = Named(
            names[own[0]],
            [] if fault else sorted((x, margins[row]) for row in own if (x := intervals[row])),
        )
        if not fault:
            grid = _completed(grid, [(r, margins[row]) for row in own if (r := rests[row])])
        fault = fault or grid.fault or _fault_in(grid)
        found[key] = Named(grid.name, [], fault) if fault else grid
    return found


def _completed(grid: Named, rests: list[tuple[str, float]]) -> Named:
    """With its open ends filled. `rests` has the tiers that say "otherwise" or "unrated"."""
    tiers = [*grid.tiers]
    if len(rests) > len(margins := dict(rests)):
        return grid._replace(fault="two of its tiers are for all other cases")
    if not tiers:
        is_fixed = [*margins] == [grid_bounds.OTHERWISE]
        fixed = Named(grid.name, [(TierRange(), rests[0][1])])
        return fixed if is_fixed else grid._replace(fault="no tier has a bound")
    (lowest, _), (highest, margin) = tiers[0], tiers[-1]
    below = TierRange(high=lowest.low, owns_high=not lowest.owns_low)
    above = TierRange(low=highest.high, owns_low=not highest.owns_high)
    if highest.of_ratings:
        if highest.high - highest.low == 1:  # a best tier of "A" is "A or better"
            tiers[-1] = highest._replace(high=math.inf), margin
        ends = [below._replace(owns_high=False, of_ratings=True)] * (lowest.low > 1)
        # The unrated pay the worst margin, so theirs is that of any rating below the last tier.
        rest = margins.get(grid_bounds.OTHERWISE, margins.get(grid_bounds.UNRATED))
    elif grid_bounds.UNRATED in margins:
        return grid._replace(fault="it has a tier for the unrated, but its bounds are ratios")
    else:
        ends = [below] * (lowest.low > 0) + [above] * math.isfinite(highest.high)
        rest = margins.get(grid_bounds.OTHERWISE)
    if rest is not None and len(ends) > 1:
        return grid._replace(fault='"otherwise" would cover both the lowest and the highest ratios')
    return Named(grid.name, tiers if rest is None else sorted([*tiers, *((x, rest) for x in ends)]))


def _fault_in(grid: Named) -> str | None:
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
    if math.isinf(low):
        return f"all up to {grid.spell(high, upper=True)}"
    if math.isinf(high):
        return f"all from {grid.spell(low)} up"
    return " to ".join(dict.fromkeys([grid.spell(low), grid.spell(high, upper=True)]))


class Facing(NamedTuple):
    """A grid for one measure, best tier first."""

    thresholds: list[float]
    margins: list[float]
    cheaper_owns: list[bool]
    runs_to: float  # where its worst tier was written to end
    fault: str | None = None


def facing(grid: Named, *, lower_is_better: bool, rated: bool) -> Facing:
    """The worst tier runs on to the covenant. The best must have no end."""

    def faulty(fault: str) -> Facing:
        return Facing([], [0.0], [], math.nan, fault)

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
        below.owns_high != above.owns_low and below.owns_high == (own < other)
        for (below, own), (above, other) in pairs
    ]
    order = 1 if lower_is_better else -1
    return Facing(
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
    own: tuple[Lists, Lists],
) -> tuple[Lists, Lists]:
    """The thresholds and margins of every row, given those of the rows that name no grid.

    `measures` has where lower is better and where ratings are used, and `ratios` the current ones
    and the covenants.
    """
    (inverted, rated), (current, covenants) = measures, ratios
    rows = np.flatnonzero(columns.filled("grid"))
    uses = pl.DataFrame(
        {"name": as_text(columns["grid"])[rows], "inverted": inverted[rows], "rated": rated[rows]}
    )
    kinds = uses.unique(maintain_order=True).with_row_index()
    picks = uses.join(kinds, uses.columns, "left", maintain_order="left")["index"].to_numpy()
    absent = Named("", [], f"the {SCHEMA.title} does not have it")
    faced = [
        facing(grids.get(_key(name), absent), lower_is_better=lower, rated=by_rating)
        for _, name, lower, by_rating in kinds.rows()
    ]
    faults = pl.repeat(None, len(current), dtype=pl.String, eager=True)
    faults = faults.scatter(rows, pl.Series([x.fault for x in faced], dtype=pl.String)[picks])
    columns.refuse("grid", faults.is_not_null().to_numpy(), "{} cannot be used: {}", faults)
    _warn_of_doubts(
        kinds["name"],
        faced,
        picks,
        (inverted[rows], rated[rows]),
        covenants.padded(rows, covenants.lengths.max(initial=1)),
    )

    thresholds = own[0].replaced(rows, Lists.of([x.thresholds for x in faced]), picks)
    margins = own[1].replaced(rows, Lists.of([x.margins for x in faced]), picks)
    flags = own[0]._replace(values=np.zeros(len(own[0].values)))
    cheaper = flags.replaced(rows, Lists.of([[*map(float, x.cheaper_owns)] for x in faced]), picks)

    # In the model a borrower exactly on a threshold pays the higher margin. Where the grid's text
    # gives it the lower, that threshold is moved by a hair, so that it lies clear of the borrower.
    of_row = thresholds.rows()
    at = np.flatnonzero((cheaper.values > 0) & (thresholds.values == current[of_row]))
    better = at + (margins.starts() - thresholds.starts())[of_row[at]]
    upwards = (margins.values[better] < margins.values[better + 1]) == inverted[of_row[at]]
    thresholds.values[at] *= np.where(upwards, 1 + _HAIR, 1 - _HAIR)
    return thresholds, margins


def _warn_of_doubts(
    names: pl.Series,
    faced: list[Facing],
    picks: np.ndarray,
    measures: tuple[np.ndarray, np.ndarray],
    covenants: np.ndarray,
) -> None:
    inverted, rated = measures
    ends = np.array([x.runs_to for x in faced])[picks, None]
    short = np.unique(picks[np.where(inverted[:, None], covenants > ends, covenants < ends).any(1)])
    if len(short):
        name, end = names[int(short[0])], faced[short[0]].runs_to
        others = f" So do {len(short) - 1:,} other grids." * (len(short) > 1)
        place = ratings.name_of(end + 0.5) if rated[picks == short[0]][0] else f"{end:g}"
        warn(
            f"Grid {name!r:.60} stops at {place}, short of a covenant. Its last tier is "
            f"carried on.{others}"
        )
    for name, grid in zip(names, faced, strict=True):
        if len(grid.margins) > 1 and (np.diff(grid.margins) < 0).all():
            warn(
                f"Grid {name!r:.60} gets cheaper as the borrower gets worse. Check its "
                "loans' measure."
            )
            break
