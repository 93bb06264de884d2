"""Give each loan that has no market price the spread and the credit of an earlier result."""

import numpy as np
import polars as pl

from psdjax.book.inputs import pairing, tie_breaks
from psdjax.book.inputs.kept_assumptions import keep_credit, keep_prepayment, with_news
from psdjax.book.inputs.loans import Loans
from psdjax.book.inputs.published.marks import LEAST_PRICE
from psdjax.book.inputs.side_tables import earlier, groups
from psdjax.book.inputs.side_tables.assumptions import Assumptions
from psdjax.book.schema import fields
from psdjax.book.tables.columns import Columns
from psdjax.book.tables.problems import TapeError, as_text, held_warnings, warn
from psdjax.loans.market.curve import WIDEST_SPREAD
from psdjax.loans.market.units import BASIS_POINTS, PAR

STATUSES = ("carried", "has_price", "no_partner", "ambiguous", "no_oas")
CARRIED, HAS_PRICE, _NO_PARTNER, _AMBIGUOUS, _NO_OAS = range(len(STATUSES))

_CAUSES = {
    _NO_PARTNER: "it is not in the earlier result",
    _AMBIGUOUS: "it cannot be told from another loan",
    _NO_OAS: "it has no oas_bp in the earlier result",
}
_MOST_NAMED = 10


def is_carried(loans: Loans) -> np.ndarray:
    """Return the rows that have the spread of an earlier result."""
    return loans.priced & (loans.carry == CARRIED)


def carried(
    columns: Columns, loans: Loans, carry: earlier.Carry, assumptions: Assumptions
) -> Loans:
    """Give the loans their earlier spreads, and each a `carry` that says whether it got one."""
    dates = loans.maturity_date
    now = pairing.keys_of(columns, dates, np.full(len(dates), np.nan), None)
    then = _earlier_keys(columns, carry)
    (partners, faults), _ = pairing.pair(now, then)
    spreads, codes = np.full(len(dates), np.nan), np.full(len(dates), _NO_PARTNER)
    rows, has_partner = now["place"].to_numpy(), partners != pairing.NOBODY
    spreads[rows[has_partner]] = carry.spreads[partners[has_partner]]
    codes[rows[has_partner]] = np.where(np.isnan(spreads[rows[has_partner]]), _NO_OAS, CARRIED)
    codes[rows[faults > 0]] = _AMBIGUOUS
    codes[columns.peek("market_price") >= LEAST_PRICE] = HAS_PRICE

    takes_it = codes == CARRIED
    shifts = _shifts(columns, carry, takes_it & columns.sound)
    spreads = (spreads + shifts) / BASIS_POINTS
    beyond = takes_it & ((spreads < -1) | (spreads > WIDEST_SPREAD))
    cause = "the spread that is carried and shifted is outside -100% to 1,000%"
    columns.problems.add_rows(dict.fromkeys(np.flatnonzero(beyond).tolist(), cause))
    partner_of = np.zeros(len(dates), int)
    partner_of[rows[has_partner]] = partners[has_partner]
    if assumptions.typical and takes_it.any():
        keep_prepayment(columns, carry.table, assumptions, partner_of, takes_it)
        loans = keep_credit(columns, loans, carry.table, assumptions, partner_of, takes_it)
    is_paired = np.isin(codes, (CARRIED, _NO_OAS))
    prices = np.where(is_paired, np.append(carry.prices_in_default, 0)[partner_of], np.nan)
    loans = loans.with_(carried_price=prices)
    if carry.credit:
        credit = {
            k: np.where(takes_it, np.append(x, 0)[partner_of], np.nan)
            for k, x in carry.credit.items()
        }
        markets = (credit.pop("market_spread_bp") + shifts) / BASIS_POINTS
        if takes_it.any():
            credit = with_news(columns, carry.table, partner_of, credit)
        loans = loans.having(market_spread=markets).with_(**credit)
    spreads = np.where(takes_it, spreads, loans.liquidity_spread)
    return loans.having(liquidity_spread=spreads).with_(carry=codes)


