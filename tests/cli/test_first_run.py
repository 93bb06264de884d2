"""A first run is nearly all compiling, which takes about as long for each fused kernel."""

import os
import re
import shlex

import pytest

from tests.helpers import ROOT, python

MOST_KERNELS = 550  # there are about 420 with JAX 0.10, and 490 with JAX 0.12


@pytest.mark.slow
def test_the_readmes_command_compiles_two_programs_and_few_kernels(tmp_path):
    command = re.search(r"psdjax (price .*)", (ROOT / "README.md").read_text("utf-8"))[1]
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    environment["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path / "cache")
    environment["XLA_FLAGS"] = f"--xla_dump_to={tmp_path / 'dump'} --xla_dump_hlo_as_text"
    code = f"from psdjax.cli import app; app({shlex.split(command)})"
    result = python(code, cwd=ROOT, env=environment)
    assert result.returncode == 0, result.stderr

    programs = [x.read_text() for x in tmp_path.glob("dump/*after_optimizations.txt")]
    assert len(programs) == 2
    assert 100 < sum(program.count(" fusion(") for program in programs) <= MOST_KERNELS
