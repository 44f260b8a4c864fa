"""Readings onto the grid: the names of cells, the store, the step, resampling."""
