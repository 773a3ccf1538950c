"""The hsfem command."""

from hsfem_mpi.parallel.machine import limit_threads_at_start

# Here, because it must come before any module of the command imports NumPy.
limit_threads_at_start()
