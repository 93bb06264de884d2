import numpy as np
import polars as pl
import pytest
from scipy import stats

import psdjax as psd
from psdjax.numerics.tails import tail_of
from tests.helpers import ROOT, approx, tape

BOOK = pl.read_csv(ROOT / "examples/book.csv")
ON_DATES = {
    "tests_per_year": "1",
    "amortisation": "0.1",
    "current": "0.3",
    "maturity": "4",
    "undrawn": "5e7",
    "commitment_fees_bp": "50",
    "drawn_at_default": "0.6",
}


@pytest.mark.slow
def test_vasiceks_large_portfolio():
    """The trend is so steep that a loan which touches its covenant ends the year below it."""
    chance, correlation, volatility, drift = 0.05, 0.3, 0.001, -0.5
    current = np.exp(volatility**2 / 2 - drift - volatility * stats.norm.ppf(chance))
    row = {
        "current": current,
        "covenant": 1,
        "drift": drift,
        "volatility": volatility,
        "face": 1 / 400,
    }
    row |= {"thresholds": None, "margins_bp": 0, "maturity": 1, "recovery": 0.4}
    book = pl.concat([tape(row).drop("loan_id")] * 400)
    found = psd.book.losses(book, correlation=correlation, confidence=0.95, paths=2800, steps=1)

    def vasicek(level):
        shifted = stats.norm.ppf(chance) + correlation**0.5 * stats.norm.ppf(level)
        return 0.6 * stats.norm.cdf(shifted / (1 - correlation) ** 0.5)

    beyond = vasicek(0.95 + 0.05 * (np.arange(10_000) + 0.5) / 10_000).mean()
    expected = (
        psd.book.price(book)["price"][0] / 100 - 1 + np.array([0.6 * chance, vasicek(0.95), beyond])
    )
    values, errors = found.measures["value"], found.measures["standard_error"]
    assert (abs(values - expected) < 3 * errors).all()
    assert (errors < [0.001, 0.005, 0.008]).all()


@pytest.mark.slow
def test_with_no_interest_value_is_a_martingale():
    free = {"thresholds": None, "margins_bp": "0", "base_rate": "0", "rate": "0", "face": "100"}
    for row in (
        {"maturity": "0.7"},
        ON_DATES
        | {
            "tests_per_year": "4",
            "undrawn": "50",
            "commitment_fees_bp": "0",
            "current": "0.23",
            "maturity": "2.1",
            "waiver_probability": "0.3",
        },
    ):
        book = pl.concat([tape(free | row).drop("loan_id")] * 3)
        mean, error = psd.book.losses(book, correlation=0.3, horizon=0.8, paths=2000).measures.row(
            0
        )[1:]
        assert abs(mean) < 3 * error < 3


@pytest.mark.slow
def test_each_path_is_the_aged_tape_repriced():
    """With one step and no noise of their own, the factor's draws give the loans' ratios."""
    options = {"correlation": 1, "steps": 1, "paths": 100, "confidence": 0.8, "risk_premium": 0.02}
    moves = 0.0783 - 0.1368**2 / 2 + 0.1368 * np.random.default_rng(0).standard_normal(100)

    def worth(*rows):
        book = psd.book.price(tape(*rows))
        return (book["market_value"] + book.get_column("revolver_value", default=0)).to_numpy()

    far = {"current": "0.5", "covenant": "0.1"}
    later = worth(*(far | {"current": str(0.5 * x), "maturity": "5"} for x in np.exp(moves)))
    assert psd.book.losses(tape(far), **options).sample.tolist() == approx(
        worth(far) - later, abs=1e-4
    )

    row, ratios = ON_DATES | {"current": "0.24"}, 0.24 * np.exp(moves)
    aged = row | {"maturity": "3", "face": "9e7", "amortisation": str(0.1 / 0.9)}
    later = 1e7 + worth(*(aged | {"current": str(x)} for x in ratios))
    later[ratios <= 0.22] = 0.73e8 - 5e7 * 0.6 * 0.27
    assert 5 < (ratios <= 0.22).sum() < 50
    assert psd.book.losses(tape(row), **options).sample.tolist() == approx(
        worth(row) - later, abs=1e-3
    )


def test_contributions_add_up_and_are_derivatives_in_each_holding():
    options = {"correlation": 0.3, "paths": 2000}
    found = psd.book.losses(BOOK, **options)
    names = found.measures["measure"].to_list()
    assert found.contributions.select(names).sum().row(0) == approx(
        found.measures["value"], rel=1e-12
    )
    larger = BOOK.with_columns(pl.col("face") * np.array([1, 1, 1 + 1e-7, 1, 1]))
    bump = (psd.book.losses(larger, **options).measures["value"] - found.measures["value"]) / 1e-7
    assert found.contributions.select(names).row(2) == approx(bump, rel=1e-5)


@pytest.mark.slow
def test_the_seed_and_nothing_else_fixes_the_draws():
    book, options = (
        psd.book.synthetic_book(70),
        {"correlation": 0.3, "confidence": 0.9, "paths": 300},
    )
    found = psd.book.losses(book, **options)
    other = psd.book.losses(book, block_size=3, **options)
    assert other.sample.tolist() == approx(found.sample, rel=1e-12)
    assert other.contributions["value_at_risk"].to_list() == approx(
        found.contributions["value_at_risk"], rel=1e-10
    )
    assert not np.allclose(psd.book.losses(book, seed=1, **options).sample, found.sample)


def test_the_errors_are_the_spread_between_samples():
    tails = [tail_of(x, 0.95) for x in np.random.default_rng(0).standard_normal((400, 2000))]
    values, errors = np.array([(x.values, x.errors) for x in tails]).swapaxes(0, 1)
    quantile = stats.norm.ppf(0.95)
    assert values.mean(0).tolist() == approx(
        [0, quantile, stats.norm.pdf(quantile) / 0.05], abs=0.01
    )
    assert errors.mean(0).tolist() == approx(values.std(0), rel=0.12)


@pytest.mark.parametrize(
    "wrong",
    [
        {"correlation": 20},
        {"horizon": 0},
        {"confidence": 99},
        {"paths": 500},
        {"paths": 10**9},
        {"seed": -1},
        {"steps": 0.5},
        {"risk_premium": np.nan},
    ],
)
def test_arguments_out_of_range(wrong):
    with pytest.raises(psd.book.TapeError, match=next(iter(wrong))):
        psd.book.losses(BOOK, **{"correlation": 0.2} | wrong)


def test_a_borrowers_rows_share_one_path():
    options = {"correlation": 0.2, "paths": 2000}
    halves = tape(*({"borrower": x, "face": "5e7"} for x in ("Acme, Inc.", "ACME Inc")))
    whole = psd.book.losses(tape({}), **options).sample
    assert psd.book.losses(halves, **options).sample.tolist() == approx(whole, rel=1e-12)
    for apart in (["Acme", "Bravo"], [None, None]):
        named = halves.with_columns(borrower=pl.Series(apart, dtype=pl.String))
        assert psd.book.losses(named, **options).sample.std() < 0.9 * whole.std()


def test_the_loss_from_defaults_is_pd_times_lgd_times_exposure():
    row = {"current": "0.27", "face": "100"}
    chance = psd.book.price(tape(row | {"maturity": "1"}))["default_probability"].item()
    found = psd.book.losses(tape(row, row), correlation=0.2, paths=20_000)
    _, value, error = found.defaults.row(0)
    assert abs(value - 200 * chance * (1 - 0.73)) < 3 * error < 0.1 * value
    assert found.contributions["expected_default_loss"].sum() == approx(value)