def with_carried_credit(loans: Loans) -> Loans:
    """Put the credit that was carried in place of the tape's.

    A borrower's credit goes to each of its loans that has no market price, new ones included. A
    ratio is carried only in place of one that is assumed: today's own is newer.
    """
    if "market_spread" not in loans.used:
        return loans
    _, borrowers = np.unique(loans.borrower_numbers, return_inverse=True)

    def of_borrower(figures: np.ndarray, applies: np.ndarray) -> np.ndarray:
        shared, has_one = np.full(len(loans), np.nan), ~np.isnan(figures)
        shared[borrowers[has_one]] = figures[has_one]
        figures = np.where(has_one, figures, shared[borrowers])
        return np.where(applies & (loans.carry != HAS_PRICE) & ~loans.rated, figures, np.nan)

    ratios = of_borrower(loans.matched_current, ~loans.has_own_ratio)
    hazards = of_borrower(loans.matched_hazard, loans.on_dates)
    if count := (np.isnan(ratios) & ~np.isnan(loans.matched_current)).sum():
        warn(
            "The earlier result matched the ratio of {count} of the loans, which now have their "
            "own. They keep that, and only their spreads are carried.",
            count,
        )
    loans = loans.with_(
        current=np.where(np.isnan(ratios), loans.current, ratios),
        recovery=np.where(np.isnan(loans.matched_recovery), loans.recovery, loans.matched_recovery),
        matched_current=ratios,
        matched_hazard=hazards,
    )
    if np.isnan(hazards).all():
        return loans
    return loans.having(hazard=np.where(np.isnan(hazards), loans["hazard"], hazards))


def with_carried_prices(columns: Columns, loans: Loans) -> Loans:
    """Give each loan that is still in default its earlier mark, since no spread can carry that."""
    assert loans.carry is not None
    keeps_price = loans.in_default & (loans.carried_price <= PAR)
    codes = np.where(keeps_price, CARRIED, loans.carry)
    _name_the_rest(columns, codes)
    recovery = np.where(keeps_price, loans.carried_price / PAR, loans.recovery)
    return loans.with_(
        recovery=recovery,
        carry=codes,
        carried_price=np.where(keeps_price, loans.carried_price, np.nan),
    )


def _earlier_keys(columns: Columns, carry: earlier.Carry) -> pl.DataFrame:
    """A result has its tape's own columns, so this tape's headers are looked for first."""
    shared = {k: x for k, x in columns.headers.items() if x.text in carry.table.columns}
    wanted = {*earlier.KEYS, *tie_breaks.FIELDS} & shared.keys()
    headers = {**(carry.style.headers or {}), **{name: shared[name] for name in wanted}}
    if not any(x in headers and x in columns for x in ("loan_id", "borrower")):
        raise TapeError("--carry needs a loan_id, or else a borrower, in both tables.")
    with held_warnings():
        then = Columns(carry.table, fields.TAPE, carry.style._replace(headers=headers))
        dates, _ = then.dates("maturity", among=then.filled("maturity"), months=True)
    return pairing.keys_of(then, dates, np.full(len(dates), np.nan), None)


def _shifts(columns: Columns, carry: earlier.Carry, wanted: np.ndarray) -> np.ndarray:
    found, among = np.full(len(wanted), np.nan), groups.Groups(columns.other).among
    idle = []
    for row, where, size in carry.shifts:
        applies = ~columns.exempt
        for header, values in where.items():
            try:
                applies &= among(header, values)
            except TapeError:
                raise TapeError(
                    f"The {earlier.SHIFTS.title} has the column {header!r:.60}, which is neither "
                    "the shift nor a column of the tape that picks out loans."
                ) from None
        found[applies & np.isnan(found)] = size
        idle += [(row, where)] * (not applies.any())
    if idle and not columns.is_part:  # a part cannot tell what the others hold
        groups.warn_of_idle_rows(earlier.SHIFTS.title, sorted(idle, key=lambda x: x[0]))
    if carry.shifts and (count := (wanted & np.isnan(found)).sum()):
        warn(f"No row of the {earlier.SHIFTS.title} is for {{count}} of the carried loans.", count)
    return np.nan_to_num(found)


def _name_the_rest(columns: Columns, codes: np.ndarray) -> None:
    for code, cause in _CAUSES.items():
        rows = np.flatnonzero((codes == code) & columns.sound)
        columns.remarks.add_rows(dict.fromkeys(rows.tolist(), f"no spread is carried: {cause}"))
        if len(rows):
            first = rows[:_MOST_NAMED]
            names = [
                f"row {row + columns.problems.first_row}" if x is None else f"{x!r:.40}"
                for row, x in zip(first, as_text(columns["loan_id"])[first], strict=True)
            ]
            more = ", and others that carry_status shows" * (len(rows) > _MOST_NAMED)
            warn(
                f"No spread is carried to a loan if {cause}, so {{count}} keep the tape's own: "
                f"{', '.join(names)}{more}.",
                len(rows),
            )
