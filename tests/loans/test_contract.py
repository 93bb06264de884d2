import jax
import numpy as np
import pytest

import psdjax as psd
from tests.helpers import inputs, python

NONSENSE = [
    ({"volatility": -0.1}, "volatility must be positive"),
    ({"volatility": 0.0}, "volatility must be positive"),
    ({"level": -0.3}, "level must be positive"),
    ({"drift": np.nan}, "drift must be finite"),
    ({"covenant": 0.0}, "covenant must be positive"),
    ({"maturity": -1.0}, "maturity must be zero or more"),
    ({"recovery": 73.0}, "recovery must be between 0 and 1"),
    ({"thresholds": [0.5, 0.57, 0.4, 0.33, 0.29, 0.24]}, r"thresholds\[1\] must be no higher"),
    ({"thresholds": [0.57, 0.5, 0.4, 0.33, 0.29, -1.0]}, r"thresholds\[5\] must be zero or more"),
    ({"rates": [np.inf] + [0.1] * 6}, r"rates\[0\] must be finite"),
    ({"rate": -0.6}, r"rate \* maturity\) must be at least -3"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("changes", "message"), NONSENSE)
def test_nonsense_is_refused_or_under_a_trace_is_nan(changes, message):
    with pytest.raises(ValueError, match=message):
        psd.price(*inputs(**changes))
    assert np.isnan(jax.jit(lambda changes: psd.price(*inputs(**changes)))(changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"volatility": [0.1, 0.2, -0.3]}, r"volatility\[2\] .* -0.3"),
        ({"rates": [0.1] * 6}, "6 thresholds need 7 rates"),
        ({"rates": 0.1}, "rates must be a list"),
        ({"thresholds": [[0.5, 0.4], [0.5]]}, "different lengths"),
        ({"level": "0.3"}, "level must be a number"),
        ({"level": [0.3, 0.4], "rate": [0.01, 0.02, 0.03]}, r"borrower.level \(2,\), rate \(3,\)"),
    ],
)
def test_errors_name_the_place(changes, message):
    with pytest.raises(ValueError, match=message):
        psd.price(*inputs(**changes))


def test_arguments_in_the_wrong_order():
    # In a new process, because here the enforced annotations would object first.
    result = python("import psdjax as psd; psd.price(psd.Borrower(1, 0, 0.2), None, 0.05)")
    assert "Expected a Loan and a Borrower, in that order" in result.stderr


def test_a_field_does_not_change_with_the_array_it_came_from():
    levels = np.full(1024, 0.3)
    borrower = psd.Borrower(levels, 0.0, 0.2)
    levels[:] = 1
    assert (np.asarray(borrower.level) == 0.3).all()


def test_new_numbers_cause_no_compilation(compilations):
    psd.price(*inputs())
    compilations.clear()
    psd.price(*inputs(maturity=5, rate=0, level=np.float64(0.4)))
    assert compilations == []
