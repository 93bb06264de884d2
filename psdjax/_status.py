"""The codes by which solvers report success or failure, and the base class of their results."""

import enum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from psdjax._display import Legible, Verbatim


class Status(enum.IntEnum):
    """The outcome of one element of a solve. `Status(code).message` gives its cause and remedy.

    The codes are stable. The value is NaN for every status but `OK` and `SEVERAL_ROOTS`.
    """

    OK = 0
    INVALID = 1
    NO_ROOT = 2
    SEVERAL_ROOTS = 3
    INSENSITIVE = 4
    NOT_CONVERGED = 5
    IN_BREACH = 6
    MATURED = 7
    ILL_POSED = 8
    INACCURATE = 9
    SEVERAL_REGIONS = 10
    PAST_CAPACITY = 11
    NO_EQUILIBRIUM = 12
    PAST_TRIGGER = 13
    NO_ISSUE_PRICE = 14
    ABOVE_PAR = 15
    UNORDERED = 16
    OFF_THE_LINE = 17
    NO_ROOM = 18
    DEFAULTED = 19

    @property
    def message(self) -> str:
        """The cause and a remedy, or the empty string for `OK`."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "",
    Status.INVALID: (
        "An input is not finite or is outside its range. Build the inputs from concrete "
        "values, outside jit and vmap, to see which."
    ),
    Status.NO_ROOT: (
        "No value in the range searched reaches the target. Check the target and its unit, "
        "or evaluate over the range to see what can be reached."
    ),
    Status.SEVERAL_ROOTS: (
        "More than one value reaches the target, and this is the lowest. Evaluate over the "
        "range to see the others."
    ),
    Status.INSENSITIVE: (
        "The target is met, but so is it by any value nearby, to within rounding. Solve for "
        "an input that the result depends on."
    ),
    Status.NOT_CONVERGED: (
        "The iteration stopped before it converged. Use float64, and check the inputs for "
        "extreme values."
    ),
    Status.IN_BREACH: (
        "The borrower is at or past the covenant, so the loan is worth its recovery whatever "
        "its other terms. Check the level and the covenant."
    ),
    Status.MATURED: (
        "The loan has matured, so it is worth par whatever its other terms. Check the maturity."
    ),
    Status.ILL_POSED: (
        "The problem has no single finite solution. Check that the discount rate is positive and "
        "above the growth rate, that volatility is positive, and that the nodes rise."
    ),
    Status.INACCURATE: (
        "The error estimate is above the tolerance. Use more cells and float64, and list any "
        "jump or kink in the flow."
    ),
    Status.SEVERAL_REGIONS: (
        "The best policy is not one stopping boundary a side with few switches between. Check "
        "for a flow that turns positive again beyond the boundary, or allow more switches."
    ),
    Status.PAST_CAPACITY: (
        "No coupon raises this amount: past a point, a higher one only brings default nearer. "
        "Raise less."
    ),
    Status.NO_EQUILIBRIUM: (
        "Whatever the lenders expect, the firm gains by doing otherwise. In screening, put less "
        "weight on market capitalisation, or raise more; with a trigger, change its terms."
    ),
    Status.PAST_TRIGGER: (
        "The assets are below a trigger that has not fired. Lower the trigger, or say how many "
        "have fired."
    ),
    Status.NO_ISSUE_PRICE: (
        "The bond has no price at issue: if lenders expect the trigger to be honoured, they pay so "
        "much that the shareholders refuse it, and the reverse. Give par, or a smaller fraction."
    ),
    Status.ABOVE_PAR: (
        "A cash crunch at the trigger would hand the lenders more than par, which the model "
        "excludes. Lower the trigger, or check the bankruptcy loss."
    ),
    Status.UNORDERED: "The low volatility is not below the high one. Swap them, or skip the pair.",
    Status.OFF_THE_LINE: "The balance is negative or above the credit limit. Check it.",
    Status.NO_ROOM: (
        "So many thresholds do not fit between the covenant and the best ratio that is likely. Ask "
        "for fewer levels or a smaller threshold_step, and check as_leverage."
    ),
    Status.DEFAULTED: (
        "The tape shows the loan to be in default, so it is worth its recovery whatever its other "
        "terms. Check its maturity, its rating and its flags."
    ),
}


def failed(status: Any) -> Any:
    """Return whether each status is a failure: anything but `OK` and `SEVERAL_ROOTS`."""
    return (status != Status.OK) & (status != Status.SEVERAL_ROOTS)


def first_failure(*statuses: Array) -> Array:
    """Return, for each element, the first of these statuses that is a failure, or else `OK`."""
    status = jnp.int32(Status.OK)
    for earlier in reversed(statuses):
        status = jnp.where(failed(earlier), earlier, status)
    return status


def first_status(outcomes: dict[Status, Any], otherwise: Any = Status.OK) -> Any:
    """Return, for each element, the first status whose condition holds, or else `otherwise`.

    `outcomes` maps each status to its condition. If the conditions are all NumPy arrays and
    `otherwise` is not a JAX array, the work is done in NumPy.
    """
    is_on_host = all(isinstance(x, np.ndarray) for x in outcomes.values())
    xp: Any = np if is_on_host and not isinstance(otherwise, jax.Array) else jnp
    status = xp.asarray(otherwise, np.int32)
    for outcome, condition in reversed(outcomes.items()):
        status = xp.where(condition, np.int32(outcome), status)
    return status


class Result(Legible, eqx.Module):
    """The base class of every solver's result, which holds a `Status` code for each element."""

    status: Int[Array, "*batch"]

    @property
    def message(self) -> str | np.ndarray:
        """The message of each element's status: one string, or an array of them."""
        return np.array([status.message for status in Status], object)[np.asarray(self.status)]

    def _columns(self) -> dict[str, Any]:
        names = np.array([status.name.lower() for status in Status])
        return super()._columns() | {"status": names[np.asarray(self.status)]}

    def _shown(self) -> dict[str, Any]:
        """Return the fields to show, with the statuses counted by name and their messages added."""
        shown, codes = super()._shown(), self.status
        if isinstance(codes, jax.core.Tracer) or not hasattr(codes, "__array__"):
            return shown
        if codes.dtype.kind != "i":  # The derivative of a result has no integer codes to show.
            return {name: x for name, x in shown.items() if name != "status"}
        distinct_codes, counts = np.unique(np.asarray(codes), return_counts=True)
        statuses = [Status(code) for code in distinct_codes]
        names = [
            f"{n:,} " * bool(codes.ndim) + x.name for x, n in zip(statuses, counts, strict=True)
        ]
        messages = [x.message for x in statuses if x.message]
        shown["status"] = Verbatim(" + ".join(names))
        return shown | {"message": " ".join(messages)} if messages else shown


class Solution(Result):
    """The answer to a problem with one unknown.

    Attributes:
        value: The answer; NaN where the solve failed.
        status: A `Status` code for each element.
    """

    value: Float[Array, "*batch"]
