"""Tables in and out. This is the only layer that knows columns."""

from psdjax.book.examples import paper_loan, synthetic_book
from psdjax.book.inputs.side_tables.assumptions import typical_assumptions
from psdjax.book.portfolio.calibration import Calibration, calibrate
from psdjax.book.portfolio.findings import Findings, check
from psdjax.book.portfolio.loss_distribution import Losses, losses
from psdjax.book.portfolio.priced_tape import price
from psdjax.book.portfolio.studies.gaps_to_par import Study, study
from psdjax.book.portfolio.studies.screening import Probits, probits
from psdjax.book.portfolio.summary import Summary, summarise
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
