import jax.numpy as jnp
import numpy as np

import psdjax as psd
from psdjax.numerics.runtime import devices
from tests.helpers import inputs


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
