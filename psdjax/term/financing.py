"""The coupon at which debt that matures is issued at par."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from psdjax._status import Solution, Status, failed, first_failure, first_status
from psdjax.numerics.arrays.conversion import Numbers, as_floats
from psdjax.numerics.arrays.declarations import POSITIVE, checked
from psdjax.numerics.runtime.jaxprs import held
from psdjax.numerics.solvers.batches import for_batches_of_any_size, solve_each
from psdjax.numerics.solvers.roots import find_root
from psdjax.perpetual.coupons import Obligation
from psdjax.perpetual.firm import AnyFirm
from psdjax.term.methods import by_best_method, riskless, valued
from psdjax.term.terms import IntegralEquation, Method, Terms, Valuation, annuity, standing

_CELLS = 8  # in which the range of shifts is searched


def coupon_shift(
    debt: Obligation,
    firm: AnyFirm,
    rate: Numbers,
    maturity: Numbers,
    principal: Numbers,
    *,
    amount: Numbers | None = None,
    method: Method | None = None,
) -> Solution:
    """What to add to the coupon, in every state, for the debt to be issued at par.

    Debt value is humped in the coupon. This is the lower root, and an amount above the peak has the
    status `PAST_CAPACITY`. `debt.shifted(shift)` is the contract, and the shift of `FixedCoupon(0)`
    is the par coupon.

    Args:
        debt: As for `value`, and so are `firm`, `rate`, `maturity`, `principal` and `method`.
        amount: The cash to raise, if that is not the principal.

    Returns:
        A `Solution`, in money a year.

    Example:
        >>> print(f"{psd.term.coupon_shift(consol, firm, 0.06, 7.0, principal=70.0).value:.2f}")
        0.93
    """
    terms = Terms(maturity, principal, method)
    wanted = checked(principal if amount is None else amount, "amount", POSITIVE)
    return by_best_method(_coupon_shift, debt, firm, terms, as_floats(rate, "rate"), wanted)


@for_batches_of_any_size
@jax.jit
def _coupon_shift(
    debt: Obligation, firm: AnyFirm, terms: Terms, rate: Array, amount: Array
) -> Solution:
    return solve_each(_shift, debt=debt, firm=firm, rate=rate, terms=terms, amount=amount)


def _shift(debt: Obligation, firm: AnyFirm, rate: Array, terms: Terms, amount: Array) -> Solution:
    def valued_with(shift: Array) -> Valuation:
        return valued(debt.shifted(shift), firm, rate, terms)

    is_valid = POSITIVE.holds(amount)
    status = first_status({Status.INVALID: ~is_valid}, standing(debt, firm, rate, terms))
    # Start where the debt, if it could not default, would be worth a little less than the amount.
    unit = lax.stop_gradient(amount / annuity(rate, terms.maturity))
    start = held(lambda: unit * (0.98 - riskless(debt, firm, rate, terms) / amount))

    def span(share: Array) -> Array:
        return start + unit * jnp.expm1(4 * share) / 12

    root = find_root(
        lambda shift: valued_with(shift).debt / amount - 1,
        span,
        cells=_CELLS,
        skip=failed(status),
        counts=False,
        noise=1e-7,
    )
    is_missing = root.status == Status.NO_ROOT
    checked_shifts = root.value[None]
    if isinstance(terms.method, IntegralEquation):
        # The amount is past capacity only if the method worked at every shift on the way there.
        on_the_way = span(jnp.linspace(0, 1, _CELLS + 1))
        checked_shifts = jnp.where(is_missing, on_the_way, root.value)
    sound = held(lambda: jax.vmap(lambda x: valued_with(x).status)(checked_shifts))
    reached = first_status({Status.PAST_CAPACITY: is_missing}, root.status)
    doubts = sound if isinstance(terms.method, IntegralEquation) else ()
    return Solution(first_failure(status, *doubts, reached, *sound), root.value)
