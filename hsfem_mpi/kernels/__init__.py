"""Array kernels. Nothing here imports MPI or PETSc."""
