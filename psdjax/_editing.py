"""Make a contract from others: with some terms replaced, or as a batch of several.

`replace` recovers the arguments from which an object was built, and calls its class again. `stack`
first pads the objects to one shape, in ways that change no price, and then stacks each field.
"""

import dataclasses
import inspect
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from psdjax._batches import OWN_AXES, batch_shape, is_traced
from psdjax.loans import AbstractBorrower, Curve, DatedSchedule, Grid, Revolver, Schedule
from psdjax.loans.contracts.schedule import with_own_sizes
from psdjax.loans.contracts.scheduled_loan import AS_AT_DEFAULT, NO_CALL, NO_RATE, ScheduledLoan
from psdjax.numerics.arrays.conversion import namespace
from psdjax.numerics.arrays.declarations import Checked, replaced
from psdjax.triggers import Bond

_Thing = TypeVar("_Thing", bound=Checked)

_DATES_ARE_LOST = (
    "A DatedSchedule keeps only the times of its dates, and so cannot be edited. Give a new one, "
    "as in schedule=psd.DatedSchedule(...)."
)
_NEVER = 1e3  # A step that lasts for the loan's whole life ends after this many years.
# These values switch off an optional term of a scheduled loan. For most other terms, 0 does.
_WHEN_ABSENT = dict.fromkeys(("floor", "current_rate", "make_whole_spread"), NO_RATE)
_WHEN_ABSENT |= {"call_price": NO_CALL, "breach_recovery": AS_AT_DEFAULT}


def replace(thing: _Thing, **fields: Any) -> _Thing:
    """Return a contract, a borrower or a firm with other values for some of its arguments.

    It is built anew, so the values are converted and checked. An argument of one of its parts may
    be named directly: a scheduled loan's `maturity` is its schedule's, and `rates` are its grid's.
    It works on traced values, so that JAX can differentiate in them.

    Args:
        thing: The object to copy, such as a `ScheduledLoan`, a `Borrower` or a
            `psd.perpetual.Firm`.
        fields: The new values, by the names that its class takes.

    Returns:
        Another of the same class.

    Raises:
        TypeError: It has no such argument.
        ValueError: A value is out of range.

    Example:
        >>> longer = psd.replace(scheduled_loan, maturity=12.0, recovery=0.5)
        >>> longer.schedule
        Schedule(maturity=12, tests_per_year=4, size=64)
    """
    if not isinstance(thing, Checked):
        raise TypeError(f"replace takes a contract, a borrower or a firm, not {thing!r:.40}.")
    arguments = _arguments(thing)
    direct = {name: x for name, x in fields.items() if name in arguments}
    arguments, changes_by_part = arguments | direct, defaultdict[str, dict[str, Any]](dict)
    # Any other name must be an argument of exactly one of the object's parts.
    for name in [x for x in fields if x not in direct]:
        if len(parts := [k for k, x in arguments.items() if _takes(x, name)]) != 1:
            _refuse(thing, name, arguments)
        changes_by_part[parts[0]][name] = fields[name]
    return _rebuilt(
        thing, arguments | {k: replace(arguments[k], **x) for k, x in changes_by_part.items()}
    )


def argument_of(thing: Checked, name: str) -> Any:
    """Return the value that `replace` would change under this name."""
    arguments = _arguments(thing)
    if name in arguments:
        return arguments[name]
    if len(parts := [part for part in arguments.values() if _takes(part, name)]) != 1:
        _refuse(thing, name, arguments)
    return argument_of(parts[0], name)


def _takes(part: Any, name: str) -> bool:
    """Return whether `part` is an object that can be rebuilt, and has an argument `name`."""
    return (
        isinstance(part, Checked)
        and not isinstance(part, DatedSchedule)
        and name in _arguments(part)
    )


def _refuse(thing: Checked, name: str, arguments: dict[str, Any]) -> None:
    """Raise the TypeError that says why `name` cannot be replaced."""
    if isinstance(arguments.get("schedule"), DatedSchedule) and name in _signature(DatedSchedule):
        raise TypeError(_DATES_ARE_LOST)
    raise TypeError(f"{type(thing).__name__} has no {name}. It takes {', '.join(arguments)}.")


