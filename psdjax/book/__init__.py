"""Tables in and out. This is the only layer that knows columns."""

from psdjax.book.calibration import Calibration, calibrate
from psdjax.book.checking import Findings, check
from psdjax.book.examples import paper_loan, synthetic_book
from psdjax.book.inputs.assumptions import typical_assumptions
from psdjax.book.losses import Losses, losses
from psdjax.book.pricing import price
from psdjax.book.studies.pricing import Study, study
from psdjax.book.studies.screening import Probits, probits
from psdjax.book.summary import Summary, summarise
from psdjax.book.tables.problems import TapeError
from psdjax.book.tables.writing import write

__all__ = [
    "Calibration",
    "Findings",
    "Losses",
    "Probits",
    "Study",
    "Summary",
    "TapeError",
    "calibrate",
    "check",
    "losses",
    "paper_loan",
    "price",
    "probits",
    "study",
    "summarise",
    "synthetic_book",
    "typical_assumptions",
    "write",
]
