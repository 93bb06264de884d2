"""No GPU is needed: devices are simulated, and code for CUDA is lowered but not run."""

import contextlib
import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import psdjax as psd
from psdjax import agency, calibrate, perpetual, triggers
from psdjax.calibrate import fitting
from psdjax.numerics.runtime import devices
from psdjax.numerics.runtime.processors import by_processor, forms_for
from tests.agency.cases import model
from tests.helpers import ROOT, assert_same, inputs, python, random_terms
from tests.loans import test_credit as credit
from tests.perpetual.cases import STEPS, firm

pytestmark = pytest.mark.slow


def test_every_device_takes_its_share_and_gives_the_same():
    result = python(
        """
import jax, numpy as np, psdjax as psd
jax.config.update("jax_num_cpu_devices", 3)
jax.config.update("jax_enable_x64", True)
from tests.helpers import assert_close, inputs, random_terms
where = psd.blockwise(lambda x: x + jax.lax.axis_index("loans"), block_size=2)(np.zeros(53))
assert where.tolist() == ([0, 0, 1, 1, 2, 2] * 9)[:53]
terms = random_terms(7001)
terms["rate"][3000] = 0  # which takes one device down a branch of its own
spread = psd.blockwise(psd.price)(*inputs(terms))
with jax.default_device(jax.devices()[2]):
    alone = psd.blockwise(psd.price)(*inputs(terms))
assert alone.devices() == {jax.devices()[2]}
assert_close(spread, alone, rtol=1e-14)
""",
        cwd=ROOT,
    )
    assert result.returncode == 0, result.stderr


def test_accelerators_get_blocks_as_wide_as_the_book_needs(monkeypatch):
    monkeypatch.setattr(devices, "devices", lambda: (types.SimpleNamespace(platform="gpu"),) * 2)
    assert devices.tuning().compiler_options == {}
    widths = [devices.widened(2240, x) for x in (0, 300, 4481, 100_000, 10**7)]
    assert widths == [2240, 2240, 8960, 143_360, 286_720]


@pytest.fixture
def sent(monkeypatch):
    """The CPU is fed as an accelerator is. This lists the bytes of each block that it is sent."""
    sizes, put = [], jax.device_put

    def counted(x, *where, **options):
        sizes.extend([x.nbytes] if where and isinstance(x, np.ndarray) else [])
        return put(x, *where, **options)

    monkeypatch.setattr(devices, "_FOR_CPU", devices._FOR_ACCELERATORS)
    monkeypatch.setattr(jax, "device_put", counted)
    return sizes


def test_a_book_that_is_kept_is_sent_once(sent):
    book, run = np.arange(10.0), psd.blockwise(jnp.multiply, block_size=4)
    with psd.numerics.kept_on_devices(book):
        for shock in (np.full(10, 2.0), np.full(10, 3.0)):
            assert_same(run(book, shock), book * shock)
        assert sent == [32] * (3 + 2 * 3)
        table = psd.blockwise(lambda x: x.level, block_size=4)
        assert_same(table(psd.Borrower(1 + book, 0, np.ones((2, 1)))), [1 + book] * 2)
    sent.clear()
    book[0] = 7
    assert (run(book, 1.0)[0], len(sent), run(book[:0], 1.0).shape) == (7, 3, (0,))


def test_a_tape_stays_through_matching_and_scenarios(sent, monkeypatch):
    tape = psd.book.synthetic_book(50).with_columns(market_price=90.0)
    shocks = pl.DataFrame({"scenario": ["a", "b", "c"], "cash_flow": [-0.1, 0.1, 0.2]})
    found = psd.book.price(tape, match="spread", scenarios=shocks)
    assert max(sent) <= 9 * 8 * 2240  # no wider than the narrowest block
    assert sent.count(9 * 8 * 2240) == 1  # the rates of the grid's nine tiers
    monkeypatch.undo()
    expected = psd.book.price(tape, match="spread", scenarios=shocks)
    assert_frame_equal(found, expected, rel_tol=1e-9, abs_tol=1e-4)


def test_a_fit_sends_its_book_once(sent, monkeypatch):
    loan, borrower, rate = inputs(random_terms(40), volatility=0.25)
    prices = psd.price(loan, borrower, rate)

    def times_sent():
        sent.clear()
        found = calibrate.fit(loan, borrower, rate, prices, {"volatility": None})
        assert found.parameters[0].value == pytest.approx(0.25)
        return sent.count(7 * 8 * 2240)  # the rates of the grid's seven tiers

    assert times_sent() == 1
    monkeypatch.setattr(fitting, "kept_on_devices", contextlib.nullcontext)
    assert times_sent() > 5


def some_continuous():
    terms = random_terms(50)
    terms["rate"][::7] = 0
    return inputs(terms)


