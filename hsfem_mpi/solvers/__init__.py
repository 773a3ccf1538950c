"""The PETSc solvers: one sample's system, and the coupled system."""
