"""From a book to its estimates: groups of trades, their time grids, and their runs."""
