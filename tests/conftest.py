import itertools
import os
import sys

import pytest
import support  # noqa: F401  (saves the environment before any test starts MPI)

import hsfem_mpi


def pytest_configure(config):
    """Give each worker its own cores, which the ranks that it starts then share.

    A waiting rank yields its core. Beside a busy worker, each message would cost a time slice.
    """
    worker = getattr(config, "workerinput", None)
    if worker and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        own = cores[int(worker["workerid"].removeprefix("gw")) :: worker["workercount"]]
        os.sched_setaffinity(0, own or cores)


_quick_tests = []  # holds the running test, unless that is marked slow


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    _quick_tests[:] = [] if item.get_closest_marker("slow") else [item]
    return (yield)


def refuse_mpiexec(event, details):
    """Keep `scripts/test --quick` free of mpiexec. Python calls this before it starts a process."""
    if event == "subprocess.Popen" and _quick_tests:
        words = [os.path.basename(str(word)) for word in details[1]]
        if "mpiexec" in words and "--version" not in words:
            pytest.fail("a test that starts mpiexec needs the mark @pytest.mark.slow")


sys.addaudithook(refuse_mpiexec)


@pytest.fixture
def built(tmp_path):
    """built(problem, overrides) gives the loaded problem and its model.

    The problem's own forcings stay out of the probes unless asked for, so that they test the bases.
    """
    numbers = itertools.count()

    def build(source, overrides=None):
        overrides = overrides or {}
        basis = source.get("basis", {}) if isinstance(source, dict) else {}
        if not ({"include", "polynomial"} & set(basis) or "basis.polynomial" in overrides):
            overrides = {"basis.include": False} | overrides
        problem = hsfem_mpi.load_problem(source, overrides)
        return problem, hsfem_mpi.build(problem, tmp_path / f"model-{next(numbers)}.h5")

    return build
