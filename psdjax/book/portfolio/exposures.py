"""Break a book down by OAS, mark, loan-to-value, year, borrower, industry and assumption."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from psdjax.book.inputs.capital_terms import loans_to_values
from psdjax.book.inputs.part import Part
from psdjax.book.inputs.published.marks import LEAST_PRICE
from psdjax.book.inputs.published.record import recorded
from psdjax.book.schema import fields
from psdjax.book.schema.outputs import RECEIPTS
from psdjax.book.tables.numbers import blanked
from psdjax.book.valuation.priced_part import Priced

# These are the edges of the bands: in basis points, in points per 100, and in percent.
OAS_EDGES = (0, 100, 200, 300, 400, 500, 750, 1000, 2000)
GAP_EDGES = (-20, -10, -5, -2, -1, 0, 1, 2, 5, 10)
LTV_EDGES = (20, 30, 40, 50, 60, 70, 80, 90, 100)
YEARS = 10  # the years that the ladder shows one by one
MOST_VALUES = 4  # the most examples that are kept of a field's assumed values


class Exposures(NamedTuple):
    """The breakdowns of the loans in one currency. Those of a book's parts merge into the whole's.

    Attributes:
        by_oas: The face in each band of OAS. The first band is below the first of `OAS_EDGES`, and
            another begins at each of them.
        by_gap: The face in the bands of `GAP_EDGES`, by the mark less the model's clean price
            before matching.
        by_ltv: The face in the bands of `LTV_EDGES`, by the loan-to-value ratio in percent.
        ladder: For each `year` from today, the face `maturing`, the expected receipts and `loss`.
            The last row has everything after `YEARS`.
        borrowers: For each borrower's `name`, its `loans`, `face` and `clean_value`.
        industries: For each industry's `name`, its `loans`, `face` and `clean_value`.
        assumed: For each `field`: the `loans` and `face` that lacked it, and some `values`.
    """

    by_oas: np.ndarray
    by_gap: np.ndarray
    by_ltv: np.ndarray
    ladder: pl.DataFrame
    borrowers: pl.DataFrame
    industries: pl.DataFrame
    assumed: pl.DataFrame

    @classmethod
    def of(cls, part: Part, priced: Priced, among: np.ndarray) -> "Exposures":
        """Return the exposures of those rows of a part that `among` marks."""
        loans, figures = priced.loans, priced.numbers
        face, missing = loans.face, np.full(len(among), np.nan)

        def banded(values: np.ndarray, edges: Sequence[int]) -> np.ndarray:
            """Return the face in each band of these values, leaving out any that is NaN."""
            is_counted = among & ~np.isnan(values)
            return np.bincount(
                np.digitize(values[is_counted], edges), face[is_counted], len(edges) + 1
            )

        marks = loans.mark
        model_prices = next(
            figures[x] for x in ("model_price", "clean_price", "price") if x in figures
        )
        sizes = pl.DataFrame({"face": face, "clean_value": figures["clean_value"]})
        sizes = sizes.with_columns(loans=pl.lit(1, pl.Int64))

        def by_name(header: str | None, keys: pl.Series | None = None) -> pl.DataFrame:
            """Return the sums for each name in a column, or no rows if `header` is None.

            Names are the same if their `keys` are. By default, they are compared whatever their
            case.
            """
            names = pl.lit(None, pl.String) if header is None else blanked(part.table[header])
            table = sizes.with_columns(name=names).with_columns(
                key=pl.col("name").str.to_lowercase().hash() if keys is None else keys
            )
            return _by_name([table.filter(among & (header is not None))])

        is_named = "borrower" in part.table.columns
        return cls(
            banded(figures.get("oas_bp", missing), OAS_EDGES),
            banded(np.where(marks >= LEAST_PRICE, marks - model_prices, np.nan), GAP_EDGES),
            banded(100 * loans_to_values(loans), LTV_EDGES),
            _ladder(priced, among, part.first_row),
            by_name("borrower", part.borrower_keys()) if is_named else by_name(None),
            by_name(part.industry()),
            _assumed(part, sizes, among),
        )

    def converted(self, rate: float) -> "Exposures":
        """Return these exposures with all their money in another currency, at this rate."""
        bands = (x * rate for x in (self.by_oas, self.by_gap, self.by_ltv))
        tables = self.ladder, self.borrowers, self.industries, self.assumed
        return Exposures._make(
            [*bands, *(x.with_columns(pl.col(pl.Float64) * rate) for x in tables)]
        )

    @classmethod
    def merged(cls, parts: Sequence["Exposures"]) -> "Exposures":
        """Return the exposures of all these parts together."""
        by_oas, by_gap, by_ltv, ladders, borrowers, industries, assumed = zip(*parts, strict=True)
        values = pl.col("values").explode(empty_as_null=False).unique().sort().head(MOST_VALUES)
        return cls(
            np.sum(by_oas, 0),
            np.sum(by_gap, 0),
            np.sum(by_ltv, 0),
            pl.concat(ladders).group_by("year").sum().sort("year"),
            _by_name(borrowers),
            _by_name(industries),
            pl.concat(assumed).group_by("field").agg(pl.sum("loans", "face"), values).sort("field"),
        )


def _by_name(tables: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """Add up the rows that have the same `key`, under the first spelling of their name."""
    sums = pl.first("name"), pl.sum("loans", "face", "clean_value")
    return pl.concat(tables).group_by("key", maintain_order=True).agg(sums)


def _ladder(priced: Priced, among: np.ndarray, first_row: int) -> pl.DataFrame:
    """Return the face that matures in each year, and that year's expected receipts and loss."""

    def by_year(times: np.ndarray, money: np.ndarray) -> np.ndarray:
        # The 0.003 is about a day, so that a year with a leap day in it still counts as one.
        years = np.clip(np.ceil(times - 0.003), 1, YEARS + 1).astype(int)
        return np.bincount(years - 1, money, YEARS + 1).astype(float)

    loans, flows = priced.loans, priced.flows
    flows = flows.filter(among[flows["row"].to_numpy() - first_row])
    amounts = {"maturing": by_year(loans.maturity[among], loans.face[among])}
    amounts |= {
        x: by_year(flows["time"].to_numpy(), flows[x].to_numpy()) for x in (*RECEIPTS, "loss")
    }
    return pl.DataFrame({"year": np.arange(1, YEARS + 2), **amounts})


def _assumed(part: Part, sizes: pl.DataFrame, among: np.ndarray) -> pl.DataFrame:
    """Return a row for each field that was assumed, with its loans, face and some of its values."""
    record, rows = recorded(part.table), []
    headers = {fields.TAPE.place(name): x.text for name, x in part.headers.items()}
    headers |= {name: x.text for name, x in part.headers.items()}
    for field in record.drop_nulls().unique().str.split("|").explode().unique():
        is_assumed = record.str.contains(rf"\b{field}\b").fill_null(False) & pl.Series(among)
        cells = part.table.get_column(headers.get(field, ""), default=record.clear(len(is_assumed)))
        cells = blanked(cells.round_sig_figs(4) if cells.dtype.is_float() else cells)
        values = cells.filter(is_assumed).drop_nulls().unique().sort().head(MOST_VALUES).to_list()
        rows += [
            (field, is_assumed.sum(), sizes["face"].filter(is_assumed).sum(), values)
        ] * is_assumed.any()
    kinds = {"field": pl.String(), "loans": pl.Int64(), "face": pl.Float64()}
    return pl.DataFrame(rows, kinds | {"values": pl.List(pl.String)}, orient="row")
