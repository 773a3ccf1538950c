"""Ranks on four hosts, which are network namespaces with TCP between them."""

import os

import pytest
from support import HSFEM, ROOT, assert_same_result, run, small, write_problem

import hsfem_mpi as hs

pytestmark = pytest.mark.slow


CANNOT_MAKE_HOSTS = 3


def local_hosts(action, *words, **options):
    return run([ROOT / "scripts/local-hosts", action, f"test{os.getpid()}", *words], **options)


@pytest.fixture
def hosts():
    if "(OpenRTE) 4" not in run(["mpiexec", "--version"]).stdout:
        pytest.skip("needs Open MPI 4")
    started = local_hosts("start", status=None)
    if started.returncode == CANNOT_MAKE_HOSTS:
        pytest.skip(started.stderr)
    assert started.returncode == 0, started.stderr
    yield
    local_hosts("stop")


def test_hosts_of_one_and_of_two_ranks_give_the_answer_of_one_rank(hosts, built, tmp_path):
    source = small(mesh={"cells": [17, 16]}, samples={"count": 512})
    problem = write_problem(tmp_path / "p.toml", source)
    local_hosts("mpiexec", 5, *HSFEM, "build", problem, "-o", tmp_path / "m.h5")
    assert int(local_hosts("bytes").stdout) > 1e6
    assert_same_result(hs.load_model(tmp_path / "m.h5").solve(), built(source)[1].solve())
