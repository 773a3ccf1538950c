"""Rasters: grids of values that lie in space by their own coordinates."""
