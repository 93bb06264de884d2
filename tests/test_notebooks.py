import base64
import gc
import io
import re

import matplotlib.image
import nbclient
import nbformat
import numpy as np
import pytest

from scripts.write_reference import MODULES
from tests.helpers import ROOT

pytestmark = pytest.mark.slow

NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")


def outputs(notebook):
    """Each output's cell, its text, and its picture if it has one."""
    for place, cell in enumerate(notebook.cells):
        for x in cell.get("outputs", ()):
            if x.get("name") != "stderr":
                data = x.get("data", {})
                yield place, x.get("text") or data["text/plain"], data.get("image/png")


def reads_the_same(found, stored):
    """The words, and each figure to its last digit or to one part in 10,000."""

    def words(text):
        return re.findall(r"[^\W\d]+", NUMBER.sub(" ", text))

    def agree(new, old):
        digits, _, exponent = old.partition("e")
        decimals = len(digits.partition(".")[2])
        last_digit = 10.0 ** (int(exponent or 0) - decimals) if decimals else 0
        return float(new) == pytest.approx(float(old), rel=1e-4, abs=max(1.5 * last_digit, 1e-9))

    figures = NUMBER.findall(found), NUMBER.findall(stored)
    same_count = len(figures[0]) == len(figures[1])
    return words(found) == words(stored) and same_count and all(map(agree, *figures))


def looks_the_same(found, stored):
    """In patches of eight pixels, so that a line may be smoothed otherwise but may not move."""
    new, old = (matplotlib.image.imread(io.BytesIO(base64.b64decode(x))) for x in (found, stored))
    if new.shape != old.shape:
        return False
    rows, columns = (x // 8 for x in old.shape[:2])
    patches = (new - old)[: 8 * rows, : 8 * columns].reshape(rows, 8, columns, 8, -1).mean((1, 3))
    return np.mean(abs(patches).max(-1) > 0.1) < 0.002


def test_a_changed_figure_or_word_is_seen():
    assert reads_the_same("price  95.731, slack -3e-15", "price 95.730, slack 2.1e-14")
    for changed in ("price 95.75, ok", "price nan, ok", "price 95.73, invalid", "price 95.73"):
        assert not reads_the_same(changed, "price 95.73, ok")


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_on_the_public_interface_and_has_its_outputs(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    assert {*re.findall(r"(?m)^(?:from|import) (psdjax[\w.]*)", code)} <= {*MODULES}
    assert not re.search(r"\._[a-z]", code)
    stored = [*outputs(notebook)]
    assert stored
    collect_seldom = (
        f"--InteractiveShellApp.code_to_run=import gc; gc.set_threshold{gc.get_threshold()}"
    )
    nbclient.execute(notebook, cwd=str(path.parent), extra_arguments=[collect_seldom])
    for (place, text, picture), old in zip(outputs(notebook), stored, strict=True):
        assert (place, picture is None) == (old[0], old[2] is None)
        assert reads_the_same(text, old[1]), f"Cell {place} now gives\n{text}\nand not\n{old[1]}"
        assert picture is None or looks_the_same(picture, old[2]), f"Cell {place} draws otherwise."
