"""PETSc KSP, and the solvers of the coupled system."""
