import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import psdjax as psd
from psdjax import perpetual
from psdjax.numerics.runtime import devices
from tests.helpers import ROOT, assert_close, inputs, python
from tests.loans.test_own_borrower import Steered


def test_a_kept_programs_name_has_all_that_shapes_it(monkeypatch):
    names = []

    def note(lower, options, name, devices):
        names.append(name)
        raise StopIteration

    def name_of(fn, *arguments, block_size=None, **options):
        try:
            psd.blockwise(fn, block_size=block_size)(*arguments, **options)
        except StopIteration:
            return names[-1]

    monkeypatch.setattr(devices, "compiled", note)
    book = loan, borrower, rate = inputs(level=[0.3, 0.4])
    dated = [psd.ScheduledLoan(loan.grid, 0.22, psd.Schedule(x, 4), 0.7) for x in (5, 9)]
    different = [
        name_of(psd.price, *book),
        name_of(psd.greeks, *book),
        name_of(psd.price, *book, block_size=5),
        name_of(psd.price, loan, borrower, np.float32(rate)),
        *(name_of(psd.price, *book, method=psd.FiniteDifference(cells=x)) for x in (32, 64)),
        *(name_of(psd.price, x, borrower, rate, block_size=5) for x in dated),
    ]
    assert len({*different} - {None}) == len(different)
    assert name_of(psd.price, *inputs(level=[0.5, 0.6, 0.7])) == different[0]
    assert [name_of(fn, np.ones(3)) for fn in (jnp.sin, lambda x: x)] == [None, None]

    # A user's code may change while its name stays, and a wrapper takes the name of what it wraps.
    assert name_of(jax.grad(psd.price, argnums=2), *book) is None
    assert name_of(psd.price, dated[0], Steered([0.2, 0.3], 0.25, 0.25, 0.5), rate) is None
    firm = perpetual.Firm([100.0, 90.0], 0.02, 0.25, 0.05, 0.3)
    assert name_of(perpetual.value, firm, perpetual.FixedCoupon(4.0), 0.06) is not None
    assert name_of(perpetual.value, firm, perpetual.Coupon(lambda x: 4.0), 0.06) is None


def test_a_derivative_is_not_taken_for_the_function_that_it_wraps():
    book = inputs(level=[0.3, 0.4], rate=np.full(2, 0.05))
    prices = psd.blockwise(psd.price)(*book)
    slopes = psd.blockwise(jax.grad(psd.price, argnums=2))(*book)
    assert_close(slopes, psd.greeks(*book).rho)
    assert (slopes < 0).all()
    assert (prices > 0).all()


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    options = {"xla_of_another_year": 1, "xla_backend_optimization_level": 0, "xla_gone": True}
    monkeypatch.setattr(devices, "_FOR_CPU", devices._FOR_CPU._replace(compiler_options=options))
    assert psd.blockwise(lambda x: 2 * x)(np.arange(3.0)).tolist() == [0, 2, 4]


PRICE_TWO_LOANS = """
import jax, psdjax as psd
from tests.helpers import inputs
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: compiled.append(event.endswith("backend_compile_duration"))
)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
{}
print(psd.blockwise(psd.price)(*inputs(level=[0.3, 0.4])).tolist(), sum(compiled))
"""


@pytest.mark.slow
def test_one_call_spares_a_later_process_all_compiling(tmp_path):
    """The first process puts the same program in JAX's own cache, which must do no harm."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    without, first, second = (
        python(PRICE_TWO_LOANS.format(call), cwd=ROOT, env=environment)
        for call in ("", "psd.enable_cache()", "psd.enable_cache()")
    )
    assert first.stdout == without.stdout
    assert first.stdout.endswith("] 1\n"), first.stderr
    assert second.stdout == first.stdout.replace("] 1", "] 0"), second.stderr
