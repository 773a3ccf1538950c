"""Readers of other programs' formats. They know nothing of the solvers or the method."""
