"""Price and analyse a book of loans that is given as a table, which is called a tape.

The functions here take tables and return tables. This is the only layer of psdjax that knows the
names of a tape's columns.
"""

from psdjax.book.examples import paper_loan, synthetic_book, synthetic_quarters
from psdjax.book.inputs.side_tables.assumptions import typical_assumptions
from psdjax.book.portfolio.calibration import Calibration, calibrate
from psdjax.book.portfolio.explanation import Explanation, explain
from psdjax.book.portfolio.findings import Findings, check
from psdjax.book.portfolio.loss_distribution import Losses, losses
from psdjax.book.portfolio.new_deals import deals
from psdjax.book.portfolio.one_loan import LoanView, show
from psdjax.book.portfolio.priced_tape import cash_flows, price
from psdjax.book.portfolio.saving import write
from psdjax.book.portfolio.studies.gaps_to_par import Study, study
from psdjax.book.portfolio.studies.screening import Probits, probits
from psdjax.book.portfolio.summary import Summary, summarise
from psdjax.book.tables.problems import TapeError

__all__ = [
    "Calibration",
    "Explanation",
    "Findings",
    "LoanView",
    "Losses",
    "Probits",
    "Study",
    "Summary",
    "TapeError",
    "calibrate",
    "cash_flows",
    "check",
    "deals",
    "explain",
    "losses",
    "paper_loan",
    "price",
    "probits",
    "show",
    "study",
    "summarise",
    "synthetic_book",
    "synthetic_quarters",
    "typical_assumptions",
    "write",
]
