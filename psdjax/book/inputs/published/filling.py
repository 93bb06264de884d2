"""Fill a tape's empty cells, and keep a record of each.

A cell takes the first of these that it can get: its borrower's figure from another row or from the
table of borrowers, what follows from the borrower's financials, and an assumption.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl

from psdjax.book.inputs.credit_terms import OF_A_BREACH
from psdjax.book.inputs.market_terms import OF_PREPAYMENT, OF_RESPONSE
from psdjax.book.inputs.published import step_text
from psdjax.book.inputs.published.holdings import lien_of
from psdjax.book.inputs.published.record import (
    ASSUMED,
    DERIVED,
    add_to_record,
    is_assumed_now,
    recorded,
)
from psdjax.book.inputs.published.sharing import Sharing
from psdjax.book.inputs.published.structure import Structure
from psdjax.book.inputs.side_tables import groups, ratings
from psdjax.book.inputs.side_tables.assumptions import (
    SAME_AS_RATE,
    SCHEMA,
    Assumptions,
    Rule,
    Value,
)
from psdjax.book.schema import fields
from psdjax.book.schema.kinds import Scope
from psdjax.book.schema.structure_fields import (
    FIRM_RECOVERY,
    FOLLOWS_FROM,
    LAYER_AS_SHARES,
    OF_STRUCTURE,
)
from psdjax.book.tables import lists, numbers
from psdjax.book.tables.cells import Origin
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.headers import key
from psdjax.book.tables.lists import Lists
from psdjax.book.tables.problems import TapeError, only_where, warn

_RATIOS = ("current", "covenant", "default_level", "thresholds", "target")
# Whether a later field applies to a loan may depend on these.
_FIRST = (
    *("currency", "lien", "credit_rating", "rate_type", "maturity", "tests_per_year", "measure"),
    *("current", "covenant", "default_level", "rate", "call_price", "undrawn"),
    *("floor", "waiver_probability", "reversion", "jump_rate"),
)
_ORDER = [*dict.fromkeys([*_FIRST, *fields.TAPE.fields])]
# The financials give each of these only with one more input, which is assumed only where needed.
_ASSUMED_INPUT_TO = {"default_level": "default_ltv", "recovery": "firm_recovery"}
_ONLY_IF_NEEDED = {*_ASSUMED_INPUT_TO.values(), *FIRM_RECOVERY, *LAYER_AS_SHARES}
_MEASURE_OF = {"leverage": "debt_to_cash_flow", "coverage": "cash_flow_to_debt"}
_ALWAYS_NEEDED = ("current", "drift", "volatility")
# A row that has the second of each pair has no use for the first.
_IN_PLACE_OF = {
    "covenant": "default_level",
    "margins_bp": "grid",
    "thresholds": "grid",
    "grid": "margins_bp",
}


class Filling:
    """A cell is filled only if it is empty and the field can apply to its loan."""

    def __init__(
        self,
        columns: Columns,
        assumptions: Assumptions,
        liens: pl.Series | None,
        sharing: Sharing,
    ) -> None:
        self.columns, self.assumptions, self.has_curve = columns, assumptions, columns.nowhere
        self.liens, self._tried = liens, set[str]()
        self.sharing, self.structure = sharing, Structure(columns, sharing)
        self._as_written, self._as_read = groups.Groups(self._written), groups.Groups(self._read)
        self._reached = {rule.row for rule in assumptions.rules if not rule.where}

    @property
    def filled(self) -> dict[str, np.ndarray]:
        """The rows that have been filled so far, by field."""
        return {fields.TAPE.place(name): rows for name, rows in self.columns.assumed.items()}

    def fill(self, names: Iterable[str]) -> None:
        for name in names:
            if rules := [rule for rule in self.assumptions.rules if name in rule.values]:
                self._fill(name, rules)

    def fill_the_rest(self, has_curve: np.ndarray) -> None:
        """Fill every other field. A scheduled loan that `has_curve` needs no rate."""
        self.has_curve = has_curve
        for name in _ORDER:
            if name == "current":  # by now each loan has its lien, which gives its layer
                self._gather_financials()
            if name in fields.OF_THE_BORROWER:
                self._share(name)
            if name in FOLLOWS_FROM:
                self._fill_through_financials(name)
            elif name not in self._tried and name not in OF_STRUCTURE:
                self.fill([name])
        if self.structure.can_work_out("ltv"):
            self.structure.work_out("ltv", "ltv", ~self.columns.exempt)
        if self.columns.problems.closed.any():
            # If every row's financials are wrong, nothing has been worked out. The fault is then
            # in those rows, and is not that a column is missing.
            for name in ("leverage", "default_level", "recovery"):
                if self._target(fields.TAPE.place(name)) not in self.columns:
                    self.columns.derive(
                        name, np.full(len(self.columns.nowhere), np.nan), Origin.TRIAL
                    )
        self._name_conflicts()
        self._record()
        if self.assumptions.rules:
            self._warn_of_gaps(self.assumptions.rules)

    def _target(self, name: str) -> str:
        """Return the field that the tape has for an input, such as `leverage` for `current`."""
        return next((x for x in self.columns.headers if fields.TAPE.place(x) == name), name)

    def _gather_financials(self) -> None:
        lacking = {name: ~self.columns.filled(self._target(name)) for name in FOLLOWS_FROM}
        lacking["default_level"] &= self.assumptions.fills("default_ltv")
        self.structure.gather(lacking)
        self.fill(name for name in OF_STRUCTURE if name not in _ONLY_IF_NEEDED)
        if any(name in self.columns for name in OF_STRUCTURE):
            self.structure.find_layers(self._read("lien"))

    def _share(self, name: str) -> None:
        """Give an empty cell its borrower's figure: from another row, or else from the table."""
        columns, sharing, target = self.columns, self.sharing, self._target(name)
        has_gaps = target in columns and not (columns.filled(target) | columns.exempt).all()
        sharing.warn_if_in_parts(
            has_gaps or (self.assumptions.typical and "credit_rating" in columns)
        )
        if sharing.has_siblings and has_gaps:
            # An empty cell may also mean that the loan has no such term, and be priced as it is.
            is_wanted = self.structure.in_use | (name in _ALWAYS_NEEDED)
            is_wanted |= self.assumptions.fills(name)
            if name == "default_level":
                is_wanted |= ~self._has_covenant() & ~columns.filled("hazard")
            rows = is_wanted & self._may_share(name)
            for measure in _MEASURE_OF.values() if name in _RATIOS else ():
                may_take = rows & self._may_be_in(measure, sets_it=name == "current")
                taken = sharing.take_from_siblings(target, may_take, self._is_in(measure))
                self._give_measure(taken, measure)
            if name not in _RATIOS:
                sharing.take_from_siblings(target, rows, ~columns.exempt)
        if sharing.table is None:
            return
        if name != "current":
            rows = self._may_share(name)
            if name in _RATIOS:  # which is in the table's measure
                rows = rows & self._is_in(
                    "coverage" if "coverage" in sharing.table.values else "leverage"
                )
            sharing.take_from_table(name, name, rows)
        for ratio, measure in _MEASURE_OF.items() if name == "current" else ():
            if ratio in sharing.table.values:
                rows = self._may_be_in(measure, sets_it=True) & ~columns.exempt
                self._give_measure(sharing.take_from_table(ratio, target, rows), measure)

    def _may_share(self, name: str) -> np.ndarray:
        """Return the rows that can take their borrower's figure for one of its inputs."""
        if name == "default_level":  # which beside a continuous loan's covenant still has a use
            return ~self._is_in("rating") & ~self.columns.exempt
        return self._applies(name)

    def _give_measure(self, rows: np.ndarray, measure: str) -> None:
        """Say what a ratio that was supplied to these rows measures, if its column does not."""
        if self._target("current") == "current":
            words = pl.repeat(measure, len(rows), eager=True)
            lacking = rows & ~self.columns.filled("measure")
            if lacking.any() or self.sharing.table is not None or "ebitda" in self.columns:
                self.columns.supply("measure", only_where(lacking, words), Origin.SUPPLIED)

    def _fill_through_financials(self, name: str) -> None:
        """Fill an input that may follow from the financials, preferring the least assumption."""
        self._work_out(name, checks_stored=True)
        if (its_input := _ASSUMED_INPUT_TO.get(name)) and self.assumptions.fills(its_input):
            if self.assumptions.sets(name):
                self._fill(name, [self.assumptions.rules[0]])
            self.fill([its_input])
            self._work_out(name)
        self.fill([name])
        if name == "recovery" and any(map(self.assumptions.fills, LAYER_AS_SHARES)):
            self.fill([*LAYER_AS_SHARES, "firm_recovery"])
            self._work_out(name)

    def _work_out(self, name: str, *, checks_stored: bool = False) -> None:
        columns, target = self.columns, self._target(name)
        if not self.structure.can_work_out(name):
            return
        rows = ~columns.exempt
        if name == "recovery":
            self.fill(["recovery_volatility"])
        else:
            rows &= self._may_be_in("leverage", sets_it=name == "current")
        if name == "current" and not any(x in columns for x in (target, "measure")):
            target = "leverage"
        if checks_stored:
            self.structure.warn_if_stale(name, target, rows)
        taken = self.structure.work_out(name, target, rows)
        if name == "current":
            self._give_measure(taken, _MEASURE_OF["leverage"])
        elif name == "default_level":
            columns.remark(
                "default_ltv",
                columns.filled("default_ltv") & ~rows & ~columns.filled(name),
                "{} is not used, since the loan's measure is not its leverage",
                warning="The default_ltv of {count} of the loans is not used, since their measure "
                "is not leverage.",
            )

    def _name_conflicts(self) -> None:
        columns = self.columns
        for name in fields.OF_THE_BORROWER if self.sharing.has_siblings else ():
            if (target := self._target(name)) not in columns:
                continue
            among = columns.filled(target)
            if name in (
                "hazard",
                "reversion",
                "jump_rate",
            ):  # where an empty cell means a rate of 0
                among = among | self._applies(name)
            for measure in _MEASURE_OF if name in _RATIOS else ():
                self.sharing.remark_on_conflicts(target, among & self._is_in(measure))
            if name not in _RATIOS:
                self.sharing.remark_on_conflicts(target, among)

    def _warn_of_gaps(self, rules: tuple[Rule, ...]) -> None:
        unused = [x for x in rules[0].values if not np.any(self.filled.get(x, False))]
        if rules[0].row == 0 and unused and not self.columns.is_part:
            warn(f"--set {unused[0]} fills no cell: each loan has its own, or cannot have one.")
        idle = [x for x in rules if x.row not in self._reached]
        # A table may serve many tapes, so some of its groups may well be empty.
        all_idle = 0 < len(idle) == sum(bool(x.where) for x in rules)
        if self.assumptions.typical and self.liens is not None:
            unknown = self.liens.is_null().to_numpy() & self.filled.get("recovery", False)
            is_set = self.assumptions.sets("recovery", "lien")
            if count := 0 if is_set else unknown.sum():
                warn(
                    "No lien is stated for {count} of the loans, and it is taken to be a first "
                    "lien. To say otherwise, add a column named lien, or give --set lien=second.",
                    count,
                )
        elif all_idle and not self.columns.is_part:
            said = " and ".join(f"{k} {'|'.join(x)!r:.40}" for k, x in idle[0].where.items())
            warn(f"No loan is in any group of the {SCHEMA.title}, such as {said}.")

    def _fill(self, name: str, rules: list[Rule]) -> None:
        columns = self.columns
        if name in fields.OF_REVOLVERS and name != "undrawn" and "undrawn" not in columns:
            return
        target = self._target(name)
        wanting = ~columns.filled(target) & self._applies(name)
        picks = np.full(len(wanting), len(rules))
        for place, rule in enumerate(rules):
            rows = wanting & (picks == len(rules)) & self._selected(rule)
            if name in _RATIOS and rule.measure is not None:
                rows &= self._may_be_in(rule.measure, sets_it=name == "current")
            if rule.values[name] == SAME_AS_RATE:  # on a curve, the forwards are used
                rows &= columns.filled("rate") & ~(
                    columns.filled("tests_per_year") & self.has_curve
                )
            if name == "default_level" and isinstance(level := rule.values[name], tuple):
                rows &= ~self._has_covenant_beyond(level[0])
            if self.assumptions.typical and rule.row and name in ("hazard", OF_A_BREACH[0]):
                # The typical hazard is only a part of the risk, so it needs a barrier beside it.
                # The typical waiver is for a covenant, and must not excuse a rating's default.
                rows &= self._has_covenant() | (
                    columns.filled("default_level") & (name == "hazard")
                )
            if self.assumptions.typical and rule.row and name in OF_RESPONSE:
                rows &= ~self._has_own_prepayment(name)
            picks[rows] = place
        if self.assumptions.typical and name in fields.OF_THE_BORROWER:
            # Its rules go from the best rating to the worst, and then to loans that have none.
            picks = np.where(picks < len(rules), self.sharing.first_pick(picks), picks)

        values = [rule.values[name] for rule in rules]
        self._assume(target, values, picks)
        self._tried.add(name)
        if target == "current":
            picks = np.where(columns.filled("measure"), len(rules), picks)
            self._assume("measure", [rule.measure for rule in rules], picks)
            self._tried.add("measure")

    def _assume(self, target: str, values: Sequence[Value | None], picks: np.ndarray) -> None:
        """Give each row the value that it picks. A pick past the last value stands for none."""
        columns = self.columns
        words = [x if isinstance(x, str) and x != SAME_AS_RATE else None for x in values]
        if any(words) or fields.TAPE.fields[target].kind is None:
            cells = pl.Series([*words, None], dtype=pl.String).gather(picks)
            columns.supply(target, cells, Origin.ASSUMED)
        if fields.TAPE.fields[target].kind is None:
            return
        figures = Lists.of([[*x] if isinstance(x, tuple) else [] for x in (*values, None)])
        if target == "lgd":  # a rule holds the recovery
            figures = figures._replace(values=1 - figures.values)
        columns.derive(target, figures.sliced(picks), Origin.ASSUMED)
        if SAME_AS_RATE in values:
            copies_rate = np.array([x == SAME_AS_RATE for x in (*values, None)])[picks]
            columns.derive(
                target, np.where(copies_rate, columns.peek("rate"), np.nan), Origin.ASSUMED
            )

    def _applies(self, name: str) -> np.ndarray:
        """Return the rows that a field may be filled into."""
        columns, filled, field = self.columns, self.columns.filled, fields.TAPE.fields[name]
        rows = ~columns.exempt
        for scope in field.applies:
            rows = rows & self._in_scope(scope)
        # Of two fields that need each other, the one that is filled first cannot wait.
        if field.needs and _ORDER.index(field.needs) < _ORDER.index(name):
            rows = rows & filled(field.needs)

        on_dates = filled("tests_per_year")
        if name in _ONLY_IF_NEEDED:
            return rows & self._needs(name)
        if name == "default_level":
            return rows & (on_dates | ~self._has_covenant()) & ~self._is_in("rating")
        if name in OF_A_BREACH:
            is_waived = filled("waiver_probability") if name in OF_A_BREACH[2:] else True
            is_rated = self._is_in("rating") & (name == OF_A_BREACH[0])
            return rows & (self._has_covenant() | is_rated) & is_waived
        if name in ("hazard", "reversion", "jump_rate"):  # a rating settles how its borrower fails
            other = {"reversion": "jump_rate", "jump_rate": "reversion"}.get(name, name)
            return rows & ~self._is_in("rating") & ~(columns.peek(other) > 0)
        if name == "rate":
            return rows & ~(on_dates & self.has_curve)
        return rows & ~filled(_IN_PLACE_OF[name]) if name in _IN_PLACE_OF else rows

    def _needs(self, name: str) -> np.ndarray:
        """Return the rows that would have a use for one of `_ONLY_IF_NEEDED`."""
        filled = self.columns.filled
        if name == "default_ltv":
            return filled("ev_multiple") & ~filled("default_level") & self._is_in("leverage")
        lacks_recovery, has_layer = ~filled(self._target("recovery")), self.structure.has_layer()
        if name in LAYER_AS_SHARES:
            return lacks_recovery & ~has_layer
        return lacks_recovery & has_layer & (filled("firm_recovery") | (name == "firm_recovery"))

    def _in_scope(self, scope: Scope) -> np.ndarray:
        columns = self.columns
        match scope:
            case Scope.SCHEDULED:
                return columns.filled("tests_per_year")
            case Scope.DATED:
                return ~fields.YEARS.holds(columns.peek("maturity"))
            case Scope.FLOATING:
                return np.asarray(columns.meanings("rate_type", fields.RATE_TYPES) != 0)
            case Scope.RATED:
                return self._is_in("rating")
            case Scope.UNDRAWN:
                return columns.peek("undrawn") > 0

    def _has_own_prepayment(self, name: str) -> np.ndarray:
        """Return the rows with which the typical figure for a term of the market does not go.

        A stored result keeps the assumptions that it was priced with, and so its prices. And the
        typical dispersion suits the typical cost of refinancing, which is higher than most.
        """
        is_filled_now = is_assumed_now(self.columns, *OF_PREPAYMENT)
        was_assumed = recorded(self.columns.table).is_not_null().to_numpy() & ~is_filled_now
        if name != "refinancing_dispersion":
            return was_assumed
        is_set = self.assumptions.sets("refinancing_cost")
        return was_assumed | is_set | ~is_assumed_now(self.columns, "refinancing_cost")

    def _has_covenant(self) -> np.ndarray:
        is_lite = self.columns.meanings("covenant", fields.NO_COVENANT) == 0
        return self.columns.filled("covenant") & ~is_lite

    def _has_covenant_beyond(self, level: float) -> np.ndarray:
        cells = self.columns["covenant"]
        if cells.dtype == pl.String:
            steps = {x: step_text.parse(x, is_call=False) for x in cells.drop_nulls().unique()}
            cells = cells.replace({k: "|".join(y.entry for y in x) for k, x in steps.items() if x})
        items, lengths = lists.split(cells)
        own = lists.Lists(self.columns.parse("covenant", items).values, lengths)
        if (assumed := self.columns.derived.get("covenant")) is not None:
            own = own.overlaid(assumed)
        is_lower = self._is_in("leverage")[own.rows()]
        return own.any(np.where(is_lower, own.values > level, own.values < level))

    def _is_in(self, measure: str) -> np.ndarray:
        wanted = {key(word): code for word, code in fields.MEASURES.items()}.get(key(measure))
        codes = self.columns.meanings("measure", fields.MEASURES)
        for name, code in (("leverage", fields.LOWER), ("coverage", fields.HIGHER)):
            codes = np.full_like(codes, code) if name in self.columns else codes
        return codes == wanted

    def _may_be_in(self, measure: str, *, sets_it: bool) -> np.ndarray:
        """A leverage is no use to a loan that is measured by its coverage."""
        unstated = not any(x in self.columns for x in ("leverage", "coverage")) and sets_it
        return self._is_in(measure) | (~self.columns.filled("measure") & unstated)

    def _selected(self, rule: Rule) -> np.ndarray:
        rows = ~self.columns.exempt
        for header, wanted in rule.where.items():
            found = self._as_written.among(header, wanted)
            if (kind := _kind_of(header)) is not None:
                own = _in_one_spelling(kind, pl.Series(wanted))
                # A tape's own words for its liens may be finer than psdjax's four.
                if kind == "lien" and "lien" in self.columns.page.table.columns:
                    own = own.filter(own == pl.Series(wanted))
                found = found | self._as_read.among(header, tuple(groups.labels(own.drop_nulls())))
            rows = rows & found
        if rows.any():
            self._reached.add(rule.row)
        return rows

    def _written(self, header: str) -> pl.Series:
        try:
            return self.columns.other(header)
        except TapeError:
            if name := (fields.TAPE.usual(header) or [None])[0]:
                return self.columns.shown(name)
            raise TapeError(
                f"The {SCHEMA.title} has the column {header!r:.60}, which is neither a field to "
                "fill nor a column of the tape that picks out loans."
            ) from None

    def _read(self, header: str) -> pl.Series:
        """The lien wherever the tape says it; a rating on either agency's scale."""
        kind, cells = _kind_of(header), numbers.blanked(self._written(header))
        assert kind is not None
        if kind == "lien" and self.liens is not None:
            return self.liens.fill_null(lien_of(cells, ranks=True))
        if kind == "rate_type":
            cells = cells.fill_null("floating")
        return _in_one_spelling(kind, cells)

    def _record(self) -> None:
        shown = self.columns.supplied
        if shown:
            in_order = {fields.TAPE.place(x): shown[x] for x in fields.TAPE.fields if x in shown}
            add_to_record(self.columns, in_order, DERIVED)
        if not self.assumptions.rules:
            return
        filled = {name: rows for name, rows in self.filled.items() if rows.any()}
        # The financials are filled in an order that depends on the rows, so they are listed last.
        filled |= {name: filled.pop(name) for name in OF_STRUCTURE if name in filled}
        add_to_record(self.columns, filled)
        if filled:
            note = " The typical assumptions are illustrative." * self.assumptions.typical
            warn(
                "Assumed in {count} of the loans, and not read from the tape: "
                f"{', '.join(filled)}. Column {ASSUMED} says which in each.{note}",
                np.any([*filled.values()], 0).sum(),
            )


def _kind_of(header: str) -> str | None:
    name = (fields.TAPE.usual(header) or [None])[0]
    return name if name in ("lien", "credit_rating", "rate_type") else None


def _in_one_spelling(kind: str, cells: pl.Series) -> pl.Series:
    if kind == "lien":
        return lien_of(cells, ranks=True)
    if kind == "rate_type":
        known: dict[str, object] = {
            x: fields.RATE_TYPES.get(key(x)) for x in cells.drop_nulls().unique()
        }
        return cells.replace_strict(known, default=None, return_dtype=pl.Int64)
    return pl.Series(ratings.by_agency(cells)[0].first(), nan_to_null=True)
