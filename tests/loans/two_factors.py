"""A loan whose call follows the market, by brute force and by simulation, in NumPy and SciPy.

Both methods follow the model's definition, and use nothing of psdjax. A loan is a dictionary of
its terms, with the `times` and `accruals` of its quarterly dates. All money is per 100 lent today.
"""

import math
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from scipy import integrate, special, stats

NO_CALL = 1e4
NO_MAKE_WHOLE = -1e3
REACH = 5.5  # The cells of both factors reach this many standard deviations from their mean.


class Figures(NamedTuple):
    price: float
    default_probability: float
    call_probability: float


class CostSurface(NamedTuple):
    """The borrower's cost of going on after one date, per 100 of the balance that is left."""

    edges: np.ndarray  # These divide the cells of the move in the ratio's logarithm.
    spreads: np.ndarray
    costs: np.ndarray

    def at(self, moves, spreads):
        """The cost jumps with the ratio, so it is interpolated along the spread only."""
        row = np.searchsorted(self.edges, moves)
        place = np.interp(spreads, self.spreads, np.arange(len(self.spreads)))
        column = np.minimum(place.astype(int), len(self.spreads) - 2)
        below, above = self.costs[row, column], self.costs[row, column + 1]
        return below + (place - column) * (above - below)


def brute_force(terms, ratio_cells=500, spread_cells=161):
    """Return the loan's `Figures` by backward induction, and a `CostSurface` for each date."""
    t = _with_dates(terms)
    edges, moves = _ratio_cells(t, t.readings[-1], ratio_cells)
    spreads = _spread_cells(t, t.times[-1], spread_cells)
    # The rows are the lender's value, the borrower's cost, and the chances of default and of
    # prepayment. Each is that of a loan which goes on after the date.
    values, surfaces = np.zeros((4, len(moves), len(spreads))), {}
    for i in reversed(range(len(t.times))):
        ratios = t.level * np.exp(moves)[:, None]
        if i < len(t.times) - 1:
            surfaces[i] = CostSurface(edges, spreads, 100 * values[1] / t.balances[i + 1])
            values = _before_prepayment(t, i, values, surfaces[i].costs, ratios <= t.covenant)
        values = _before_tests(t, i, values, ratios)

        start, reading = (t.times[i - 1], t.readings[i - 1]) if i else (0.0, 0.0)
        earlier_edges, moves = _ratio_cells(t, reading, ratio_cells)
        earlier_spreads = _spread_cells(t, start, spread_cells)
        values = _ratio_step(t, moves, edges, t.readings[i] - reading) @ values
        values[:2] += _interest(t, i, t.level * np.exp(moves))[:, None]
        values = _spread_step(t, i, values, earlier_spreads, spreads)
        edges, spreads = earlier_edges, earlier_spreads
    return Figures(*values[[0, 2, 3], 0, 0]), surfaces


def _before_prepayment(t, i, values, costs, in_breach):
    if t.strikes[i] == math.inf:
        return values
    per_point = t.balances[i + 1] / 100
    strike = t.strikes[i] + 100 * t.exit_fee
    gain = costs - strike - t.refinancing_cost
    # The edge of the call may cross a cell, of which only a part then calls.
    width = np.maximum(t.refinancing_dispersion, 0.4 * abs(np.gradient(costs, axis=1)) + 1e-12)
    called = _ending(per_point * strike, default=0, prepayment=1)
    after_call = values + special.ndtr(gain / width) * (called - values)
    # The borrower pays the lesser of its cost and the strike plus a draw: Bachelier's formula.
    deviation = max(t.refinancing_dispersion, 1e-12)
    saving = gain * special.ndtr(gain / deviation) + deviation * stats.norm.pdf(gain / deviation)
    after_call[1] = per_point * (costs - saving)
    sold = _ending(per_point * (t.sale_prices[i] + 100 * t.exit_fee), default=0, prepayment=1)
    return after_call + ~in_breach * _chance_of_sale(t, i, costs) * (sold - after_call)