def _signature(kind: type) -> list[str]:
    return [*inspect.signature(kind.__init__).parameters][1:]  # type: ignore[misc]


def _arguments(thing: Checked) -> dict[str, Any]:
    """Return the arguments from which its class would build this thing again."""
    if isinstance(thing, DatedSchedule):
        raise TypeError(_DATES_ARE_LOST)
    names = _signature(type(thing))
    # A borrower that inherits the base class's constructor takes its fields as arguments.
    if isinstance(thing, AbstractBorrower) and names == _signature(AbstractBorrower):
        names = [field.name for field in dataclasses.fields(thing)]
    # A bond keeps some of its arguments in its first clause.
    holder = thing.clauses[0] if isinstance(thing, Bond) else thing
    arguments = {
        x: getattr(thing, x) if hasattr(thing, x) else getattr(holder, x, None) for x in names
    }
    # A scheduled loan stores a switch that is off as None, where its constructor takes False.
    if isinstance(thing, ScheduledLoan):
        arguments |= {x: False for x in ("floating", "soft_call") if arguments[x] is None}
    return arguments


def _rebuilt(like: _Thing, arguments: dict[str, Any]) -> _Thing:
    """Build an object of the class of `like` from `arguments`.

    Two things that the arguments cannot express are kept from `like`. One is a schedule's size,
    which cannot be worked out from traced values. The other is a bond's clauses after the first.
    """
    if isinstance(like, Schedule) and is_traced(arguments) and arguments["most_tests"] is None:
        arguments = arguments | {"most_tests": like.size}
    thing = type(like)(**arguments)
    if isinstance(like, Bond) and isinstance(thing, Bond) and len(like.clauses) > 1:
        first, later = thing.clauses[0], like.clauses[1:]
        if not is_traced((first, later)) and np.any(first.trigger < later[0].trigger):
            raise ValueError("trigger must be no lower than the one after it.")
        return replaced(thing, clauses=(first, *later))
    return thing


def stack(things: Sequence[_Thing]) -> _Thing:
    """Return several contracts, borrowers or firms of one class as a batch, along a new first axis.

    Loans may differ in their maturities, their grids and the terms that they have. Each keeps its
    own price.

    Args:
        things: Objects of one class. If they are batches already, those must have one shape.

    Returns:
        An object of that class, whose element `[k]` is `things[k]`.

    Raises:
        TypeError: They are not of one class.
        ValueError: They differ in a way that a batch cannot.

    Example:
        >>> fixed = psd.replace(scheduled_loan, thresholds=[], rates=[0.065], maturity=7.0)
        >>> print(psd.price(psd.stack([scheduled_loan, fixed]), borrower, 0.04).round(1))
        [104.9 107.4]
    """
    things = [*things]
    if not things or not isinstance(things[0], Checked):
        raise TypeError("stack takes a list of contracts, borrowers or firms, with at least one.")
    if len(shapes := {batch_shape(thing=x) for x in things if isinstance(x, Checked)}) > 1:
        raise ValueError(f"To be stacked, batches must have one shape, and not {sorted(shapes)}.")
    stacked: _Thing = _stacked(things, shapes.pop(), type(things[0]).__name__)
    return stacked


