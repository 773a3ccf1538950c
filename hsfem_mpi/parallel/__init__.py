"""MPI and PETSc start-up, collective errors, exchanges and progress."""
