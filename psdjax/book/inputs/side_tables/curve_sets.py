"""Hold the curves of one run: a plain one, and any that are named for a currency or an index.

The plain curve is the one given with no name. A curve's "place" is its index in `Curves.each`.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from psdjax.book.inputs.side_tables.curves import Pillars, read_curve
from psdjax.book.schema.outputs import PILLAR_PREFIXES
from psdjax.book.tables.named_options import UNNAMED, by_name
from psdjax.book.tables.problems import TapeError, about
from psdjax.book.tables.style import Style
from psdjax.loans import Curve

NO_CURVE = -1
"""The place of the curve of a loan that none serves. Such a loan is discounted at its `rate`."""

MOST_CURVES = 50


class Curves(NamedTuple):
    """The curves of a run. `Loans.which_curve` has the index of each loan's curve among them."""

    each: tuple[Pillars, ...]
    names: tuple[str, ...]  # each curve's currency or index, in capitals; `UNNAMED` if it is plain

    @property
    def plain(self) -> Pillars | None:
        """The curve that serves the loans that have none of their own."""
        return self.each[self.names.index(UNNAMED)] if UNNAMED in self.names else None

    def followed_by(self, others: "Curves") -> "Curves":
        """Return these curves and then the others, whose indices therefore move up."""
        return Curves(self.each + others.each, self.names + others.names)

    def for_loans(self, places: np.ndarray, spread: np.ndarray | None) -> Curve:
        """Return the model's curve, with a row for each of `places` if there are several curves.

        A zero rate is flat beyond the last tenor. So a curve that has fewer tenors than another is
        padded with later ones at its last rate, which changes no discount factor.
        """
        if len(self.each) == 1:
            (only,) = self.each
            return Curve(only.tenors, only.zero_rates, only.index_rates, spread=spread)
        width = max(len(x.tenors) for x in self.each)

        def padded(rows: list[Any]) -> np.ndarray:
            return np.stack([np.pad(x, (0, width - len(x)), "edge") for x in rows])[places]

        counts = np.array([len(x.tenors) for x in self.each])[places, None]
        tenors = padded([x.tenors for x in self.each]) + np.maximum(
            np.arange(1, width + 1) - counts, 0
        )
        index_rates = None
        if any(x.index_rates is not None for x in self.each):
            index_rates = padded(
                [x.zero_rates if x.index_rates is None else x.index_rates for x in self.each]
            )
        return Curve(tenors, padded([x.zero_rates for x in self.each]), index_rates, spread=spread)

    def greek_columns(self) -> list[str]:
        """Return the names of the greeks in each curve's rates, such as `d_zero_rate_EUR_5Y`."""
        return [name for place in range(len(self.each)) for name in self._greek_columns_of(place)]

    def _greek_columns_of(self, place: int) -> list[str]:
        curve, name = self.each[place], self.names[place]
        rates = curve.zero_rates, curve.index_rates, curve.in_quotes
        prefixes = [
            x for x, values in zip(PILLAR_PREFIXES, rates, strict=True) if values is not None
        ]
        infix = name.replace(" ", "_") + "_" * bool(name)
        return [prefix + infix + label for prefix in prefixes for label in curve.labels]

    def greeks(
        self,
        places: np.ndarray,
        in_zero_rates: np.ndarray,
        in_index_rates: np.ndarray | None = None,
    ) -> dict[str, np.ndarray]:
        """Return the column `rho` and those of `greek_columns`, by name.

        `places` has each loan's curve. `in_zero_rates` and `in_index_rates` are the derivatives of
        each price in the rates of the curve that `for_loans` gave, with a row for each loan. A
        loan's greeks in any curve but its own are 0.
        """
        columns = {"rho": np.zeros(len(places))}
        for place, curve in enumerate(self.each):
            slopes = [in_zero_rates] if in_index_rates is None else [in_zero_rates, in_index_rates]
            # This curve's zero rates gave the forwards too, so both derivatives belong to them.
            if curve.index_rates is None:
                slopes = [np.sum(slopes, 0)]
            # The padding repeats the last rate, so its derivatives belong to that rate.
            slopes = [np.add.reduceat(x, np.arange(len(curve.tenors)), 1) for x in slopes]
            columns["rho"][places == place] = slopes[0][places == place].sum(1)
            # The chain rule gives the derivatives in the par rates, if the curve was quoted so.
            slopes += [] if curve.in_quotes is None else [slopes[0] @ curve.in_quotes]
            on_this_curve = np.where(places == place, np.hstack(slopes).T, 0)
            columns |= zip(self._greek_columns_of(place), on_this_curve, strict=True)
        return columns


def by_capital_name(option: Any, flag: str) -> dict[str, Any]:
    """Return an option's entries by their currencies or indices, which may be in any case."""
    entries = by_name(option, flag)
    in_capitals = {name.upper(): value for name, value in entries.items()}
    if len(in_capitals) < len(entries):
        raise TapeError(f"{flag} gives one name twice, in capitals and not. Keep one.")
    return in_capitals


def read_curves(
    sources: Mapping[str, Any],
    style: Style,
    curve_kind: Any,
    today: np.datetime64 | None,
    *,
    keeps_history: bool,
) -> Curves | None:
    """Read the curves of `--curve`, given by name, or return None if there are none.

    A `curve_kind` that has no name serves every curve that has no kind of its own. With
    `keeps_history`, a table that has a row for each day keeps all its days.
    """
    kinds = by_capital_name(curve_kind, "--curve-kind")
    if kinds and not sources:
        raise TapeError("--curve-kind applies only with --curve.")
    for name in sorted(kinds.keys() - sources.keys() - {UNNAMED}):
        raise TapeError(f"--curve-kind names {name}, but there is no --curve {name}=TABLE.")
    if len(sources) > MOST_CURVES:
        raise TapeError(f"There are {len(sources):,} curves; the limit is {MOST_CURVES}.")
    if len(sources) > 1:  # a header that --map names need be in only one of them
        style = style._replace(optional=frozenset(style.renames))
    names, curves = sorted(sources), []
    for name in names:
        kind = kinds.get(name, None if _is_built(sources[name], sources) else kinds.get(UNNAMED))
        with about(name and f"For {name}"):
            curves.append(
                read_curve(sources[name], style, kind, today, name, keeps_history=keeps_history)
            )
    return Curves(tuple(curves), tuple(names)) if curves else None


def _is_built(source: Any, sources: Mapping[str, Any]) -> bool:
    """Return whether `source` is a ready-made `Curve`, and some other source is a table.

    A `curve_kind` with no name is then meant for the tables, and not for this curve.
    """
    return isinstance(source, Curve) and not all(isinstance(x, Curve) for x in sources.values())
