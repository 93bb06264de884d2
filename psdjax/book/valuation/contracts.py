"""Turn checked rows into contracts and borrowers, in groups that share a compiled program.

Loans in one group must have the same shape. A loan that lacks a term gets a value that switches the
term off, and a short grid is padded. That wastes arithmetic, but compiling takes far longer than
pricing a few thousand loans, so a kind of loan gets its own group only where it is common.
"""

import dataclasses
import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from psdjax.book.inputs.credit_terms import JUMP_COLUMNS, LAW_OF
from psdjax.book.inputs.rows import Loans
from psdjax.book.inputs.scheduled_terms import MOST_DATES, ScheduledTerms
from psdjax.book.schema.fields import TERMS, WIDTHS
from psdjax.loans import (
    AbstractBorrower,
    Borrower,
    Curve,
    Grid,
    JumpingBorrower,
    Loan,
    RevertingBorrower,
    Revolver,
    Schedule,
    ScheduledLoan,
)
from psdjax.loans.borrowers.jumping import room_for, room_needed
from psdjax.loans.contracts.schedule import Dates, own_size, with_own_sizes
from psdjax.loans.contracts.scheduled_loan import NO_CALL, NO_RATE
from psdjax.loans.market.units import BASIS_POINTS
from psdjax.numerics.arrays.declarations import unchecked
from psdjax.numerics.runtime.devices import devices

COMMON = 20_000
"""So many scheduled loans of one kind repay the time to compile a program for them alone."""

_SIZES = np.array([40, 128, MOST_DATES])  # fewer than the model has, since each is compiled
_SCHEDULED_WIDTHS = np.array([0, 4, *WIDTHS])
_BORROWERS = Borrower, RevertingBorrower, JumpingBorrower  # by the row's law
_ARGUMENTS = inspect.signature(ScheduledLoan.__init__).parameters


def rows_at_a_time() -> int:
    """Sixteen calls of `blockwise` on a CPU, or two blocks for each accelerator, of which one is
    sent while the other is priced."""
    found = devices()
    return 286_720 * (1 if found[0].platform == "cpu" else 2 * len(found))


class Group(NamedTuple):
    """Valid rows that can be priced together."""

    rows: np.ndarray
    loan: Loan | ScheduledLoan
    borrower: AbstractBorrower
    rate: np.ndarray | Curve


class _Shape(NamedTuple):
    width: int  # in thresholds
    size: int = 0  # in dates; 0 for a continuous loan
    is_callable: bool = False
    is_mixed: bool = False  # some loans need a smaller size


