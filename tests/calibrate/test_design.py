import jax
import numpy as np
import pytest
from scipy import optimize

import psdjax as psd
from benchmarks.textbook import numpy_price
from psdjax import Status
from psdjax.calibrate import design_grid, solve_term
from tests.helpers import PAPER, approx, assert_close, bumped, inputs

TERMS = {"thresholds": [], "rates": [0.07], "covenant": 0.2, "maturity": 5.0, "recovery": 0.9}
TERMS |= {"level": 0.4, "drift": 0.02, "volatility": 0.2, "rate": 0.04}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "value", "expected"),
    [("covenant", 0.1, Status.OK), ("maturity", 0.1, Status.SEVERAL_ROOTS)],
)
def test_a_term_gives_its_price_and_has_the_right_derivative(term, value, expected):
    @jax.jit
    def solved(target):
        def term_at(x):
            found = solve_term(*inputs(), term, x)
            return found.value, found.status

        return jax.value_and_grad(term_at, has_aux=True)(target)

    target = float(psd.price(*inputs(**{term: value})))
    (found, status), slope = solved(target)
    assert (status, found) == (expected, approx(value, rel=1e-9))
    assert psd.price(*inputs(**{term: float(found)})) == approx(target, abs=1e-9)
    assert slope == approx(bumped(lambda x: solved(x)[0][0], target), rel=1e-6)
    assert solved(200.0)[0][1] == Status.NO_ROOT


def test_the_margin_is_added_to_every_level():
    spread = float(solve_term(*inputs(), "margin", 99.0).value)
    assert psd.price(*inputs(rates=np.add(PAPER["rates"], spread))) == approx(99, abs=1e-10)


@pytest.mark.slow
def test_the_covenant_of_a_scheduled_loan_takes_its_steps_along():
    def loan(covenant):
        steps = {"covenant_steps": [1.1 * covenant]}
        return psd.ScheduledLoan(psd.Grid([], [0.07]), covenant, psd.Schedule(2.0, 2), 0.5, **steps)

    borrower = psd.Borrower(0.3, 0.02, 0.2)
    target = psd.price(loan(0.2), borrower, 0.04)
    assert solve_term(loan(0.1), borrower, 0.04, "covenant", target).value == approx(0.2, rel=1e-8)


@pytest.fixture(scope="module")
def designs():
    """The second has a tight cap on its steps, and the third no room for its thresholds."""
    sizes = {"max_step": [0.005, 0.002, 0.005], "threshold_step": [0.25, 0.25, 2.0]}
    found = design_grid(*inputs(TERMS), base_rate=0.043, **sizes)
    return [jax.tree.map(lambda x, k=k: np.asarray(x)[k], found) for k in range(3)]


def survivors(paths=200_000):
    """Quantiles of the ratios after a year, of simulated borrowers that never breach."""
    random = np.random.default_rng(0)
    moves, floor = random.normal(0, 0.2, paths), np.log(0.5)
    touched = random.random(paths) < np.exp(2 * floor * np.maximum(moves - floor, 0) / 0.04)
    return 0.4 * np.exp(np.quantile(moves[~touched], (np.arange(400) + 0.5) / 400))


def independently(thresholds, rates, levels):
    """Today's price, and the deviation from it."""
    grid = {"thresholds": np.atleast_2d(thresholds), "rates": np.atleast_2d(rates)}
    prices = numpy_price(**TERMS | grid | {"level": np.append(0.4, levels)})
    return prices[0], np.sqrt(np.mean((prices[1:] - prices[0]) ** 2))


@pytest.mark.slow
def test_the_grid_is_at_par_and_beats_its_rivals(designs):
    found = designs[0]
    price, deviation = independently(*jax.tree.leaves(found.exact_grid), survivors())
    assert price == approx(100, abs=1e-9)
    assert deviation == approx(found.exact_deviation, rel=0.05)
    assert (
        max(found.exact_deviation, found.deviation) < found.ladder_deviation < found.fixed_deviation
    )


@pytest.mark.slow
def test_scipy_finds_no_better_grid(designs):
    grid, levels = designs[0].exact_grid, survivors()

    def deviation(x):
        rates = np.append(0, np.cumsum(x[4:]) / 100)
        low, high = (independently(1 / x[:4], rates + shift, levels[:1])[0] for shift in (0, 1))
        return independently(1 / x[:4], rates + (100 - low) / (high - low), levels)[1]

    apart = {"type": "ineq", "fun": lambda x: np.diff([*x[:4], 5]) - 0.25}
    peer = optimize.minimize(
        deviation,
        [2, 2.5, 3, 3.5, *[0.25] * 4],
        bounds=[(1, 5)] * 4 + [(0, 0.5)] * 4,
        constraints=apart,
    )
    assert peer.success
    assert deviation(np.append(1 / grid.thresholds, 100 * np.diff(grid.rates))) < 1.01 * peer.fun


@pytest.mark.slow
@pytest.mark.parametrize(("which", "cap"), [(0, 0.005), (1, 0.002)])
def test_the_rounded_grid_keeps_to_the_rules(designs, which, cap):
    thresholds, rates = jax.tree.leaves(designs[which].grid)
    for units in (4 / thresholds, (rates - 0.043) / 0.00125):
        assert_close(units, units.round(), atol=1e-9)
    assert (np.diff([*1 / thresholds, 5]) > 0.249).all()
    assert (abs(np.diff(rates) - cap / 2) <= cap / 2 + 1e-12).all()
    assert designs[which].price == approx(independently(thresholds, rates, [0.4])[0])
    assert abs(designs[which].price - 100) < 5 * 0.125 / 2  # half a step, for five years


@pytest.mark.slow
def test_thresholds_that_do_not_fit(designs):
    assert [x.status for x in designs] == [Status.OK, Status.OK, Status.NO_ROOM]
    assert np.isnan(designs[2].grid.rates).all()
    with pytest.raises(ValueError, match="levels must be"):
        design_grid(*inputs(TERMS), levels=1)
