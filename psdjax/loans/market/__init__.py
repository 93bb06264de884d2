"""Market conventions and data: dates, day counts, calendars, curves and the spread's law."""
