"""The coupon at which debt that matures is issued at par."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from psdjax._status import Solution, Status, failed, first_failure, first_status
from psdjax.numerics import FiniteDifference
from psdjax.numerics.arrays.conversion import Numbers, as_floats
from psdjax.numerics.arrays.declarations import POSITIVE, checked
from psdjax.numerics.runtime.jaxprs import held
from psdjax.numerics.solvers.batches import for_batches_of_any_size, solve_each
from psdjax.numerics.solvers.roots import find_root
from psdjax.perpetual.coupons import Obligation
from psdjax.perpetual.firm import AnyFirm
from psdjax.term.claims import check_debt, standing
from psdjax.term.model import Model, Terms, annuity


def coupon_shift(
    debt: Obligation,
    firm: AnyFirm,
    rate: Numbers,
    maturity: Numbers,
    principal: Numbers,
    *,
    amount: Numbers | None = None,
    method: FiniteDifference | None = None,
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
    check_debt(debt, firm)
    terms = Terms(maturity, principal, method)
    wanted = checked(principal if amount is None else amount, "amount", POSITIVE)
    return _coupon_shift(debt, firm, as_floats(rate, "rate"), terms, wanted)


@for_batches_of_any_size
@jax.jit
def _coupon_shift(
    debt: Obligation, firm: AnyFirm, rate: Array, terms: Terms, amount: Array
) -> Solution:
    return solve_each(_shift, debt=debt, firm=firm, rate=rate, terms=terms, amount=amount)


def _shift(debt: Obligation, firm: AnyFirm, rate: Array, terms: Terms, amount: Array) -> Solution:
    def solved(shift: Array) -> tuple[Array, Array]:
        model = Model.of(debt.shifted(shift), firm, rate, terms)
        found = model.solved(with_chance=False)
        assert found.lower is not None
        worth = model.today(found.claims[0], found.lower[0], model.recovered)
        return worth / amount - 1, standing(model, found)[0]

    model = Model.of(debt, firm, rate, terms)
    status = first_status({Status.INVALID: ~POSITIVE.holds(amount)}, model.status)
    # Start where the debt, if it could not default, would be worth a little less than the amount.
    unit = lax.stop_gradient(amount / annuity(rate, terms.maturity))
    start = held(lambda: unit * (0.98 - model.riskless() / amount))
    root = find_root(
        lambda shift: solved(shift)[0],
        lambda share: start + unit * jnp.expm1(4 * share) / 12,
        cells=8,
        skip=failed(status),
        counts=False,
        noise=1e-7,
    )
    reached = first_status({Status.PAST_CAPACITY: root.status == Status.NO_ROOT}, root.status)
    sound = held(lambda: solved(root.value)[1])
    return Solution(first_failure(status, reached, sound), root.value)
