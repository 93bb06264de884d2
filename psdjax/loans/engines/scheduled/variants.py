"""Where a scheduled loan's value comes from: it is priced again with some terms taken away.

Variants that have the same shape are rows of one loop, and so share their compiled code.
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from psdjax.loans.borrowers.geometric import as_geometric
from psdjax.loans.contracts.continuous_loan import NEVER_REACHED, Loan
from psdjax.loans.contracts.grid import Grid
from psdjax.loans.contracts.scheduled_loan import NO_RATE
from psdjax.loans.engines.continuous import closed_form
from psdjax.loans.engines.continuous.flat_terms import flattened
from psdjax.loans.engines.scheduled.induction import at_known_ratio
from psdjax.loans.engines.scheduled.nodes import Quadrature
from psdjax.loans.market.curve import growth
from psdjax.loans.market.units import PAR
from psdjax.loans.results import Decomposition
from psdjax.numerics.arrays.declarations import replaced
from psdjax.numerics.runtime.failure import guarded

if TYPE_CHECKING:
    from psdjax.loans.engines.scheduled.scheduled_case import ScheduledCase
else:
    ScheduledCase = Any  # its file imports this one

_CHECK = 1.5  # times as fine as the price, whose error is then about ten times the check's
_LEAST_ERROR = 1e-4  # per 100, at the default refinement: the two can agree by chance


def decomposition(case: ScheduledCase, splits_grid: bool) -> Decomposition:
    now, grid, refinement = case.margin_in_force(), case.loan.grid, case.method.refinement
    case = case.with_terms(current_rate=now)
    flat = Grid(grid.thresholds, jnp.full_like(grid.rates, now))
    loans = {"whole": case, "fixed": case.with_terms(grid=flat), "lite": case.without_covenant()}
    if splits_grid:
        raised = Grid(grid.thresholds, jnp.where(grid.rates > now, grid.rates, now))
        loans["raised"] = case.with_terms(grid=raised)
    uncalled = case.without_prepayment()
    if case.loan.call_price is not None or case.loan.prepayment_rate is not None:
        loans["uncalled"] = uncalled
    loans["tested"], continuous = _papers_loan(uncalled)

    found = _prices(loans)
    price, fixed, tested = found["whole"], found["fixed"], found["tested"]
    ups, kept = found.get("raised", jnp.nan) - fixed, found.get("uncalled", price)
    risk_free = _risk_free_price(loans["fixed"])
    other = refinement * _CHECK if refinement * _CHECK <= 8 else refinement / _CHECK
    check = lax.stop_gradient(replaced(case, method=Quadrature(other))).price()
    error = 1.5 * jnp.abs(check - price) + _LEAST_ERROR / refinement**2
    return Decomposition(
        price=price,
        risk_free_price=risk_free,
        default_cost=risk_free - fixed,
        fixed_rate_price=fixed,
        step_ups=ups,
        step_downs=ups - (price - fixed),
        grid_value=price - fixed,
        continuous_price=continuous,
        testing_value=tested - continuous,
        terms_value=kept - tested,
        call_value=price - kept,
        error=lax.stop_gradient(jnp.where(case.has_matured(), 0, error)),
        covenant_value=price - found["lite"],
    )


def _prices(cases: dict[str, ScheduledCase]) -> dict[str, Array]:
    alike: dict[Any, list[str]] = {}
    for name, case in cases.items():
        alike.setdefault(jax.tree.structure(case), []).append(name)
    found: dict[str, Any] = {}
    for names in alike.values():
        rows = jax.tree.map(lambda *x: jnp.stack(x), *(cases[name] for name in names))
        found |= zip(names, lax.map(lambda case: case.price(), rows), strict=True)
    return found


def _risk_free_price(case: ScheduledCase) -> Array:
    induction, live = case.induction(), case.line.live
    claims, odds = induction.claims, induction.odds._replace(fails=None)
    never, nothing = jnp.zeros_like(live), jnp.zeros_like(claims.certain)
    values = at_known_ratio(
        case.loan, claims, odds, case.borrower.level, (never, None), live, nothing
    )
    return case.per_100((claims.certain + values)[-1])


def _papers_loan(case: ScheduledCase) -> tuple[ScheduledCase, Array]:
    """A bullet with the grid and the first covenant (or else the default level), at flat rates.

    This gives it as a loan that is tested on dates, and its price if it is watched always.
    """
    loan, line = case.loan, case.line
    times, maturity = line.periods.times, jnp.where(case.has_matured(), 1, line.maturity)
    lengths, covenant = line.years, case.barrier(NEVER_REACHED * case.borrower.level)
    rate, base = growth(case.rates, maturity[None])[0] / maturity, lengths @ line.floored / maturity

    all_in = Grid(loan.grid.thresholds, loan.grid.rates + base)
    watched = Loan(all_in, covenant, maturity, loan.recovery)
    terms = flattened(watched, as_geometric(case.borrower, maturity), rate)
    continuous = guarded(closed_form.price, terms, ~terms.valid)

    zero, whole = jnp.zeros_like(rate), line.live.astype(times.dtype)
    # Terms are switched off, and not taken out, so that it keeps its shape.
    fails = {"hazard": case.borrower.hazard, "default_level": case.borrower.default_level}
    plain = replaced(case, borrower=replaced(case.borrower, **jax.tree.map(jnp.zeros_like, fails)))
    tested = plain.with_terms(
        covenant=covenant,
        waiver_probability=zero,
        current_rate=zero + NO_RATE,
        breach_recovery=None if loan.breach_recovery is None else loan.recovery,
    ).with_line(
        periods=line.periods._replace(accruals=lengths),
        readings=times,
        covenants=jnp.full_like(times, covenant),
        balances=whole,
        owed=whole,
        discounts=jnp.exp(-rate * times),
        floored=jnp.full_like(times, base),
        expected_base=jnp.full_like(times, base),
    )
    return tested, case.per_100(continuous / PAR)
