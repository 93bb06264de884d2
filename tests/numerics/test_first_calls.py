"""A function's first small calls share one quick program, until faster code is worth compiling."""

import equinox as eqx
import jax
import numpy as np
import pytest

import psdjax as psd
from psdjax.numerics.runtime import first_calls
from tests.helpers import assert_close

DEBT = psd.perpetual.StepCoupon([90.0], [4.0, 5.0])


def debts(volatility):
    firm = psd.perpetual.Firm(100.0, 0.02, volatility, 0.35, 0.25)
    return psd.perpetual.value(DEBT, firm, 0.06).debt


@pytest.fixture
def programs(monkeypatch):
    """A list of the quick programs that calls have looked up."""
    first_calls._program.cache_clear()
    seen, look_up = [], first_calls._program

    def noted(*key):
        seen.append(look_up(*key))
        return seen[-1]

    monkeypatch.setattr(first_calls, "_program", noted)
    yield seen
    look_up.cache_clear()


def test_one_program_serves_a_number_and_any_small_batch(programs, compilations):
    volatilities = np.linspace(0.1, 0.5, 200).reshape(2, 100)
    one, some, all_ = (np.asarray(debts(x)) for x in (0.1, volatilities[0, :7], volatilities))
    assert len(compilations) == len({*map(id, programs)}) == 1
    assert (one.shape, some.shape, one, some[6]) == ((), (7,), all_[0, 0], all_[0, 6])
    assert_close(all_, jax.jit(debts)(volatilities), 1e-12)


def test_faster_code_takes_over_once_the_first_has_run_for_long_enough(programs, compilations):
    volatilities = np.linspace(0.1, 0.5, 9)
    first = debts(volatilities)
    programs[0].patience = 1e-9
    debts(volatilities)
    assert len(compilations) == 1
    assert_close(debts(volatilities), first, 1e-12)
    assert len(compilations) == 2


def test_a_plain_number_in_a_field_is_not_compiled_in(compilations):
    firm = psd.perpetual.Firm(100.0, 0.02, 0.25, 0.35, 0.25)
    for assets in (90.0, 95.0, 99.0):
        claims = psd.perpetual.value(DEBT, eqx.tree_at(lambda x: x.assets, firm, assets), 0.06)
    assert len(compilations) <= 1
    assert np.asarray(claims.assets) == 99
