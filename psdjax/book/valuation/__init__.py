"""From checked rows to results."""
