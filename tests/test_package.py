import pytest

import psdjax as psd
from tests.helpers import python


def test_help_does_not_load_jax():
    code = (
        "import sys; from psdjax.cli import app\n"
        "app(['price', '--help'], standalone_mode=False)\n"
        "assert not {'jax', 'polars', 'numpy'} & set(sys.modules)"
    )
    assert python(code).returncode == 0


@pytest.mark.slow
def test_the_models_change_no_setting_load_no_tables_and_warn_once_about_float32():
    result = python(
        "import sys, jax; before = dict(jax.config.values)\n"
        "import psdjax as psd\n"
        "loan = psd.Loan(psd.Grid([], [0.1]), 0.2, 5, 0.5)\n"
        "for level in (0.3, [0.3, 0.4]): psd.price(loan, psd.Borrower(level, 0, 0.2), 0.05)\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        "assert not {'polars', 'pandas', 'rich'} & set(sys.modules)"
    )
    assert result.returncode == 0, result.stderr
    assert result.stderr.count('jax.config.update("jax_enable_x64", True)') == 1


def test_every_exported_name_loads():
    assert all(getattr(psd, name) is not None for name in dir(psd))
    assert not hasattr(psd, "absent")


def test_every_status_but_ok_explains_itself():
    assert [status for status in psd.Status if not status.message] == [0]
