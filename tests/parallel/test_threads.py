"""Calls from several threads, and warnings that only one rank has."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import run

import hsfem_mpi as hs

ROD = {"mesh": {"cells": [8]}, "coefficient": {"modes": [0.5]}, "samples": {"count": 64}}
ON_TWO_RANKS = f"""
from concurrent.futures import ThreadPoolExecutor
import hsfem_mpi as hs
problem = hs.load_problem({ROD})
with ThreadPoolExecutor(1) as pool:
    for source in (problem, {ROD}):
        assert "main thread" in str(pool.submit(hs.direct, source, 1).exception())
assert hs.direct(problem, 1).mean.max() > 0
"""


@pytest.mark.parametrize("refine", [True, False])
def test_threads_get_the_answers_that_one_thread_gets(tmp_path, refine):
    model = hs.build(ROD, tmp_path / "m.h5")
    points = np.linspace(-2, 2, 100)

    def middle(point):
        return model.realisations(8, at=[point], refine=refine)[0, 4]

    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(3) as pool:
            found = list(pool.map(middle, points))
    finally:
        sys.setswitchinterval(usual)
    assert found == pytest.approx(np.exp(-points / 2), rel=1e-6)


@pytest.mark.slow
def test_several_ranks_refuse_other_threads():
    run([sys.executable, "-c", ON_TWO_RANKS], ranks=2)


WARNS_ON_RANK_1 = """
import logging, sys
from hsfem_mpi.cli import commands, main

def direct(arguments):
    logging.getLogger("hsfem").warning("from all ranks")
    if arguments.comm.rank == 1:
        logging.getLogger("hsfem").warning("from one rank")
    return {}, ""

commands.COMMANDS["direct"] = direct
sys.exit(main.main(["direct", "p.toml", "-o", "r.h5"]))
"""


@pytest.mark.slow
def test_the_command_prints_each_ranks_warnings_once(tmp_path):
    said = run([sys.executable, "-c", WARNS_ON_RANK_1], ranks=2, cwd=tmp_path).stderr
    assert said.count("from all ranks") == said.count("from one rank") == 1
