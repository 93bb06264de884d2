"""What the lender is paid for each 100 that is prepaid, on each date of a scheduled loan."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from psdjax.loans.contracts.scheduled_loan import NO_CALL, ScheduledLoan
from psdjax.loans.contracts.timeline import Timeline, following
from psdjax.loans.market.units import PAR


def prepayment_prices(loan: ScheduledLoan, line: Timeline, margin: Array) -> tuple[Array, Array]:
    """Return the price of a call, and that of prepayment for another reason, without any exit fee.

    The first is `NO_CALL` where the borrower cannot call. `margin` is the margin in force today,
    at which a make-whole counts the interest that the lender forgoes.
    """
    on_call = line.call_prices
    pays_premium = on_call < NO_CALL
    if loan.soft_call is not None:
        pays_premium &= loan.soft_call == 0
    on_sale = jnp.where(pays_premium, on_call, PAR)
    if line.is_made_whole is None:
        return on_call, on_sale
    make_whole = _make_whole_prices(line, margin)
    return (
        jnp.where(line.is_made_whole, make_whole, on_call),
        jnp.where(line.is_made_whole, make_whole, on_sale),
    )


def _make_whole_prices(line: Timeline, margin: Array) -> Array:
    """Return, on each date, the value of the next call price and of the interest until then.

    A loan that is never callable is made whole up to its maturity, where it is repaid at par.
    """
    assert line.make_whole_discounting is not None
    is_before_maturity = following(line.live)
    strikes = jnp.where(is_before_maturity, line.call_prices, PAR)
    dates = jnp.arange(len(strikes))
    # For each date, this is the index of the first date from it on that has a call price.
    first_call = lax.cummin(jnp.where(strikes < NO_CALL, dates, len(dates) - 1), reverse=True)

    discounts = jnp.exp(-jnp.cumsum(line.make_whole_discounting))
    coupons = jnp.where(line.live, PAR * line.periods.accruals * (line.floored + margin), 0)
    interest_so_far = jnp.cumsum(coupons * discounts)
    up_to_first_call = (interest_so_far + strikes * discounts)[first_call]
    return jnp.maximum((up_to_first_call - interest_so_far) / discounts, strikes[first_call])
