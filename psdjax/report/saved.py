"""Write the HTML page for a result of `explain` or `show`."""

import os
from pathlib import Path

from psdjax.book import Explanation, LoanView
from psdjax.book.tables.writing import PAGES, check_destination, replacing
from psdjax.report import bridge_page, loan_page


def save(
    result: Explanation | LoanView, path: str | os.PathLike[str], *, title: str | None = None
) -> None:
    """Write a self-contained HTML page about a change in value, or about one loan.

    Args:
        result: What `psd.book.explain` or `psd.book.show` returned.
        path: The file to write, whose name ends in .html. The page needs no other file, script or
            network.
        title: The page's heading. By default it is the name of the later tape's file, or the
            loan's name.

    Example:
        >>> psd.report.save(psd.book.show(psd.book.paper_loan(), "actuant_2000"), "loan.html")
    """
    if not isinstance(result, Explanation | LoanView):
        raise TypeError(f"Expected the result of explain or show, not {type(result).__name__}.")
    check_destination(target := Path(path).expanduser(), endings=PAGES)
    if isinstance(result, LoanView):
        page = loan_page.render(result, title)
    else:
        page = bridge_page.render(result, title)
    with replacing(target) as file:
        file.write(page.encode())
