"""Tables in and out. This is the only layer that knows columns."""

from psdjax.book.checking import Findings, check
from psdjax.book.examples import paper_loan, synthetic_book
from psdjax.book.pricing import price
from psdjax.book.tables.problems import TapeError
from psdjax.book.tables.writing import write

__all__ = ["Findings", "TapeError", "check", "paper_loan", "price", "synthetic_book", "write"]
