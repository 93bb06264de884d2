"""What the functions of a loan return, whichever kind of loan it is."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from psdjax._display import Legible
from psdjax._status import Result
from psdjax.numerics.arrays.conversion import OWN_AXES


def _optional_list() -> Any:
    return eqx.field(default=None, metadata={OWN_AXES: 1})


class Greeks(Legible, eqx.Module):
    """A price per 100 and its partial derivatives, each per unit of its input, all else held.

    Attributes:
        price: The price.
        delta: In the borrower's level.
        gamma: Twice in the level. A `Loan`'s jumps on a threshold, where this is the mean.
        vega: In volatility.
        rho: In the risk-free rate, or in all of a curve's `zero_rates` together. The drift and the
            grid's rates are held.
        theta: The change a year as time passes: minus the derivative in maturity.
        d_drift: In the drift, if the borrower has one.
        d_covenant: In the covenant, with any steps moved as far.
        d_recovery: In the recovery.
        d_margin: In the rates of all tiers together, and in that now in force.
        d_thresholds: Shape `(..., K)`. In each threshold.
        d_rates: Shape `(..., K + 1)`. In each tier's rate.
        d_covenant_steps: Shape `(..., M)`. In each of a `ScheduledLoan`'s; otherwise None.
        d_zero_rates: Shape `(..., P)`. In each of a curve's `zero_rates`; None without a curve.
        d_index_rates: The same for its `index_rates`.
        others: By name, the derivative in each other input of a `ScheduledLoan` and its borrower;
            None for a term that is absent. Each is an attribute too, as `d_floor`, `d_call_price`,
            `d_hazard` and `d_amortisation` are.

    Example:
        >>> found = psd.greeks(scheduled_loan, borrower, rate=0.04)
        >>> print(f"{found.vega:.2f} {found.d_amortisation:.2f} {found.d_floor}")
        -74.28 -7.86 None
    """

    price: Float[Array, "*batch"]
    delta: Float[Array, "*batch"]
    gamma: Float[Array, "*batch"]
    vega: Float[Array, "*batch"]
    rho: Float[Array, "*batch"]
    theta: Float[Array, "*batch"]
    d_drift: Float[Array, "*batch"] | None
    d_covenant: Float[Array, "*batch"]
    d_recovery: Float[Array, "*batch"]
    d_margin: Float[Array, "*batch"]
    d_thresholds: Float[Array, "*batch thresholds"] = eqx.field(metadata={OWN_AXES: 1})
    d_rates: Float[Array, "*batch tiers"] = eqx.field(metadata={OWN_AXES: 1})
    d_covenant_steps: Float[Array, "*batch steps"] | None = _optional_list()
    d_zero_rates: Float[Array, "*batch pillars"] | None = _optional_list()
    d_index_rates: Float[Array, "*batch pillars"] | None = _optional_list()
    others: dict[str, Any] = eqx.field(default_factory=dict, repr=False)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("d_") and name[2:] in vars(self).get("others", ()):
            return self.others[name[2:]]
        raise AttributeError(f"These greeks have no {name!r}.")

    def _shown(self) -> dict[str, Any]:
        others = {f"d_{k}": x for k, x in self.others.items() if x is not None and x.size}
        return super()._shown() | others


class Decomposition(Legible, eqx.Module):
    """A price per 100, split in two ways. The first follows Mjøs et al. (2011), section 5.1.

    `price = risk_free_price - default_cost + step_ups - step_downs`

    `price = continuous_price + testing_value + terms_value + call_value`

    Attributes:
        price: The loan.
        risk_free_price: A loan at today's rate that cannot default (equation 9).
        default_cost: `risk_free_price - fixed_rate_price`.
        fixed_rate_price: The Black-Cox loan: today's rate, with the covenant (equation 7).
        step_ups: The lender's digital puts: what the tiers above today's rate add to that.
        step_downs: The borrower's digital calls: what those below then take away.
        grid_value: `step_ups - step_downs`, which is `price - fixed_rate_price`.
        continuous_price: The paper's loan: a bullet with this grid and the first covenant, watched
            continuously, at flat rates.
        testing_value: What testing and paying that loan on dates adds.
        terms_value: What the other terms then add: all but prepayment, and with them the default
            level, sudden default and the shape of the curve.
        call_value: What prepayment, for any reason, then adds. It is normally negative.
        error: For a `ScheduledLoan`, an estimate of the error in `price`; otherwise 0.
        covenant_value: In neither sum: the price less that of the same loan with no covenant.

    Example:
        >>> parts = psd.loans.decompose(loan, borrower, rate=0.04)
        >>> print(f"{parts.risk_free_price:.2f} {parts.default_cost:.2f} {parts.grid_value:.2f}")
        109.06 6.35 0.89
    """

    price: Float[Array, "*batch"]
    risk_free_price: Float[Array, "*batch"]
    default_cost: Float[Array, "*batch"]
    fixed_rate_price: Float[Array, "*batch"]
    step_ups: Float[Array, "*batch"]
    step_downs: Float[Array, "*batch"]
    grid_value: Float[Array, "*batch"]
    continuous_price: Float[Array, "*batch"]
    testing_value: Float[Array, "*batch"]
    terms_value: Float[Array, "*batch"]
    call_value: Float[Array, "*batch"]
    error: Float[Array, "*batch"]
    covenant_value: Float[Array, "*batch"] | None = None


class Outlook(Legible, eqx.Module):
    """How a loan ends, under the measure of the borrower's drift.

    Attributes:
        default_probability: That it defaults.
        call_probability: That it is prepaid.
        expected_life: The mean years for which each unit of today's balance stays lent.

    Example:
        >>> print(f"{psd.loans.outlook(loan, borrower, rate=0.04).expected_life:.2f}")
        4.58
    """

    default_probability: Float[Array, "*batch"]
    call_probability: Float[Array, "*batch"]
    expected_life: Float[Array, "*batch"]


def _by_date(axes: int = 1) -> Any:
    return eqx.field(metadata={OWN_AXES: axes})


class CashFlows(Legible, eqx.Module):
    """What a scheduled loan is expected to pay on each date, per 100, under the pricing measure.

    The five receipts, from `interest` to `recovery`, times `discount_factor` add up to the price.
    Each field has the shape `(..., dates)`. Past maturity the dates are padding: they have the last
    date's time, and no money.

    Attributes:
        times: Years from today.
        balance: Lent over the period that the date ends.
        interest: In cash. What is paid in kind joins the balance.
        fees: For waivers.
        principal: As scheduled.
        prepayment: At the call price, for any reason.
        recovery: After a default, or a breach that is not waived.
        loss: The rest of the lender's claim there.
        discount_factor: With any spread.

    Example:
        >>> flows = psd.loans.cash_flows(scheduled_loan, borrower, rate=0.04)
        >>> print(f"{flows.receipts @ flows.discount_factor:.2f}")
        104.89
    """

    times: Float[Array, "*batch dates"] = _by_date()
    balance: Float[Array, "*batch dates"] = _by_date()
    interest: Float[Array, "*batch dates"] = _by_date()
    fees: Float[Array, "*batch dates"] = _by_date()
    principal: Float[Array, "*batch dates"] = _by_date()
    prepayment: Float[Array, "*batch dates"] = _by_date()
    recovery: Float[Array, "*batch dates"] = _by_date()
    loss: Float[Array, "*batch dates"] = _by_date()
    discount_factor: Float[Array, "*batch dates"] = _by_date()

    @property
    def receipts(self) -> Float[Array, "*batch dates"]:
        """The five together."""
        return self.interest + self.fees + self.principal + self.prepayment + self.recovery


class States(Legible, eqx.Module):
    """The chance of each state just after each date, under the pricing measure.

    The chances add up to 1, but for `accelerated`, which is a part of `in_default`.

    Attributes:
        times: Shape `(..., dates)`. Years from today. Past maturity the last date is repeated.
        tiers: Shape `(..., dates, K + 1)`. Running within its covenant, by tier, best first.
        in_breach: Running after a breach that was waived on that date.
        repaid: By then, early or on time.
        in_default: By then: it has ended in a recovery.
        accelerated: The part of that which followed a breach that was not waived. In the rest, the
            borrower failed.

    Example:
        >>> print(f"{psd.loans.states(scheduled_loan, borrower, rate=0.04).repaid[-1]:.1%}")
        83.0%
    """

    times: Float[Array, "*batch dates"] = _by_date()
    tiers: Float[Array, "*batch dates tiers"] = _by_date(2)
    in_breach: Float[Array, "*batch dates"] = _by_date()
    repaid: Float[Array, "*batch dates"] = _by_date()
    in_default: Float[Array, "*batch dates"] = _by_date()
    accelerated: Float[Array, "*batch dates"] = _by_date()


class CreditLosses(Legible, eqx.Module):
    """A loan's default in the real world, within twelve months and over its life.

    Attributes:
        default_probability_1y: That it ends in a recovery within a year.
        default_probability: That it ever does.
        expected_loss_1y: The claim that is not recovered in those first defaults, per 100 of
            today's balance, discounted at the loan's yield.
        expected_loss: The same for all defaults.
        undrawn_loss_1y: Per 100 undrawn of a revolver, if one was given.
        undrawn_loss: Likewise.

    Example:
        >>> found = psd.loans.credit_losses(loan, borrower, 0.04, risk_premium=0.03, yield_=0.06)
        >>> print(f"{found.default_probability:.1%} {found.expected_loss:.2f}")
        13.4% 3.37
    """

    default_probability_1y: Float[Array, "*batch"]
    default_probability: Float[Array, "*batch"]
    expected_loss_1y: Float[Array, "*batch"]
    expected_loss: Float[Array, "*batch"]
    undrawn_loss_1y: Float[Array, "*batch"] | None = None
    undrawn_loss: Float[Array, "*batch"] | None = None


class Yields(Result):
    """The return at a price, if the margin stays as it is and the loan does not default.

    All compound as the loan pays: on its dates and its day count, or else continuously.

    Attributes:
        to_maturity: The flat rate that discounts the payments until maturity to the price.
        discount_margin: What does so when added to each period's base rate, before any floor.
            Where the grid's rates are all-in, as a `Loan`'s are, it is the same.
        to_worst: The lowest yield to maturity or to a call on any date.
        discount_margin_3y: The discount margin if the loan is repaid at par in three years, or
            when it matures if that is sooner.
        status: A `Status` code.

    Example:
        >>> print(f"{psd.loans.yields(loan, borrower, 0.04, price=98.0).to_maturity:.4f}")
        0.0647
    """

    to_maturity: Float[Array, "*batch"]
    discount_margin: Float[Array, "*batch"]
    to_worst: Float[Array, "*batch"] | None = None
    discount_margin_3y: Float[Array, "*batch"] | None = None


class ExpectedReturn(Result):
    """What a lender can expect to earn on a loan, after prepayment and default.

    Attributes:
        rate: The internal rate of return of the expected cash flows. It is a decimal a year, and
            compounds yearly on ACT/365F, as a spreadsheet's XIRR does.
        multiple: The multiple of money: all that is expected back, over the price with its accrued
            interest.
        status: A `Status` code.

    Example:
        >>> earned = psd.loans.expected_return(scheduled_loan, borrower, 0.04, price=98.0)
        >>> print(f"{earned.multiple:.2f}")
        1.27
    """

    rate: Float[Array, "*batch"]
    multiple: Float[Array, "*batch"]


class RateRisk(Legible, eqx.Module):
    """What a loan loses, per 100, when a rate rises.

    Attributes:
        price: With accrued interest.
        cs01: For a basis point on the spread, which moves only the discounting.
        dv01: For a basis point on the risk-free rate at every tenor, which moves a floating
            loan's coupons too.
        spread_duration: In years: `cs01` as a share of the price, per unit of spread.
        spread_convexity: In years squared: the price's second difference over 10 basis points of
            spread either way, as a share of the price. A call makes it negative.

    Example:
        >>> print(f"{psd.loans.rate_risk(loan, borrower, rate=0.04).spread_duration:.2f}")
        4.07
    """

    price: Float[Array, "*batch"]
    cs01: Float[Array, "*batch"]
    dv01: Float[Array, "*batch"]
    spread_duration: Float[Array, "*batch"]
    spread_convexity: Float[Array, "*batch"] | None = None


class Estimate(Result):
    """The result of a simulation.

    Attributes:
        price: Per 100, with accrued interest.
        standard_error: Of that price.
        status: A `Status` code.

    Example:
        >>> found = psd.loans.simulated_price(scheduled_loan, borrower, 0.04, jax.random.key(0))
        >>> print(f"{found.price:.1f} ± {found.standard_error:.2f}")
        104.9 ± 0.03
    """

    price: Float[Array, "*batch"]
    standard_error: Float[Array, "*batch"]
