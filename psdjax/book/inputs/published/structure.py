"""Gather each row's financials, find its layer of the debt, and work out the model's inputs."""

import contextlib
from collections.abc import Iterator

import numpy as np
import polars as pl

from psdjax.book.inputs.capital_terms import worked_out_on_host
from psdjax.book.inputs.published.record import DERIVED, is_assumed_now, was_assumed
from psdjax.book.inputs.published.sharing import Sharing
from psdjax.book.inputs.side_tables import financials
from psdjax.book.inputs.side_tables.financials import RANKS
from psdjax.book.schema.structure_fields import (
    DEBT_BY_RANK,
    FOLLOWS_FROM,
    LAYER_AS_SHARES,
    OF_STRUCTURE,
    STRUCTURE_INPUTS,
)
from psdjax.book.tables.cells import Origin
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.numbers import blanked

_OF_ONE_LOAN = ("debt_ahead", "debt_through", *LAYER_AS_SHARES, "ltv")
_OF_THE_BORROWER = [name for name in OF_STRUCTURE if name not in _OF_ONE_LOAN]
_OFTEN_NOTES = ("ebitda", "total_debt", "ltv")  # which many tapes carry only for their readers
_WITHIN_A_LIEN = {
    "super senior": r"super[ -]?(?:senior|priority)",
    "last out": r"(?:last|second)[ -]?out\b",
    "first out": r"first[ -]?out\b",
}
_STALE = 1e-6


