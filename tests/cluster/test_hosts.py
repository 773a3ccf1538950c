"""Ranks on four hosts, which are network namespaces with TCP between them."""

import sys

import pytest
from support import ROOT, run, small, write_problem

CANNOT_MAKE_HOSTS = 3


def test_a_killed_build_resumes_across_hosts_to_the_answer_of_one_rank(tmp_path):
    if "Open" not in run(["mpiexec", "--version"]).stdout:
        pytest.skip("needs Open MPI")
    source = small(
        mesh={"cells": [17, 16]},
        samples={"count": 8192},
        basis={"size": 3, "probe_count": 15, "include": False},
        quantities={"p": {"point": [0.4, 0.5]}, "out": {"flow": "left"}},
        forcings={f"f{k}": f"cos({k}*x/30 + y)" for k in range(64)},
    )
    problem, script = write_problem(tmp_path / "p.toml", source), "scripts/benchmarks/hosts.py"
    command = [sys.executable, ROOT / script, "--problem", problem, "--folder", tmp_path]
    done = run(command, status=None, timeout=240)
    if done.returncode == CANNOT_MAKE_HOSTS:
        pytest.skip(done.stderr)
    assert done.returncode == 0, done.stderr
    rows = [line.split(" | ") for line in done.stdout.splitlines() if "solve" in line]
    assert len(rows) == 3
    assert all(float(row[2]) > 0.1 and float(row[3].strip(" |")) < 1e-6 for row in rows)
