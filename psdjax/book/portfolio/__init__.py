"""What is asked of a whole book: its prices, totals, losses, a fit, a study."""