def _before_tests(t, i, values, ratios):
    claim, in_breach = t.balances[i], ratios <= t.covenant
    values[:2] += (claim - t.balances[i + 1]) * (1 + t.exit_fee) + in_breach * t.waiver_fee * claim
    enforced = in_breach * (1 - t.waiver_probability)
    values += enforced * (_ending(t.breach_recovery * claim, default=1, prepayment=0) - values)
    fails = np.where(ratios <= t.default_level, 1, -np.expm1(-t.hazard * t.gaps[i]))
    return values + fails * (_ending(t.recovery * claim, default=1, prepayment=0) - values)


def _ending(payment, *, default, prepayment):
    return np.array([payment, payment, default, prepayment])[:, None, None]


def _ratio_cells(t, years, count):
    """Return the inner edges and the middles of cells that no threshold or barrier crosses."""
    if years == 0:
        return np.empty(0), np.zeros(1)
    even = t.trend * years + t.volatility * years**0.5 * np.linspace(-REACH, REACH, count + 1)
    barriers = np.array([*t.thresholds, t.covenant, t.default_level])
    barriers = np.log(barriers[barriers > 0] / t.level)
    edges = np.union1d(even, barriers[(barriers > even[0]) & (barriers < even[-1])])
    return edges[1:-1], (edges[1:] + edges[:-1]) / 2


def _ratio_step(t, moves, edges, years):
    if years == 0:
        return np.eye(len(moves))
    # Rounding to a cell adds a twelfth of its squared width to the variance, as Sheppard showed.
    variance = t.volatility**2 * years - np.median(np.diff(edges)) ** 2 / 12
    below = special.ndtr((edges - moves[:, None] - t.trend * years) / variance**0.5)
    return np.diff(below, prepend=0, append=1)


def _spread_cells(t, years, count):
    if years == 0:
        return np.zeros(1)
    return t.sigma * (_b(t, 2 * years) / 2) ** 0.5 * np.linspace(-REACH, REACH, count)


def _spread_step(t, i, values, earlier, later):
    end, gap = t.times[i], t.gaps[i]

    def mean_of(values, shift):
        means = earlier * np.exp(-t.spread_reversion * gap) - shift
        weights = special.softmax(-((later[:, None] - means) ** 2) / t.sigma**2 / _b(t, 2 * gap), 0)
        return values @ weights

    convexity = (_v(t, gap) - _v(t, end) + _v(t, end - gap)) / 2
    discount = t.discounts[i + 1] / t.discounts[i] * np.exp(convexity - _b(t, gap) * earlier)
    money = discount * mean_of(values[:2], (t.sigma * _b(t, gap)) ** 2 / 2)
    return np.concatenate([money, mean_of(values[2:], 0)])


def simulate(terms, surfaces, paths=200_000, seed=0):
    """Return the loan's `Figures` over paths on which every event is drawn, and their errors.

    The borrower decides by the `surfaces` of `brute_force`. The discount comes from the spread's
    own integral, so it shares no formula with the step back.
    """
    t, random = _with_dates(terms), np.random.default_rng(seed)
    outcomes, running = np.zeros((3, paths)), np.arange(paths)
    moves, spreads, integrals = np.zeros((3, paths))
    for i, years in enumerate(np.diff(t.readings, prepend=0)):
        claim, left, gap = t.balances[i], t.balances[i + 1], t.gaps[i]
        paid = _interest(t, i, t.level * np.exp(moves))

        shocks, chances = random.normal(size=(4, len(running))), random.random((3, len(running)))
        moves = moves + t.trend * years + t.volatility * years**0.5 * shocks[0]
        covariance = (t.sigma * _b(t, gap)) ** 2 / 2
        matrix = [[t.sigma**2 * _b(t, 2 * gap) / 2, covariance], [covariance, _v(t, gap)]]
        in_spread, in_integral = np.linalg.cholesky(matrix) @ shocks[1:3]
        integrals = integrals + _b(t, gap) * spreads + in_integral
        spreads = spreads * np.exp(-t.spread_reversion * gap) + in_spread

        ratios = t.level * np.exp(moves)
        fails = (ratios <= t.default_level) | (chances[0] > np.exp(-t.hazard * gap))
        in_breach = ~fails & (ratios <= t.covenant)
        enforced = in_breach & (chances[1] >= t.waiver_probability)
        goes_on = ~fails & ~enforced
        paid += claim * (fails * t.recovery + enforced * t.breach_recovery)
        paid += goes_on * (in_breach * t.waiver_fee * claim + (claim - left) * (1 + t.exit_fee))

        prepays = np.zeros_like(goes_on)
        if i in surfaces and t.strikes[i] < math.inf:
            costs = surfaces[i].at(moves, spreads)
            sold = ~in_breach & (chances[2] < _chance_of_sale(t, i, costs))
            drawn = t.refinancing_cost + t.refinancing_dispersion * shocks[3]
            prepays = goes_on & (sold | (costs > t.strikes[i] + 100 * t.exit_fee + drawn))
            prices = np.where(sold, t.sale_prices[i], t.strikes[i])
            paid += prepays * left * (prices / 100 + t.exit_fee)

        discounts = t.discounts[i + 1] * np.exp(-integrals - _v(t, t.times[i]) / 2)
        outcomes[:, running] += [discounts * paid, ~goes_on, prepays]
        stays = goes_on & ~prepays
        running, moves, spreads, integrals = (
            x[stays] for x in (running, moves, spreads, integrals)
        )
    return Figures(*outcomes.mean(1)), Figures(*outcomes.std(1) / paths**0.5)


