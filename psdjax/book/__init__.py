"""Tables in and out. This is the only layer that knows columns."""

from psdjax.book.examples import paper_loan, synthetic_book
from psdjax.book.pricing import price
from psdjax.book.problems import TapeError
from psdjax.book.writing import write

__all__ = ["TapeError", "paper_loan", "price", "synthetic_book", "write"]
