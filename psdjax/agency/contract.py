"""The optimal contract between investors and a manager (Grochulski and Wong 2018, section 4)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from psdjax._status import Result, Solution, Status, first_failure, first_status
from psdjax.agency.model import Model, is_admissible
from psdjax.agency.policy import best_policy
from psdjax.agency.regions import Regions
from psdjax.numerics import FiniteDifference, fd
from psdjax.numerics.arrays.conversion import Numbers, as_floats
from psdjax.numerics.fd.problem import clamp
from psdjax.numerics.solvers.batches import solve_each

# This is the default number of cells between the outside option and the payout boundary.
_CELLS = 32


class Contract(Result):
    """The optimal contract, in terms of the value W that the manager has been promised.

    W moves with the cash flow. The firm is liquidated when W falls to the outside option.

    Attributes:
        payout_boundary: W¹, the promise at which the manager is paid.
        distress_boundary: W̃, the promise below which the firm searches for a reorganisation. It is
            the outside option if the firm never does.
        initial_promise: W₀, the promise to a new manager that is best for investors.
        initial_value: b₀, the investors' value at that promise.
        monitoring_value: M, the investors' value on entering reorganisation.
        error: An estimate of the error in the investors' value, at any promise.
        iterations: The number of policies tried.
        model: The model that was solved.
        status: A `Status` code.
    """

    payout_boundary: Float[Array, "*batch"]
    distress_boundary: Float[Array, "*batch"]
    initial_promise: Float[Array, "*batch"]
    initial_value: Float[Array, "*batch"]
    monitoring_value: Float[Array, "*batch"]
    error: Float[Array, "*batch"]
    iterations: Int[Array, "*batch"]
    model: Model = eqx.field(repr=False)
    curve: fd.Interpolant = eqx.field(repr=False)
    method: FiniteDifference = eqx.field(repr=False)

    @property
    def uses_monitoring(self) -> Bool[Array, "*batch"]:
        """Whether reorganisation is ever worth seeking: the paper's condition 4."""
        return regions_of(self).searches

    def value(self, promise: Numbers) -> Float[Array, "..."]:
        """Return b(W), the investors' value. It is NaN for a promise below the outside option.

        Any promise above the payout boundary is paid down to it at once.
        """
        return _value(self, as_floats(promise, "promise"))


def solve(model: Model, *, method: FiniteDifference | None = None) -> Contract:
    """Find the optimal contract.

    Where `search_rate` is 0, or reorganisation is not worth its cost, it is that of DeMarzo and
    Sannikov (2006). Models of both kinds may share a batch.

    Args:
        model: A `Model`. The leading axes of its fields broadcast.
        method: `FiniteDifference(cells=32, tolerance=1e-6)` by default. The tolerance is a share
            of the first-best value, cash_flow / rate.

    Returns:
        A `Contract`.

    Example:
        >>> print(f"{psd.agency.solve(model).payout_boundary:.2f}")
        26.39
    """
    return _solve(model, checked_method(model, method))


def checked_method(model: object, method: object) -> FiniteDifference:
    """Refuse a model or a method of the wrong type, and return the method or its default."""
    if not isinstance(model, Model):
        raise TypeError(f"Expected an agency.Model, not {type(model).__name__}.")
    if not isinstance(method, FiniteDifference | None):
        raise TypeError("method must be None or psd.FiniteDifference().")
    return method or FiniteDifference()


def check_contract(contract: object) -> None:
    if not isinstance(contract, Contract):
        raise TypeError(f"Expected the result of agency.solve, not {type(contract).__name__}.")


def regions_of(contract: Contract) -> Regions:
    return Regions(contract.model, contract.distress_boundary, contract.payout_boundary)


def cells_of(method: FiniteDifference) -> int:
    return method.cells or _CELLS


def accuracy(method: FiniteDifference, share: Array) -> Array:
    """Return `INACCURATE` if the relative error `share` is past the tolerance, or else `OK`."""
    tolerance = method.tolerance or (1e-6 if share.dtype.itemsize == 8 else 1e-3)
    return first_status({Status.INACCURATE: ~(share <= tolerance)})


@jax.jit
def _solve(model: Model, method: FiniteDifference) -> Contract:
    return solve_each(contract_of, model=model, method=method)


def contract_of(model: Model, method: FiniteDifference) -> Contract:
    """Do what `solve` does, for a single model rather than a batch.

    A failure shows only in the status: the figures are not yet replaced by NaN.
    """
    invalid = ~is_admissible(model)
    policy, worth, count, status = best_policy(model, cells_of(method), skip=invalid)
    error = jax.lax.stop_gradient(worth.curve.errors.max())
    accuracy_status = accuracy(method, error * model.rate / model.cash_flow)
    return Contract(
        status=first_failure(first_status({Status.INVALID: invalid}), status, accuracy_status),
        payout_boundary=policy.payout,
        distress_boundary=policy.distress,
        initial_promise=policy.start,
        initial_value=worth.initial,
        monitoring_value=worth.monitoring,
        error=error,
        iterations=count,
        model=model,
        curve=worth.curve,
        method=method,
    )


@jax.jit
def _value(contract: Contract, promise: Array) -> Array:
    def solve_one(contract: Contract, promise: Array) -> Solution:
        payout_boundary = contract.payout_boundary
        after_payout = jnp.where(promise > payout_boundary, payout_boundary, promise)
        invalid = first_status({Status.INVALID: ~(promise >= contract.model.outside_option)})
        return Solution(
            first_failure(contract.status, invalid),
            contract.curve(after_payout) - (promise - after_payout),
        )

    return solve_each(solve_one, contract=contract, promise=promise).value


def promise_at(contract: Contract, balance: Array | None) -> tuple[Array, Array]:
    """Return the promise at this draw on the credit line, and a status.

    With no `balance` it is the initial promise. A draw that is outside the credit line by more than
    rounding has the status `OFF_THE_LINE`.
    """
    if balance is None:
        return contract.initial_promise, contract.status
    regions, floor = regions_of(contract), contract.model.outside_option
    promise, slack = regions.promise(balance), 8 * jnp.finfo(balance.dtype).eps * regions.payout
    inside = (promise >= floor - slack) & (promise <= regions.payout + slack)
    # The clamp changes the value but not the derivative. It is there to take off rounding, and an
    # ordinary clamp would lose the derivatives at either end of the line.
    promise += jax.lax.stop_gradient(clamp(promise, floor, regions.payout) - promise)
    return promise, first_failure(contract.status, first_status({Status.OFF_THE_LINE: ~inside}))
