"""Models that also read a cell's neighbours."""
