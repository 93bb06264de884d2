"""Find the formulas in a sheet that have no saved value.

openpyxl gives a cell's value or its formula but not both, so these would read as empty, or as 0.
A program that writes a workbook without calculating it leaves out the value, or puts 0 there and
asks for a calculation when the workbook is next opened.
"""

import zipfile
from collections.abc import Callable
from typing import IO
from xml.parsers import expat

from openpyxl.utils import coordinate_to_tuple, range_boundaries

Formulas = dict[tuple[int, int], str]
"""The text of some formulas, by their row and column, both counted from 1."""

# A short array formula can claim a vast range, so the number of cells recorded is limited.
_MOST_IN_AN_ARRAY = 2**20


def asks_to_be_calculated(archive: zipfile.ZipFile) -> bool:
    """Return whether a workbook asks to be recalculated when it is next opened."""
    settings: dict[str, str] = {}
    with archive.open("xl/workbook.xml") as part:
        _parse(part, lambda tag, attributes: settings.update(attributes if tag == "calcPr" else {}))
    return settings.get("fullCalcOnLoad", "").strip() in ("1", "true")


def uncalculated(archive: zipfile.ZipFile, sheet_path: str) -> Formulas:
    """Return the formulas with no saved value in the sheet at this path within the archive."""
    sheet = _FormulaFinder(is_stale=asks_to_be_calculated(archive))
    with archive.open(sheet_path) as part:
        _parse(part, sheet.start, sheet.end, sheet.text)
    return sheet.formulas


def _parse(
    part: IO[bytes],
    start: Callable[[str, dict[str, str]], object],
    end: Callable[[str], object] = str,
    text: Callable[[str], object] = str,
) -> None:
    """Parse XML, and pass its tags and text to these handlers. Tags lose their namespace."""

    def refuse(*_: object) -> None:
        raise ValueError("A workbook has no use for entities, which can expand without limit.")

    parser = expat.ParserCreate(namespace_separator=" ")
    parser.StartElementHandler = lambda tag, attributes: start(tag.rpartition(" ")[2], attributes)
    parser.EndElementHandler = lambda tag: end(tag.rpartition(" ")[2])
    parser.CharacterDataHandler, parser.EntityDeclHandler = text, refuse
    parser.ParseFile(part)


class _FormulaFinder:
    """Handlers for a sheet's XML that collect the formulas with no saved value.

    A row or a cell that does not state its position follows the one before it.
    """

    def __init__(self, *, is_stale: bool) -> None:
        self.is_stale, self.formulas = is_stale, Formulas()
        self.row = self.column = 0
        # These are the attributes of the cell that is being parsed, if one is.
        self.cell: dict[str, str] | None = None
        # This is the text within that cell, by tag: "f" is its formula and "v" is its value.
        self.parts: dict[str, list[str]] = {}
        # These are the tag that is open within the cell, and the range of its array formula.
        self.within, self.array = "", ""

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "row":
            self.row, self.column = int(float(attributes.get("r", self.row + 1))), 0
        elif tag == "c":
            place = attributes.get("r")
            self.column = coordinate_to_tuple(place)[1] if place else self.column + 1
            self.cell, self.parts, self.array = attributes, {}, ""
        elif self.cell is not None:
            self.within, self.parts[tag] = tag, []
            if tag == "f" and attributes.get("t") == "array":
                self.array = attributes.get("ref", "")

    def text(self, text: str) -> None:
        if self.within:
            self.parts[self.within].append(text)

    def end(self, tag: str) -> None:
        self.within = ""
        if tag != "c" or self.cell is None:
            return
        if "f" in self.parts and not self._has_value(self.cell.get("t")):
            formula = "=" + "".join(self.parts["f"])
            self.formulas |= dict.fromkeys(self._places(), formula)
        self.cell = None

    def _has_value(self, kind: str | None) -> bool:
        """Return whether the current cell has a saved value that is not a placeholder 0."""
        if "v" not in self.parts:
            return "is" in self.parts
        value = "".join(self.parts["v"]).strip()
        if self.is_stale and value and not value.strip("0."):
            return False
        return bool(value) or kind == "str"  # A formula may well give empty text.

    def _places(self) -> list[tuple[int, int]]:
        """Return the row and column of each cell that the current formula fills.

        An array formula is stored in its first cell only, but fills its whole range.
        """
        if ":" not in self.array:
            return [(self.row, self.column)]
        left, top, right, bottom = (x or 1 for x in range_boundaries(self.array))
        if len(self.formulas) + (right - left + 1) * (bottom - top + 1) > _MOST_IN_AN_ARRAY:
            raise ValueError("Array formulas with no value cover too many cells.")
        return [(row, k) for row in range(top, bottom + 1) for k in range(left, right + 1)]