def groups_of(
    loans: Loans,
    most: int | None = None,
    *,
    common: float | None = None,
    separates_long_loans: bool = False,
) -> Iterator[Group]:
    """Return the valid rows in groups, each of which has one shape.

    Args:
        loans: The rows.
        most: The most continuous loans in a group. A group of scheduled loans has fewer.
        common: So many scheduled loans of one kind get a group of their own.
        separates_long_loans: Whether loans with many dates are kept apart, however few they are.
    """
    most = most or rows_at_a_time()
    for rows, shape in _shapes(loans, common or COMMON, separates_long_loans):
        step = max(1, 2 * most // shape.size) if shape.size else most
        for start in range(0, len(rows), step):
            yield _group(loans, rows[start : start + step], shape)


def like(group: Group, loans: Loans, rows: np.ndarray) -> Group:
    """Some of a group's rows, in its shape."""
    loan, shape = group.loan, _Shape(group.loan.grid.thresholds.shape[-1])
    if isinstance(loan, ScheduledLoan):
        is_mixed = own_size(loan.schedule) is not None
        shape = _Shape(shape.width, loan.schedule.size, loan.call_price is not None, is_mixed)
    return _group(loans, rows, shape)


def _shapes(
    loans: Loans, common: float, separates_long_loans: bool
) -> Iterator[tuple[np.ndarray, _Shape]]:
    places = np.searchsorted(WIDTHS, loans.thresholds.lengths)
    for place, width in enumerate(WIDTHS):
        yield np.flatnonzero((places == place) & loans.priced & ~loans.on_dates), _Shape(width)
    if (terms := loans.terms) is None:
        return
    # In order of their dates, so that a block of short loans can skip the later ones.
    rows = np.flatnonzero(loans.priced & loans.on_dates)
    rows = rows[np.argsort(terms.counts[rows], kind="stable")]
    sizes = _sizes(terms, rows)
    widths = _SCHEDULED_WIDTHS[np.searchsorted(_SCHEDULED_WIDTHS, loans.thresholds.lengths[rows])]
    calls = ~np.isnan(terms.numbers["call_price"][rows])
    # Loans of two families never share a program: one is in years, or has very many dates, or its
    # ratio follows another law.
    families = 1 + np.isnat(terms.dates.maturities[rows]) + 2 * (sizes == MOST_DATES)
    families += 4 * terms.laws[rows] + 16 * (separates_long_loans & (sizes > _SIZES[0]))
    traits = ((sizes * 100 + widths) * 2 + calls) * 32 + families
    _, kinds, counts = np.unique(traits, return_inverse=True, return_counts=True)
    keys = np.where(counts[kinds] >= common, kinds, -families)
    for own in (keys == key for key in np.unique(keys)):
        is_mixed = sizes[own].min() < (size := int(sizes[own].max()))
        yield rows[own], _Shape(int(widths[own].max()), size, calls[own].any(), is_mixed)


def _sizes(terms: ScheduledTerms, rows: np.ndarray) -> np.ndarray:
    return _SIZES[np.searchsorted(_SIZES, terms.counts[rows])]


def _group(loans: Loans, rows: np.ndarray, shape: _Shape) -> Group:
    numbers = {name: values[rows] for name, values in loans.numbers.items()}

    def as_level(ratios: np.ndarray) -> np.ndarray:
        inverted = loans.inverted[rows].reshape(-1, *[1] * (ratios.ndim - 1))
        return np.divide(1, ratios, out=ratios, where=inverted & (ratios > 0))

    numbers |= {
        "level": as_level(numbers["current"]),
        "maturity": np.maximum(numbers["maturity"], 0),
    }
    spread = numbers.get("liquidity_spread")
    rate = numbers["rate"] if spread is None else numbers["rate"] + spread
    thresholds = as_level(loans.thresholds.padded(rows, shape.width, fill=0.0))
    margins = loans.margins.padded(rows, shape.width + 1)
    margins /= BASIS_POINTS

    if loans.terms is None or not shape.size:
        margins += numbers["base_rate"][:, None]
        numbers |= {"covenant": as_level(numbers["covenant"])}
        if (due := numbers.get("accelerated")) is not None:  # in breach, with no time left
            level = np.where(
                due, np.minimum(numbers["level"], numbers["covenant"]), numbers["level"]
            )
            numbers |= {"level": level, "maturity": np.where(due, 0, numbers["maturity"])}
        grid = unchecked(Grid, thresholds=thresholds, rates=margins)
        borrower = _from(Borrower, numbers | {"default_level": None})
        return Group(rows, _from(Loan, numbers | {"grid": grid}), borrower, rate)

    steps = shape.size if "covenant_steps" in loans.terms.used else 1
    covenants, matured = (
        as_level(loans.covenants.padded(rows, steps)),
        loans.terms.counts[rows] == 0,
    )
    covenants[matured] = covenants[matured, :1]
    covenants[numbers.get("lite", False)] = 0
    terms = _optional_terms(loans.terms, rows, as_level)
    loan = ScheduledLoan(
        Grid(thresholds, margins),
        covenants[:, 0],
        _schedule(loans.terms, rows, numbers["maturity"], shape),
        numbers["recovery"],
        covenant_steps=covenants[:, 1:],
        base_rate=np.nan_to_num(numbers["base_rate"], nan=NO_RATE),
        floating=False if loans.curve is None else loans.floating[rows],
        **_of_contract(loans.terms, rows, shape, terms),
    )
    rates = rate if loans.curve is None else loans.curve.curve(spread, numbers.get("curve", ...))
    levels = np.nan_to_num(numbers.pop("default_level", np.zeros(len(rows))))
    is_used = (
        "default_level" in loans.numbers
        and (loans.on_dates & (loans.numbers["default_level"] > 0)).any()
    )
    numbers |= terms | {"default_level": as_level(levels) if is_used else None}
    if (kind := _BORROWERS[loans.terms.laws[rows[0]]]) is JumpingBorrower:
        years = (_sizes(loans.terms, rows) + 1) / loans.terms.numbers["tests_per_year"][rows]
        law = tuple(numbers[name] for name in ("volatility", *JUMP_COLUMNS))
        numbers["_room"] = room_for(room_needed(law, years))
    return Group(rows, loan, _from(kind, numbers), rates)


def _from(kind: Any, columns: dict[str, Any]) -> Any:
    """A module whose fields are the columns of the same names, which have been checked."""
    return unchecked(kind, **{x.name: columns.get(x.name) for x in dataclasses.fields(kind)})


def _schedule(terms: ScheduledTerms, rows: np.ndarray, years: np.ndarray, shape: _Shape) -> Dates:
    frequency = terms.numbers["tests_per_year"][rows]
    schedule = (
        Schedule(years, frequency, most_tests=shape.size)
        if np.isnat(terms.dates.maturities[rows[0]])
        else terms.dates.schedule(rows, frequency, shape.size)
    )
    return with_own_sizes(schedule, _sizes(terms, rows)) if shape.is_mixed else schedule


def _optional_terms(
    terms: ScheduledTerms, rows: np.ndarray, as_level: Callable[[np.ndarray], np.ndarray]
) -> dict[str, Any]:
    """A term that no row of the tape uses is left out of the model, if it can be."""
    found = {}
    for column, term in TERMS.items():
        is_needed = (
            column in LAW_OF or getattr(_ARGUMENTS.get(term.argument), "default", None) is not None
        )
        if column in terms.used or is_needed:
            values = np.nan_to_num(terms.numbers[column][rows] / term.per_unit, nan=term.absent)
            found[term.argument] = as_level(values) if term.is_ratio else values
    return found


def _of_contract(
    terms: ScheduledTerms, rows: np.ndarray, shape: _Shape, optional: dict[str, Any]
) -> dict[str, Any]:
    found = {name: x for name, x in optional.items() if name in _ARGUMENTS}
    if "floor" not in found:
        found["rate_volatility"] = None
    if shape.is_callable:
        steps = shape.size if "call_steps" in terms.used else 1
        calls, matured = terms.calls.padded(rows, steps), terms.counts[rows] == 0
        calls[matured] = calls[matured, :1]
        calls[calls == NO_CALL] = np.inf  # a non-call period, which differs from having no call
        calls[terms.calls.lengths[rows] == 0] = NO_CALL
        found |= {"call_price": calls[:, 0], "call_steps": calls[:, 1:] if steps > 1 else None}
    else:
        found |= {"call_price": None, "refinancing_cost": None}
    ages = terms.numbers["certificate_age"][rows]
    return found | {
        "instalments": terms.instalments.padded(
            rows, shape.size * ("instalments" in terms.used), 0.0
        ),
        "certificate_age": np.nan_to_num(ages),
        "certificate_ages": ~np.isnan(ages) if "certificate_age" in terms.used else None,
    }


def revolvers(loans: Loans, group: Group) -> Revolver | None:
    """A row without one has no fee."""
    if loans.fees is None:
        return None
    fees = loans.fees.padded(group.rows, group.loan.grid.rates.shape[-1])
    fees = np.where(loans.fees.lengths[group.rows, None] > 0, fees / BASIS_POINTS, 0)
    return Revolver(fees, np.nan_to_num(loans.numbers["drawn_at_default"][group.rows]))