def some_scheduled(**terms):
    loan, borrower, rate = inputs(random_terms(20))
    return (
        psd.ScheduledLoan(loan.grid, loan.covenant, psd.Schedule(4.9, 4), 0.7, **terms),
        borrower,
        rate,
    )


BOOKS = {
    "continuous": some_continuous,
    "no call": some_scheduled,
    "callable": lambda: some_scheduled(call_price=100.0, refinancing_cost=1.0),
    "a moving spread": lambda: following_the_market(),
    "every term": lambda: credit.inputs(schedule=credit.dated(40, 6, 9), level=[0.2, 0.25, 0.3]),
}


@pytest.mark.parametrize("name", BOOKS)
def test_the_accelerators_forms_give_the_same_greeks(name):
    book, run = BOOKS[name](), psd.blockwise(psd.greeks, block_size=6)
    with forms_for("gpu"):
        found = run(*book)
    for own, expected in zip(*map(jax.tree.leaves, (found, run(*book))), strict=True):
        assert np.allclose(own, expected, rtol=1e-8, atol=1e-8)


def test_a_test_really_gets_the_accelerators_forms():
    def chosen(x):
        return by_processor(x, cpu=lambda x: x, accelerator=lambda x: -x)

    with forms_for("gpu"):
        assert psd.blockwise(chosen)(np.ones(1)) == jax.jit(chosen)(1.0) == -1
    assert psd.blockwise(chosen)(np.ones(1)) == jax.jit(chosen)(1.0) == 1


def scheduled():
    loan, borrower, _ = inputs()
    dates = psd.DatedSchedule("2026-01-01", "2030-06-30", 4)
    terms = {"floating": True, "call_price": 100, "refinancing_cost": 1, "reporting_lag": 0.1}
    return (
        psd.ScheduledLoan(loan.grid, 0.22, dates, 0.7, **terms),
        borrower,
        psd.Curve([1, 5], [0.03, 0.04]),
    )


def following_the_market():
    loan, borrower, rate = inputs()
    terms = {"call_price": 100, "refinancing_cost": 1, "spread_volatility": [0.002, 0.02]}
    terms |= {"prepayment_rate": 0.1, "prepayment_sensitivity": 0.1}
    dates = psd.Schedule(3.0, 1, most_tests=3)
    return psd.ScheduledLoan(loan.grid, 0.22, dates, 0.7, **terms), borrower, rate


def diffusion():
    terms = {"mean": 5, "speed": 0.1, "volatility": 1, "tax": 0.2, "bankruptcy_loss": 0.3}
    return perpetual.FixedCoupon(3.0), perpetual.DiffusionFirm.mean_reverting(5.0, **terms), 0.06


PRICERS = {
    "closed form": (psd.price, inputs),
    "blockwise": (lambda *x: psd.blockwise(psd.price)(*x).sum(), lambda: inputs(level=[0.3, 0.4])),
    "finite differences": (lambda *x: psd.price(*x, method=psd.FiniteDifference()), inputs),
    "implied volatility": (lambda *x: psd.implied_volatility(*x).value, inputs),
    "scheduled": (psd.price, scheduled),
    "no call": (lambda *x: psd.price(*x).sum(), some_scheduled),
    "a moving spread": (lambda *x: psd.price(*x).sum(), following_the_market),
    "reverting": (psd.price, lambda: credit.inputs(psd.loans.RevertingBorrower, **credit.UNCALLED)),
    "jumping": (psd.price, lambda: credit.inputs(psd.loans.JumpingBorrower, **credit.UNCALLED)),
    "perpetual": (
        lambda *x: perpetual.value(*x).debt,
        lambda: (perpetual.StepCoupon(**STEPS), firm(), 0.06),
    ),
    "diffusion": (lambda *x: perpetual.value(*x).debt, diffusion),
    "term": (
        lambda *x: psd.term.value(*x).debt,
        lambda: (perpetual.StepCoupon(**STEPS), firm(), 0.06, 7.0, 70.0),
    ),
    "triggers": (
        lambda *x: triggers.value(*x).debt,
        lambda: (triggers.Prepayment(5.0, 80.0, 0.2), firm(), 0.06),
    ),
    "agency": (lambda x: agency.solve(x).initial_value, lambda: (model(),)),
    "equity": (lambda *x: calibrate.from_equity(*x).assets, lambda: (3.0, 0.8, 10.0, 0.05, 1.0)),
}


@pytest.mark.parametrize("name", PRICERS)
def test_each_pricer_and_its_gradient_lower_for_cuda_with_no_host_callback(name):
    pricer, arguments = PRICERS[name]
    both = jax.jit(jax.value_and_grad(lambda arguments: pricer(*arguments)))
    exported = jax.export.export(both, platforms=["cuda"])(arguments())
    targets = re.findall(r"custom_call @(\w+)", exported.mlir_module())
    assert [x for x in targets if re.search("callback|lapack|cpu", x)] == []
    assert not exported.ordered_effects + exported.unordered_effects
