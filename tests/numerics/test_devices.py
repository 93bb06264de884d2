"""No GPU is needed: devices are simulated, and code for CUDA is lowered but not run."""

import re
import types

import jax
import pytest

import psdjax as psd
from psdjax import agency, calibrate, perpetual, triggers
from psdjax.numerics.runtime import devices
from tests.agency.cases import model
from tests.helpers import ROOT, inputs, python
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


def test_accelerators_get_wide_blocks_and_no_option_of_the_cpus(monkeypatch):
    monkeypatch.setattr(devices, "devices", lambda: (types.SimpleNamespace(platform="gpu"),))
    assert (devices.tuning().widening, devices.tuning().compiler_options) == (128, None)


def scheduled():
    loan, borrower, _ = inputs()
    dates = psd.DatedSchedule("2026-01-01", "2030-06-30", 4)
    terms = {"floating": True, "call_price": 100, "refinancing_cost": 1, "reporting_lag": 0.1}
    return (
        psd.ScheduledLoan(loan.grid, 0.22, dates, 0.7, **terms),
        borrower,
        psd.Curve([1, 5], [0.03, 0.04]),
    )


def diffusion():
    terms = {"mean": 5, "speed": 0.1, "volatility": 1, "tax": 0.2, "bankruptcy_loss": 0.3}
    return perpetual.FixedCoupon(3.0), perpetual.DiffusionFirm.mean_reverting(5.0, **terms), 0.06


PRICERS = {
    "closed form": (psd.price, inputs),
    "blockwise": (lambda *x: psd.blockwise(psd.price)(*x).sum(), lambda: inputs(level=[0.3, 0.4])),
    "finite differences": (lambda *x: psd.price(*x, method=psd.FiniteDifference()), inputs),
    "implied volatility": (lambda *x: psd.implied_volatility(*x).value, inputs),
    "scheduled": (psd.price, scheduled),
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
    assert exported.platforms == ("cuda",)
    assert [x for x in targets if re.search("callback|lapack|cpu", x)] == []
    assert not exported.ordered_effects + exported.unordered_effects
