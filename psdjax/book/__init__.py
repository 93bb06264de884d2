"""Tables in and out. This is the only layer that knows columns."""

from psdjax.book.calibration import Calibration, calibrate
from psdjax.book.checking import Findings, check
from psdjax.book.examples import paper_loan, synthetic_book
from psdjax.book.pricing import price
from psdjax.book.studies.pricing import Study, study
from psdjax.book.studies.screening import Probits, probits
from psdjax.book.tables.problems import TapeError
from psdjax.book.tables.writing import write

__all__ = [
    "Calibration",
    "Findings",
    "Probits",
    "Study",
    "TapeError",
    "calibrate",
    "check",
    "paper_loan",
    "price",
    "probits",
    "study",
    "synthetic_book",
    "write",
]
