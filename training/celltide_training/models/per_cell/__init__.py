"""Models that forecast a cell from its own window."""
