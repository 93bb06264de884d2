"""A loan as it is written: tested on dates, floating, amortising and callable."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from psdjax.loans.contracts.continuous_loan import ANY_RECOVERY
from psdjax.loans.contracts.grid import Grid
from psdjax.loans.contracts.schedule import Dates
from psdjax.numerics.arrays.conversion import Numbers, batch_shape, is_traced
from psdjax.numerics.arrays.declarations import (
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    SHARE,
    SWITCH,
    Checked,
    Range,
    all_valid,
    checked_field,
    set_fields,
)

# Loans in one batch have the same terms. These values take a term away from some of them.
NO_CALL = 1e4
"""A `call_price` at which nobody would prepay."""
NO_RATE = -1e3
"""As a `floor` or a `current_rate`, or a floating loan's `base_rate`: it has none."""

CALL_PRICE = Range(lambda x: (x >= 10) & (x <= NO_CALL), "a price per 100, from 10 to 10,000")
LAG = Range(lambda x: (x >= 0) & (x <= 1), "in years, from 0 to 1")
_IN_KIND = Range(SHARE.holds, "a decimal a year, from 0 to 1 (write 250 bp as 0.025)")


class ScheduledLoan(Checked):
    """A loan that pays, and is tested, on dates. docs/models/scheduled.md defines the model.

    On each date, in order: interest is paid at the margin that was set on the date before; the
    covenant is tested; scheduled principal is paid; and the borrower may prepay. A term that is
    left as None is absent. Rates are decimals a year.

    Attributes:
        grid: The margin in each tier, on top of the base rate; so all-in rates if there is none.
        covenant: The ratio at or below which a test is failed; the first test, if it steps.
        schedule: A `Schedule` or a `DatedSchedule`.
        recovery: The share of the balance that is paid at default, from 0 to 1.
        covenant_steps: Shape `(..., M)`. The covenant from the second date on. The last carries on.
        base_rate: The reference rate, such as SOFR: for life or, if `floating`, the fixing for the
            running period.
        floating: Whether the base rate follows the forward rates of the curve.
        floor: The least base rate.
        amortisation: The share of today's balance that is repaid each year.
        instalments: Shape `(..., M)`. The share of today's balance repaid on each date.
        waiver_probability: The chance that a failed test is waived.
        call_price: Per 100, at which the borrower may prepay on any date: a Bermudan call.
        refinancing_cost: Per 100, which prepaying costs the borrower, and the lender does not get.
        current_rate: The margin now in force. By default, that of the borrower's tier.
        reporting_lag: Years by which the ratio that a test reads is older than the test.
        certificate_age: Years by which the borrower's `level` is older than today.
        pik: The rate paid in kind, on top of the cash interest. It joins the balance on each date.
        certificate_ages: For theta alone: whether `level` keeps its date as time passes, rather
            than being measured anew. By default it does where `certificate_age` is above 0.

    Example:
        >>> margins, dates = psd.Grid([0.3], [0.02, 0.03]), psd.Schedule(5.0, tests_per_year=4)
        >>> loan = psd.ScheduledLoan(margins, 0.2, dates, recovery=0.7, base_rate=0.04)
        >>> print(f"{psd.price(loan, borrower, rate=0.04):.2f}")
        104.89
    """

    grid: Grid
    covenant: Float[Array, "..."] = checked_field(POSITIVE)
    schedule: Dates = eqx.field()
    recovery: Float[Array, "..."] = checked_field(SHARE, fit=ANY_RECOVERY)
    covenant_steps: Float[Array, "... steps"] = checked_field(POSITIVE, own_axes=1)
    base_rate: Float[Array, "..."] | None = checked_field(FINITE)
    floating: Float[Array, "..."] | None = checked_field(SWITCH)
    floor: Float[Array, "..."] | None = checked_field(FINITE)
    amortisation: Float[Array, "..."] = checked_field(NON_NEGATIVE)
    instalments: Float[Array, "... instalments"] = checked_field(SHARE, own_axes=1)
    waiver_probability: Float[Array, "..."] = checked_field(SHARE)
    call_price: Float[Array, "..."] | None = checked_field(CALL_PRICE)
    refinancing_cost: Float[Array, "..."] | None = checked_field(NON_NEGATIVE)
    current_rate: Float[Array, "..."] | None = checked_field(FINITE)
    reporting_lag: Float[Array, "..."] | None = checked_field(LAG)
    certificate_age: Float[Array, "..."] = checked_field(NON_NEGATIVE)
    pik: Float[Array, "..."] | None = checked_field(_IN_KIND)
    certificate_ages: Float[Array, "..."] | None = checked_field(SWITCH)

    def __init__(
        self,
        grid: Grid,
        covenant: Numbers,
        schedule: Dates,
        recovery: Numbers,
        *,
        covenant_steps: Numbers = (),
        base_rate: Numbers | None = None,
        floating: Numbers = False,
        floor: Numbers | None = None,
        amortisation: Numbers = 0.0,
        instalments: Numbers = (),
        waiver_probability: Numbers = 0.0,
        call_price: Numbers | None = None,
        refinancing_cost: Numbers | None = None,
        current_rate: Numbers | None = None,
        reporting_lag: Numbers | None = None,
        certificate_age: Numbers = 0.0,
        pik: Numbers | None = None,
        certificate_ages: Numbers | None = None,
    ) -> None:
        if not isinstance(grid, Grid) or not isinstance(schedule, Dates):
            kinds = f"{type(grid).__name__} and {type(schedule).__name__}"
            raise TypeError(f"grid and schedule must be a Grid and a Schedule, not {kinds}.")
        if refinancing_cost is not None and call_price is None:
            raise ValueError("refinancing_cost applies only to a loan with a call_price.")
        if floor is not None and base_rate is None and floating is False:
            raise ValueError("floor applies to the base rate. Give base_rate, or floating=True.")
        self.grid, self.schedule = grid, schedule
        floats = None if floating is False else _as_switch(floating)
        ages = None if certificate_ages is None else _as_switch(certificate_ages)
        set_fields(self, covenant=covenant, covenant_steps=covenant_steps, recovery=recovery)
        set_fields(self, base_rate=base_rate, floating=floats, floor=floor)
        set_fields(self, amortisation=amortisation, instalments=instalments)
        set_fields(self, call_price=call_price, refinancing_cost=refinancing_cost)
        set_fields(self, waiver_probability=waiver_probability, current_rate=current_rate)
        set_fields(self, reporting_lag=reporting_lag, certificate_age=certificate_age, pik=pik)
        set_fields(self, certificate_ages=ages)

    @property
    def preferred_block(self) -> int:
        """For `blockwise`: a loan takes room for each of its dates."""
        return max(20, 2400 // self.schedule.size)

    def __check_init__(self) -> None:
        shape = batch_shape(ScheduledLoan=self)
        if not is_traced(self):
            for wording, holds in _conditions(jax.tree.map(np.asarray, self), np).items():
                if not np.all(holds):
                    index = np.unravel_index(np.argmin(np.broadcast_to(holds, shape)), shape)
                    place = f"Loan {[int(i) for i in index]}: " if index else ""
                    raise ValueError(place + wording)


def _as_switch(flags: Numbers) -> Any:
    xp: Any = jnp if is_traced(flags) else np
    return xp.asarray(flags, float)


def _conditions(loan: ScheduledLoan, xp: Any) -> dict[str, Any]:
    """Where each condition that ties fields together holds."""
    schedule = loan.schedule
    count, slack = schedule.count(xp), xp.finfo(loan.covenant.dtype).eps ** 0.5
    repaid = loan.amortisation * schedule.term(xp) + loan.instalments.sum(-1)
    lag = 0 if loan.reporting_lag is None else loan.reporting_lag

    def any_late(changes: Any, first: int) -> Any:
        """Whether one of these, on the dates from `first` on, comes after maturity."""
        places = xp.arange(first, first + changes.shape[-1], dtype=count.dtype)
        return (changes & (places >= xp.maximum(count, 1)[..., None])).any(-1)

    steps = loan.covenant_steps
    late_step = any_late(steps[..., :1] != loan.covenant[..., None], 1)
    late_step = late_step | any_late(steps[..., 1:] != steps[..., :-1], 2)
    return {
        "the schedule has more dates than most_tests.": count <= schedule.size,
        "amortisation and instalments add up to more than the balance.": repaid <= 1 + slack,
        "an instalment falls after maturity.": ~any_late(loan.instalments > 0, 0),
        "a covenant step falls after maturity.": ~late_step,
        "certificate_age is more than reporting_lag and two periods, so a later certificate is "
        "overdue.": loan.certificate_age <= oldest_certificate(lag, schedule.tests_per_year),
    }


def oldest_certificate(reporting_lag: Any, tests_per_year: Any) -> Any:
    return reporting_lag + 2.05 / tests_per_year  # calendar periods vary in length


def is_valid(loan: ScheduledLoan) -> Array:
    """What the constructor checks, for one loan whose values it could not see."""
    return all_valid(loan) & jnp.stack([*_conditions(loan, jnp).values()]).all()