def _stacked(things: Sequence[Any], shape: tuple[int, ...], place: str, own_axes: int = 0) -> Any:
    """Return the stack of modules, of tuples of them, or of the values of one field.

    `shape` is the batch shape that each of `things` has already. `place` names them in messages.
    """
    first = things[0]
    if len(kinds := {type(x).__name__ for x in things if not eqx.is_array(x)}) > 1 or (
        kinds and any(map(eqx.is_array, things))
    ):
        if any(x is None for x in things):
            raise ValueError(f"To be stacked, all or none must have {place}.")
        raise TypeError(f"To be stacked, each {place} must be of one class, not {sorted(kinds)}.")
    if isinstance(first, eqx.Module):
        return _stacked_modules(things, shape, place)
    if isinstance(first, tuple) and {len(x) for x in things} == {len(first)}:
        return tuple(_stacked(x, shape, place) for x in zip(*things, strict=True))
    if not eqx.is_array(first):
        if any(x != first for x in things):
            raise ValueError(f"To be stacked, all must have the same {place}.")
        return first
    if len(element_shapes := {x.shape[x.ndim - own_axes :] for x in things}) > 1:
        raise ValueError(f"To be stacked, each {place} must be as long as the others.")
    xp, whole = (jnp if is_traced(things) else np), shape + element_shapes.pop()
    return jax.device_put(xp.stack([xp.broadcast_to(xp.asarray(x), whole) for x in things]))


def _stacked_modules(things: Sequence[Any], shape: tuple[int, ...], place: str) -> Any:
    """Pad modules of one class to one shape, and return them stacked field by field."""
    for kind, pad in _PADDERS.items():
        things = pad(things) if isinstance(things[0], kind) else things
    values = {}
    for field in dataclasses.fields(things[0]):
        field_values, own_axes = (
            [getattr(x, field.name) for x in things],
            field.metadata.get(OWN_AXES, 0),
        )
        # These static fields say how much to allow for, so the largest value serves for all.
        if field.name in ("_room", "_spread_nodes", "_counts_forward"):
            values[field.name] = max(field_values)
        elif field.metadata.get("static") and all(x == field_values[0] for x in field_values):
            values[field.name] = field_values[0]
        else:
            values[field.name] = _stacked(field_values, shape, f"{place}.{field.name}", own_axes)
    return replaced(things[0], **values)


def _on_host(x: Any) -> Any:
    """Return `x` as a NumPy array, unless it is traced."""
    return x if is_traced(x) else np.asarray(x)


def _padded(x: Any, length: int, fill: Any = None) -> Any:
    """Return a list, or a batch of lists, made this long with `fill` or with its last entry."""
    x = _on_host(x)
    xp, fill = namespace(x, fill), x[..., -1] if fill is None else _on_host(fill)
    batch = np.broadcast_shapes(x.shape[:-1], np.shape(fill))
    more = xp.broadcast_to(xp.asarray(fill, x.dtype)[..., None], (*batch, length - x.shape[-1]))
    return xp.concatenate([xp.broadcast_to(x, (*batch, x.shape[-1])), more], -1)


def _with_all_terms(things: Sequence[Any], absent: Callable[[Any, str], Any]) -> list[Any]:
    """Give each object every optional number that any of them has.

    One that lacks a number gets `absent(thing, name)`, which is the value that switches it off.
    """
    fields = [x for x in dataclasses.fields(things[0]) if x.metadata.get(OWN_AXES) == 0]
    names = [x.name for x in fields if any(getattr(y, x.name) is not None for y in things)]

    def off(thing: Any, name: str) -> Any:
        value = absent(thing, name)
        return namespace(value).asarray(value, jax.tree.leaves(thing)[0].dtype)

    return [replaced(x, **{k: off(x, k) for k in names if getattr(x, k) is None}) for x in things]


def _padded_grids(grids: Sequence[Grid]) -> list[Grid]:
    """Give all grids as many tiers as the largest has.

    An added threshold is 0, which no ratio reaches, and its tier repeats the last rate.
    """
    most = max(x.thresholds.shape[-1] for x in grids)
    return [
        replaced(x, thresholds=_padded(x.thresholds, most, 0.0), rates=_padded(x.rates, most + 1))
        for x in grids
    ]


