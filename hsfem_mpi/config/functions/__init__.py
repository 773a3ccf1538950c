"""Functions of space as a problem gives them: formulas, arrays, rasters and regions."""
