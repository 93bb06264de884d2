import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import special, stats

import psdjax as psd
from psdjax import perpetual
from psdjax.book import TapeError
from tests.helpers import approx, assert_close, tape


def row(table, **labels):
    return table.filter(**labels).row(0, named=True)


@pytest.fixture(scope="module")
def book():
    year = pl.Series(np.arange(270) % 3 + 2001)
    loans = psd.book.synthetic_book().with_columns(year=year, sales=np.cos(np.arange(270)))
    found = psd.book.study(loans, controls=["sales"], factors=["year"])
    return psd.book.price(loans, implied=True), found


def test_prices_and_volatilities_against_scipys_tests(book):
    priced, found = book
    rising = priced.filter(grid_kind="increasing")
    prices, test = row(found.prices, sample="increasing"), stats.ttest_1samp(rising["price"], 100)
    assert [prices[x] for x in ("n", "median", "t", "p")] == approx(
        [len(rising), rising["price"].median(), *test]
    )
    both = priced["implied_volatility", "volatility"].drop_nulls()
    implied = row(found.volatilities, sample="all", volatility="implied")
    assert [implied["t"], implied["p"]] == approx([*stats.ttest_ind(*both, equal_var=False)])


def test_the_regression_against_the_normal_equations(book):
    priced, found = book
    loans = priced.filter(grid_kind="both")
    terms = [
        loans["volatility"],
        loans["face"].log(),
        loans["maturity"],
        loans["thresholds"].str.split("|").list.len(),
        loans["distance_to_default"],
        loans["sales"],
        loans["year"] == 2002,
        loans["year"] == 2003,
        np.ones(len(loans)),
    ]
    x = np.column_stack(terms).astype(float)
    slopes, squares, *_ = np.linalg.lstsq(x, loans["price"].to_numpy())
    errors = np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * squares / (len(x) - len(terms)))
    ours = found.regression.filter(sample="both")["coefficient", "standard_error"]
    assert_close(ours, np.column_stack([slopes, errors]), rtol=1e-7)


def test_the_fair_fixed_rate_is_against_the_rate_in_force_and_bad_rows_are_named():
    loans = tape({}, {"volatility": "-1"})
    found = psd.book.study(loans)
    fair = psd.book.price(loans, implied=True)["fair_fixed_rate"][0]
    assert found.fixed_rates["mean"][0] == approx(fair - 0.1042)
    assert found.left_out["loan_id"].to_list() == ["loan_2"]
    assert found.regression.is_empty()


def separating_panel(size=1500):
    """Each firm takes the contract that is worth more to its shareholders, and then grows."""
    market = {"volatility": 0.2, "bankruptcy_loss": 0.5}
    drifts, random = np.array([0.0, 0.02]), np.random.default_rng(0)
    menu = perpetual.screening(
        cash_flow=5, low_drift=0.0, high_drift=0.02, rate=0.05, amount=50, **market
    )
    firms = perpetual.Firm(assets=5 / (0.05 - drifts), drift=drifts, tax=0, **market)
    slopes = menu.sensitive.slope * (0.05 - drifts) / 0.03  # the coupon follows cash flow
    coupons = menu.fixed, perpetual.LinearCoupon(menu.sensitive.intercept, slopes)
    fixed, sensitive = (np.asarray(perpetual.value(x, firms, 0.05).equity) for x in coupons)
    kind = random.integers(2, size=size)
    growth = 10 * (drifts[kind] - 0.02) + 0.2 * 10**0.5 * random.normal(size=size)  # in ten years
    return {
        "borrower": np.arange(size),
        "psd": (sensitive > fixed + 1e-6)[kind],
        "rating_change": np.trunc(growth / 0.3),
        "roa_change": np.expm1(growth),
    }


def test_the_probits_find_the_screening_equilibriums_effect():
    found = psd.book.probits(pl.DataFrame(separating_panel()))
    true = 0.02 * 10**0.5 / 0.2
    for line in found.coefficients.iter_rows(named=True):
        assert abs(line["coefficient"] - true) < 2 * line["standard_error"]
        assert line["p"] < 1e-3
    rise = row(found.effects, event="rise")
    assert abs(rise["effect"] - (0.5 - special.ndtr(-true))) < 2 * rise["standard_error"]
    assert (
        row(found.effects, event="downgrade")["effect"]
        < 0
        < row(found.effects, event="upgrade")["effect"]
    )


def idle_panel(seed, borrowers=120, deals=5):
    """Performance pricing has no effect, and a borrower's deals are much alike."""
    random, who = np.random.default_rng(seed), np.repeat(np.arange(borrowers), deals)
    size = random.normal(size=len(who))
    change = random.normal(size=borrowers)[who] + size / 2 + random.normal(size=len(who)) / 2
    chosen = random.integers(2, size=borrowers)[who]
    return pl.DataFrame({"borrower": who, "psd": chosen, "size": size, "roa_change": change})


@pytest.mark.slow
def test_no_effect_is_found_where_there_is_none():
    fits = [psd.book.probits(idle_panel(seed), controls=["size"]) for seed in range(60)]
    ratios = [x.coefficients["coefficient"][0] / x.coefficients["standard_error"][0] for x in fits]
    assert abs(np.mean(ratios)) < 0.3
    assert 0.8 < np.std(ratios) < 1.25  # errors that ignored the clusters would give about 1.8


def test_clustered_errors_and_effects_against_a_plain_probit():
    panel = idle_panel(0)
    found = psd.book.probits(panel, controls=["size"])
    model = sm.Probit(
        panel["roa_change"].to_numpy() > 0, sm.add_constant(panel["psd", "size"].to_numpy())
    )
    peer = model.fit(cov_type="cluster", cov_kwds={"groups": panel["borrower"].to_numpy()}, disp=0)
    ours = found.coefficients["coefficient", "standard_error"]
    assert_close(ours, np.column_stack([peer.params, peer.bse])[1:], rtol=1e-4)
    effects, rise = peer.get_margeff(dummy=True), row(found.effects, event="rise")
    expected = [effects.margeff[0], effects.margeff_se[0]]
    assert [rise["effect"], rise["standard_error"]] == approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"psd": pl.lit("perhaps")}, "row 1, column psd"),
        ({"roa_change": 1.0}, "must both vary"),
        ({"roa_change": pl.col("psd") - 0.5}, "may predict it perfectly"),
    ],
)
def test_a_panel_that_cannot_be_tested(change, message):
    with pytest.raises(TapeError, match=message):
        psd.book.probits(idle_panel(0).with_columns(**change))
