"""P1 finite elements: the operator, boundary data, loads, functionals and exact solves."""
