"""The callable loan against its limit in C and QuantLib's tree, and the search for its spread."""

import functools
import tempfile
from pathlib import Path

import jax
import numpy as np
import QuantLib as ql

import psdjax as psd
from benchmarks.loans import synthetic_loans
from benchmarks.scheduled import LOANS, SAMPLE, finely, scheduled_loans
from benchmarks.startup import EXAMPLES, desk_book
from benchmarks.textbook import compile_callable_limit
from benchmarks.timing import median_seconds, table

BONDS = 5  # the tree takes one at a time, so a few time it
TAPE = 3000
STEPS, MOST_STEPS = (100, 200, 400, 800), 2400


def by_tree(coupon, volatility, steps):
    """A five-year bond under Hull and White's model, callable at par on each quarterly date."""
    today, days = ql.Date(15, 1, 2027), ql.Thirty360(ql.Thirty360.BondBasis)
    ql.Settings.instance().evaluationDate = today
    dates = ql.MakeSchedule(today, today + ql.Period(5, ql.Years), ql.Period(3, ql.Months))
    at_par, calls = ql.BondPrice(100.0, ql.BondPrice.Clean), ql.CallabilitySchedule()
    for date in [*dates][1:-1]:
        calls.append(ql.Callability(at_par, ql.Callability.Call, date))
    bond = ql.CallableFixedRateBond(0, 100, dates, [coupon], days, ql.Unadjusted, 100, today, calls)
    model = ql.HullWhite(
        ql.YieldTermStructureHandle(ql.FlatForward(today, 0.05, days)), 0.03, volatility
    )
    bond.setPricingEngine(ql.TreeCallableFixedRateBondEngine(model, steps))
    return bond.cleanPrice()


def each_by_tree(steps):
    draw = np.random.default_rng(0).uniform
    bonds = zip(draw(0.04, 0.06, BONDS), draw(0.007, 0.015, BONDS), strict=True)
    return np.array([by_tree(*x, steps) for x in bonds])


def root_mean_square(errors):
    return np.sqrt(np.mean(np.square(errors)))


def against_rivals(book, costs):
    price, limit = psd.blockwise(psd.price), compile_callable_limit()
    arrays = [np.asarray(x) for x in jax.tree.leaves(synthetic_loans(LOANS))]
    arrays[3] = costs
    gap = np.quantile(abs(price(*book) - limit(*arrays)), [0.99, 1])
    assert gap[0] < 1e-9, gap

    sample = jax.tree.map(lambda x: x[:SAMPLE] if np.shape(x)[:1] == (LOANS,) else x, book)
    error = root_mean_square(price(*sample) - psd.blockwise(finely, block_size=25)(*sample))
    exact = each_by_tree(MOST_STEPS)
    errors = {steps: root_mean_square(each_by_tree(steps) - exact) for steps in STEPS}
    # The finest tree that is still less accurate, so the ratio is understated.
    finest = max((x for x in STEPS if errors[x] >= error), default=STEPS[0])
    rivals = {
        "psdjax": (lambda: price(*book), LOANS, error),
        "C": (lambda: limit(*arrays), LOANS, error),
    }
    for steps in sorted({STEPS[0], finest}):
        run = functools.partial(each_by_tree, steps)
        rivals[f"QuantLib's tree, {steps:,} steps"] = run, BONDS, errors[steps]
    seconds = median_seconds({k: x[0] for k, x in rivals.items()}, rounds=5)
    each = {k: seconds[k] / x[1] for k, x in rivals.items()}
    rows = [
        [k, f"{1e6 * t:,.1f}", f"{t / each['psdjax']:,.2f}", f"{rivals[k][2]:.0e}"]
        for k, t in each.items()
    ]
    title = f"Callable at a cost; C agrees to {gap[0]:.0e} in 99% of loans, and {gap[1]:.0e} in all"
    table(title, ["", "µs a loan", "time against psdjax", "error per 100"], rows)


def spread(*inputs):
    return psd.loans.implied_spread(*inputs).value


def matching(book):
    book = jax.tree.map(lambda x: x[:2400] if np.shape(x)[:1] == (LOANS,) else x, book)
    price = psd.blockwise(psd.price)
    marks = np.asarray(price(*book)) - np.random.default_rng(2).uniform(0, 6, 2400)
    with tempfile.TemporaryDirectory() as folder:
        tape = desk_book(Path(folder, "book.csv"), TAPE)
        run = functools.partial(
            psd.book.price, tape, valuation_date="2026-12-20", curve=EXAMPLES / "curve.csv"
        )
        pairs = {
            f"a tape of {TAPE:,} floaters, from file to table": (
                lambda: run().height,
                lambda: run(match="spread").height,
            ),
            "the search alone": (lambda: price(*book), lambda: psd.blockwise(spread)(*book, marks)),
        }
        seconds = {
            k: [*median_seconds(dict(enumerate(x)), rounds=5).values()] for k, x in pairs.items()
        }
    rows = [
        [k, f"{1e6 * priced / loans:,.0f}", f"{1e6 * met / loans:,.0f}", f"{met / priced:.1f}"]
        for (k, (priced, met)), loans in zip(seconds.items(), (TAPE, len(marks)), strict=True)
    ]
    table("Matching the spread", ["", "µs a loan to price", "to match", "ratio"], rows)


def main():
    costs = np.random.default_rng(1).uniform(0, 2, LOANS)
    book = scheduled_loans(LOANS, call_price=100.0, refinancing_cost=costs)
    against_rivals(book, costs)
    matching(book)