def _padded_schedules(schedules: Sequence[Any]) -> list[Any]:
    """Give all schedules as many dates as the longest has.

    Each records its own size, so that its loan is still valued on the nodes that it would have
    alone.
    """
    most = max(x.size for x in schedules)
    if all(x.size == most and x._own_size is None for x in schedules):
        return [*schedules]

    def lengthened(dates: Any) -> Any:
        original_size = (
            np.array(dates.size) if dates._own_size is None else _on_host(dates._own_size)
        )
        # The added dates run on past maturity, and their periods have no length and no accrual.
        if isinstance(dates, DatedSchedule):
            later = np.maximum(np.arange(most) - dates.size + 1, 0)
            times = _padded(dates.times, most) + later / _on_host(dates.tests_per_year)[..., None]
            zero_padded = {
                x: _padded(getattr(dates, x), most, 0.0) for x in ("accruals", "lengths")
            }
            dates = replaced(dates, times=times, **zero_padded)
        return with_own_sizes(replaced(dates, size=most), original_size)

    return [*map(lengthened, schedules)]


def _value_when_absent(loan: ScheduledLoan, name: str) -> Any:
    """Return the value of an optional term that leaves a loan as it was without that term."""
    # For a floating loan, `NO_RATE` says that there is no fixing. A fixed loan gets 0.
    if name == "base_rate" and loan.floating is not None:
        return NO_RATE * _on_host(loan.floating)
    if name == "certificate_ages":
        return _on_host(loan.certificate_age) > 0
    return _WHEN_ABSENT.get(name, 0.0)


def _padded_loans(loans: Sequence[ScheduledLoan]) -> list[ScheduledLoan]:
    """Give all loans the same optional terms, and as many instalments and steps as any has."""
    loans = _with_all_terms(loans, _value_when_absent)
    most = max(x.instalments.shape[-1] for x in loans)
    loans = [replaced(x, instalments=_padded(x.instalments, most, 0.0)) for x in loans]
    return _with_steps(_with_steps(loans, "covenant", "covenant"), "call", "call_price")


def _with_steps(loans: Sequence[Any], term: str, first: str) -> list[Any]:
    """Give all the loans as many steps in a term as any has, by repeating each one's last entry.

    `term` is "covenant" or "call". A loan with no steps repeats the value of the field `first`.
    """
    steps, until = f"{term}_steps", f"{term}_until"
    if all(getattr(x, steps) is None for x in loans):
        return [*loans]
    most = max(getattr(x, steps).shape[-1] for x in loans if getattr(x, steps) is not None)
    has_ends = any(getattr(x, until) is not None for x in loans)

    def lengthened(loan: Any) -> Any:
        empty = np.zeros(0, loan.covenant.dtype)
        entries, ends = (
            empty if x is None else x for x in (getattr(loan, steps), getattr(loan, until))
        )
        if has_ends and ends.shape[-1] < entries.shape[-1]:
            raise ValueError(f"To be stacked, all loans that have {steps} need {until}, or none.")
        padded = {
            steps: _padded(entries, most, None if entries.shape[-1] else getattr(loan, first))
        }
        return replaced(loan, **padded | ({until: _padded(ends, most, _NEVER)} if has_ends else {}))

    return [*map(lengthened, loans)]


def _padded_curves(curves: Sequence[Curve]) -> list[Curve]:
    """Give all curves the same optional fields. Missing index rates are the curve's zero rates."""
    if any(x.index_rates is not None for x in curves):
        curves = [
            x if x.index_rates is not None else replaced(x, index_rates=x.zero_rates)
            for x in curves
        ]
    return _with_all_terms(curves, lambda *_: 0.0)


def _padded_revolvers(revolvers: Sequence[Revolver]) -> list[Revolver]:
    """Give all revolvers as many fees as any has, by repeating each one's last fee."""
    most = max(x.fees.shape[-1] for x in revolvers)
    return [replaced(x, fees=_padded(x.fees, most)) for x in revolvers]


_PADDERS: dict[Any, Callable[[Sequence[Any]], list[Any]]] = {
    Grid: _padded_grids,
    Schedule | DatedSchedule: _padded_schedules,
    ScheduledLoan: _padded_loans,
    AbstractBorrower: lambda borrowers: _with_all_terms(borrowers, lambda *_: 0.0),
    Curve: _padded_curves,
    Revolver: _padded_revolvers,
}
"""For each class whose instances can differ in shape, the function that gives them one shape."""
