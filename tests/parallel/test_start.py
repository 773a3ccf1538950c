"""How the command starts: its threads, and what it makes of a launcher's variables."""

import os
import subprocess
import sys

import pytest
from support import ENVIRONMENT

from hsfem_mpi.parallel.launcher import launcher_size

THREADS = """
import os
from hsfem_mpi.cli.main import main
main(["info", "absent.h5"])
import scipy.linalg, threadpoolctl
print(len(os.listdir("/proc/self/task")))
print(*{pool["num_threads"] for pool in threadpoolctl.threadpool_info()})
"""
STEP = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
PROMPT = STEP | {"SLURM_PTY_PORT": "40000"}


def threads(**variables):
    """The threads that exist after a command, and the counts that the pools say they have."""
    bare = {name: value for name, value in ENVIRONMENT.items() if not name.endswith("_THREADS")}
    command = [sys.executable, "-c", THREADS]
    done = subprocess.run(command, env=bare | variables, capture_output=True, text=True, timeout=60)
    return done.stdout.splitlines()


@pytest.mark.slow
@pytest.mark.parametrize("variables", [{}, {"OMP_NUM_THREADS": "", "MKL_NUM_THREADS": "1"}])
def test_the_command_starts_no_thread_pool(variables):
    assert threads(**variables) == ["1", "1"]


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="OpenBLAS stops at the core count")
def test_the_user_s_count_of_threads_stands():
    assert threads(OMP_NUM_THREADS="2")[1] == "2"


@pytest.mark.parametrize(
    ("variables", "size"),
    [
        (STEP, 4),
        (PROMPT, None),
        (PROMPT | {"PMI_SIZE": "4", "PMI_RANK": "0"}, None),
        (PROMPT | {"SLURM_PROCID": "1"}, 4),
        (PROMPT | {"SLURM_TASK_PID": str(os.getpid())}, 4),
        (PROMPT | {"OMPI_COMM_WORLD_SIZE": "2"}, 2),
        (PROMPT | {"PMI_SIZE": "2", "MPI_LOCALNRANKS": "2"}, 2),
    ],
)
def test_only_a_command_typed_in_a_step_is_alone(monkeypatch, variables, size):
    monkeypatch.setattr(os, "environ", variables)
    assert launcher_size() == size
