"""The tables that go with a tape: curves, grids, ratings, assumptions and scenarios."""
