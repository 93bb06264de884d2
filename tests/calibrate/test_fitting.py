import numpy as np
import pytest
from scipy import optimize

import psdjax as psd
from psdjax.calibrate import fit
from tests.helpers import approx, assert_close, inputs, random_terms

pytestmark = pytest.mark.usefixtures("optimised")

SIZE = 4000
TERMS = random_terms(SIZE)
SECTOR, GRADE = np.arange(SIZE) % 40, np.arange(SIZE) // 400
VOLATILITY, RECOVERY = np.linspace(0.12, 0.4, 40), np.linspace(0.3, 0.8, 10)
TRUTH = np.concatenate([VOLATILITY, RECOVERY])
UNKNOWNS = {"volatility": SECTOR, "recovery": GRADE}
BOOK = inputs(TERMS)


def prices(x=TRUTH):
    return np.asarray(psd.price(*inputs(TERMS, volatility=x[SECTOR], recovery=x[40 + GRADE])))


def column(found, name):
    return np.array([getattr(parameter, name) for parameter in found.parameters])


def noise(seed):
    """Of unequal size."""
    return np.random.default_rng(seed).normal(size=SIZE) * TERMS["maturity"] / 10


@pytest.mark.slow
def test_exact_prices_give_the_parameters_back():
    found = fit(*BOOK, prices(), UNKNOWNS)
    assert found.converged
    assert_close(column(found, "value"), TRUTH, atol=1e-8)
    assert_close(found.values["recovery"], RECOVERY[GRADE], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squares", "huber"])
def test_the_intervals_cover_as_they_claim(loss):
    fits = [fit(*BOOK, prices() + noise(k), UNKNOWNS, loss=loss, scale=0.5) for k in range(16)]
    covered = [(column(x, "low") < TRUTH) & (column(x, "high") > TRUTH) for x in fits]
    assert 0.93 < np.mean(covered) < 0.97


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "scipys"), [("squares", "linear"), ("huber", "huber")])
def test_the_weighted_minimum_is_scipys(loss, scipys):
    market, weights = prices() + noise(0), TERMS["maturity"] ** -2
    roots = np.sqrt(weights / weights.mean())
    found = fit(*BOOK, market, UNKNOWNS, weights=weights, loss=loss, scale=0.2)
    peer = optimize.least_squares(
        lambda x: roots * (prices(x) - market), TRUTH, loss=scipys, f_scale=0.2, ftol=1e-13
    )
    assert_close(column(found, "value"), peer.x, atol=1e-6)
    assert_close(found.residuals, peer.fun / roots, atol=1e-4)


@pytest.mark.slow
def test_the_robust_loss_resists_bad_prices():
    market = prices() - 30 * (np.arange(SIZE) % 37 == 0)
    plain, robust = (
        abs(column(fit(*BOOK, market, UNKNOWNS, loss=loss, scale=0.1), "value") - TRUTH).max()
        for loss in ("squares", "huber")
    )
    assert robust < plain / 50


def test_a_bound_holds_and_says_so():
    found = fit(*BOOK, prices(), UNKNOWNS, bounds={"recovery": (0.0, 0.77)})
    assert found.parameters[-1][2::5] == (0.77, "at_bound")
    assert np.isnan(found.parameters[-1].standard_error)


def test_what_the_prices_cannot_settle_is_named():
    safe, alike = GRADE == 0, GRADE == 1
    terms = {name: x.copy() for name, x in TERMS.items()}
    for x in terms.values():
        x[alike] = x[alike][0]
    terms["level"][safe] = 1e6
    market = psd.price(*inputs(terms, volatility=0.2, recovery=0.5)) + noise(0) / 10
    found = fit(*inputs(terms), market, {"volatility": GRADE, "recovery": GRADE})
    assert column(found, "status").tolist() == 2 * (2 * ["unidentified"] + 8 * ["ok"])


def test_a_group_of_one_loan_has_no_error_and_one_of_none_has_no_value():
    market = np.where((SECTOR > 1) | (np.arange(SIZE) == 1), prices(), np.nan)
    found = fit(*BOOK, market, UNKNOWNS)
    assert found.parameters[0][:3] == ("volatility", 1, approx(VOLATILITY[1]))
    assert found.parameters[0][-2:] == (1, "exact")
    assert np.isnan(found.values["volatility"][SECTOR == 0]).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"unknowns": {"level": None}}, "Fit one or more of"),
        ({"unknowns": {"drift": [1, 2]}}, "one for each of the 4,000 loans"),
        ({"unknowns": {"drift": np.arange(SIZE)}}, "the limit is 2,000"),
        ({"bounds": {"drift": (0.0, 0.1)}}, "which is not fitted"),
        ({"bounds": {"volatility": (10.0, 60.0)}}, "must rise, within"),
        ({"weights": -1.0}, "not negative"),
        ({"scale": 0}, "scale positive"),
        ({"price": np.nan}, "No loan has"),
    ],
)
def test_a_fit_that_makes_no_sense(changes, message):
    with pytest.raises(ValueError, match=message):
        fit(*BOOK, **{"price": 100.0, "unknowns": UNKNOWNS, **changes})
