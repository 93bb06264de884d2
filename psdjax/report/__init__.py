"""HTML pages about a book, its change in value and its loans, and plots of one contract."""

from psdjax.report.page import write
from psdjax.report.plots import plot, plot_states
from psdjax.report.saved import save

__all__ = ["plot", "plot_states", "save", "write"]