def _b(t, years):
    """Return B: the spread's expected integral over these years, for each unit of it today."""
    return years * special.exprel(-t.spread_reversion * years)


def _v(t, years):
    """Return V: the variance of the spread's integral over these years."""
    return t.sigma**2 * integrate.quad(lambda s: _b(t, s) ** 2, 0, years)[0]


def _chance_of_sale(t, i, costs):
    slowing = np.exp(-t.prepayment_sensitivity * np.maximum(100 - costs, 0))
    return (1 - (1 - t.prepayment_rate) ** t.gaps[i]) * slowing


def _margins(t, ratios):
    return np.array(t.rates)[(ratios[:, None] <= np.array(t.thresholds)).sum(1)]


def _interest(t, i, ratios):
    """Return the interest that is due on date `i`, given the ratios read on the date before."""
    margins = _margins(t, ratios) + (i > 0) * (ratios <= t.covenant) * t.breach_margin
    return t.balances[i] * t.accruals[i] * (t.base_rates[i] + margins)


def _with_dates(terms):
    """Return the terms, with all that is known today about each date."""
    t = SimpleNamespace(**terms)
    count, from_today = len(t.times), np.append(0, t.times)
    t.sigma = max(t.spread_volatility, 1e-9)  # The spread's cells need some width.
    t.trend = t.drift - t.volatility**2 / 2
    t.gaps = np.diff(from_today)
    t.readings = np.maximum(t.times - t.reporting_lag + t.certificate_age, 0)
    t.balances = np.append(100 * (1 - t.amortisation / 4 * np.arange(count)), 0)

    tenors, zeros = np.array([0, *t.tenors, 100]), np.array([0, *t.zero_rates, t.zero_rates[-1]])
    growth = np.interp(from_today, tenors, tenors * zeros)
    t.discounts = np.exp(-growth - t.spread * from_today)
    index = np.where(t.floating, np.expm1(np.diff(growth)) / t.accruals, t.base_rate)
    t.base_rates = np.maximum(np.append(t.base_rate, index[1:]) + t.csa, t.floor)

    calls = np.array([t.call_price, *t.call_steps])
    t.strikes = calls[np.searchsorted(t.call_until, t.times)]
    t.sale_prices = np.where(t.soft_call | (t.strikes == NO_CALL), 100, t.strikes)
    if t.make_whole_spread != NO_MAKE_WHOLE:
        first = np.argmax(t.strikes < math.inf)
        coupons = 100 * t.accruals * (t.base_rates + _margins(t, np.array([t.level])))
        discounts = np.exp(-growth[1:] - t.make_whole_spread * t.times)
        for i in range(first):
            owed = (coupons * discounts)[i + 1 : first + 1].sum()
            owed += t.strikes[first] * discounts[first]
            t.strikes[i] = t.sale_prices[i] = max(owed / discounts[i], t.strikes[first])
    return t