class Structure:
    """The financials of a tape's rows, as they are being read.

    Attributes:
        in_use: The rows whose price may depend on their financials. In any other, a wrong figure
            costs nothing, and is passed over with a remark.
    """

    def __init__(self, columns: Columns, sharing: Sharing) -> None:
        self.columns, self.sharing, self.in_use = columns, sharing, columns.nowhere

    def gather(self, has_ratio: np.ndarray) -> None:
        """Check the tape's own financials, and fill their gaps from the table and other rows."""
        columns, sharing = self.columns, self.sharing
        if sharing.table is None and not any(name in columns for name in OF_STRUCTURE):
            return
        uses = [~np.isnan(columns.peek(x)) for x in OF_STRUCTURE if x not in _OFTEN_NOTES]
        gives_ratio = ~has_ratio & (columns.filled("ebitda") | columns.filled("total_debt"))
        self.in_use = sharing.any_of_borrower(np.any([*uses, gives_ratio, sharing.in_table], 0))
        for name in [x for x in OF_STRUCTURE if x in columns]:
            self._pass_over_notes(name)
        with self._costing_the_borrower():
            financials.read_financials(columns)
            for name in [x for x in _OF_THE_BORROWER if x in columns and sharing.has_siblings]:
                has_it = ~np.isnan(columns.peek(name)) & columns.sound
                differs, *theirs = sharing.conflicts(name, has_it & self.in_use)
                cause = "{} conflicts with {} in row {}, which has the same borrower"
                columns.refuse(name, differs, cause, *theirs)
        for name in OF_STRUCTURE:
            if name in _OF_THE_BORROWER:
                sharing.take_from_siblings(
                    name, self.in_use & self.sharing.usable, self.sharing.usable
                )
            sharing.take_from_table(name, name, ~columns.exempt)

    def _pass_over_notes(self, name: str) -> None:
        """Ignore a wrong figure that no price depends on, and words under a lender's own header."""
        columns, figures = self.columns, self.columns.peek(name)
        is_wrong = columns.filled(name) & ~OF_STRUCTURE[name].allowed.holds(figures)
        is_note = np.isnan(figures) & (columns.headers[name].text != name)
        ignored = is_wrong & (is_note | ~self.in_use | (name == "ltv")) & ~columns.dashes(name)
        warning = f"The {name} of {{count}} of the loans cannot be used, and is taken as empty."
        cause = "{} cannot be used, and is taken as empty"
        columns.remark(name, ignored & self.in_use, cause, warning=warning)
        columns.ignore(name, ignored)

    @contextlib.contextmanager
    def _costing_the_borrower(self) -> Iterator[None]:
        """Make each fault that is found meanwhile cost all the rows of its borrower."""
        was_invalid = self.columns.problems.invalid.copy()
        yield
        self.sharing.refuse_borrowers(self.columns.problems.invalid & ~was_invalid)

    def find_layers(self, liens: pl.Series) -> None:
        """Supply the debt ahead of each loan and through it, once all the amounts are there."""
        columns = self.columns
        if not any(x in columns for x in ("debt_ahead", "debt_through", *DEBT_BY_RANK)):
            return
        ranks = self._ranks(liens)
        with self._costing_the_borrower():
            financials.refuse_contradictions(columns, self._figures(), self.sharing.usable)
            if any(name in columns for name in DEBT_BY_RANK):
                self._layers_by_rank(ranks)
            is_senior = ranks.is_in(RANKS[:2]).fill_null(True) | (ranks == "first lien")
            has_none_ahead = columns.filled("debt_through") & is_senior.fill_null(True).to_numpy()
            self._supply("debt_ahead", np.where(has_none_ahead, 0.0, np.nan))
            total = np.where(columns.filled("debt_ahead"), columns.peek("total_debt"), np.nan)
            self._supply("debt_through", total)
            financials.refuse_contradictions(columns, self._figures(), self.sharing.usable)

    def _ranks(self, liens: pl.Series) -> pl.Series:
        """Return one of `RANKS` for each row; or "first lien", if it has the whole of that."""
        texts = [blanked(self.columns[x]) for x in ("lien", "description", "loan_id")]
        text = pl.concat_str(texts, separator="; ", ignore_nulls=True)
        found = {k: text.str.contains(f"(?i){x}") for k, x in _WITHIN_A_LIEN.items()}
        # A loan that is described as both "first out" and "last out" is a strip of the two.
        is_strip = found["first out"] & found["last out"]
        finer = pl.coalesce(pl.when(x & ~is_strip).then(pl.lit(k)) for k, x in found.items())
        is_first_lien = pl.lit((liens == "first lien").fill_null(True))
        return pl.select(pl.coalesce(pl.when(is_first_lien).then(finer), liens)).to_series()

    def _layers_by_rank(self, ranks: pl.Series) -> None:
        columns, figures = self.columns, self._figures()
        by_rank = financials.debt_by_rank(figures)
        ends, rows = np.vstack([0 * by_rank[0], by_rank.cumsum(0)]), np.arange(len(ranks))
        named = ranks.fill_null("first lien")
        places = {x: k for k, x in enumerate(RANKS)}
        lowest = named.replace_strict(places | {"first lien": 1}).to_numpy()
        highest = named.replace_strict(places | {"first lien": 2}).to_numpy()
        ahead, through = ends[lowest, rows], ends[highest + 1, rows]

        has_ranks = ends[-1] > 0
        self._supply("total_debt", np.where(has_ranks, ends[-1], np.nan))
        wanting = has_ranks & ~(columns.filled("debt_ahead") & columns.filled("debt_through"))
        wanting &= self.sharing.usable
        # With the first lien not split, a first out cannot be told from the rest of it.
        is_unsplit = np.isnan(figures["first_out_debt"]) & np.isnan(figures["last_out_debt"])
        is_lost = wanting & is_unsplit & named.is_in(RANKS[1:3]).to_numpy()
        is_lost |= wanting & (through <= ahead)
        cause = "the loan is {}, but its borrower's debts by rank have none of that rank"
        lost = np.flatnonzero(is_lost)
        columns.problems.add_rows({int(k): cause.format(named[int(k)]) for k in lost})
        has_others = ends[-1] > through - ahead
        columns.remark(
            "lien",
            wanting & ranks.is_null().to_numpy() & has_others & ~is_lost,
            "no lien is stated, and the loan is taken to be a first lien",
            warning="No lien is stated for {count} of the loans whose borrowers have debt of "
            "several ranks, and it is taken to be a first lien.",
        )
        for name, amounts in (("debt_ahead", ahead), ("debt_through", through)):
            self._supply(name, np.where(wanting & ~is_lost, amounts, np.nan))

    def _figures(self) -> dict[str, np.ndarray]:
        return {name: self.columns.peek(name) for name in OF_STRUCTURE}

    def _supply(self, name: str, figures: np.ndarray, origin: Origin = Origin.SHOWN) -> np.ndarray:
        """Put figures into the empty cells of usable rows, and return the rows that took one."""
        takes_it = ~self.columns.filled(name) & self.sharing.usable & ~np.isnan(figures)
        self.columns.derive(name, np.where(takes_it, figures, np.nan), origin)
        return takes_it

    def has_layer(self) -> np.ndarray:
        """Return the rows whose layer is known as shares of the total debt."""
        filled = self.columns.filled
        in_amounts = filled("debt_ahead") & filled("debt_through") & filled("total_debt")
        return in_amounts | (filled("share_ahead") & filled("share_through"))

    def can_work_out(self, name: str) -> bool:
        """Return whether the tape has the columns from which one of the model's inputs follows."""
        needed = {"recovery": ["firm_recovery"], "ltv": ["ebitda", "ev_multiple"]}
        return all(x in self.columns for x in needed.get(name) or FOLLOWS_FROM[name])

    def work_out(self, name: str, target: str, rows: np.ndarray) -> np.ndarray:
        """Supply an input to those of `rows` that lack it, and return the rows that took it.

        `target` is the field that the tape has for that input, such as `lgd` for the recovery.
        """
        columns = self.columns
        figures = np.where(rows, self._results()[name], np.nan)
        figures = 1 - figures if target == "lgd" else figures
        # A recovery whose very layer is a guess is an assumption, and owes nothing to the tape.
        is_guess = is_assumed_now(columns, *LAYER_AS_SHARES) & (name == "recovery")
        guessed = columns.nowhere
        if name == "recovery" and columns.assumed.keys() & LAYER_AS_SHARES:
            guessed = self._supply(target, np.where(is_guess, figures, np.nan), Origin.ASSUMED)
        return guessed | self._supply(target, figures)

    def _results(self) -> dict[str, np.ndarray]:
        return worked_out_on_host({x: self.columns.peek(x) for x in STRUCTURE_INPUTS})

    def warn_if_stale(self, name: str, target: str, rows: np.ndarray) -> None:
        """Warn where a stored result has an input that no longer follows from its financials."""
        columns = self.columns
        is_stored = was_assumed(columns.table, name) | was_assumed(columns.table, name, by=DERIVED)
        if not is_stored.any():
            return
        figures = self._results()[name]
        figures = 1 - figures if target == "lgd" else figures
        columns.remark(
            target,
            rows
            & is_stored
            & (abs(columns.peek(target) - figures) > _STALE * abs(figures) + 1e-12),
            "{} is from an earlier run, and is used though the financials now give {}",
            figures.round(6),
            warning=f"The {target} of {{count}} of the loans is from an earlier run, and is used "
            "though their financials now give another. Empty it to have it worked out again.",
        )
