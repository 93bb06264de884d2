"""The public functions on a whole book: its prices, totals, losses, calibration and studies."""
