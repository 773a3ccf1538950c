"""A failure on one rank ends the job and names its cause, and callers' MPI is left alone."""

import os
import sys
from pathlib import Path

import cases
import numpy as np
import pytest
from support import FEW_SAMPLES, run, tolerates, write_problem

import hsfem_mpi as hs

FAULTY = [sys.executable, Path(__file__).with_name("faulty.py")]
# For a longer hunt, set this in the environment.
POINTS = int(os.environ.get("HSFEM_FAULT_POINTS", 6))
COMMANDS = {
    "build": "build p.toml -o new.h5 --checkpoint-every 0",
    "solve": "solve m.h5 -o new.h5 -f w0 -f w9 -f free",
    "direct": "direct p.toml -o new.h5 -f w0 --set samples.count=64",
}


@pytest.mark.slow
@pytest.mark.timeout(60 + 30 * POINTS)
@pytest.mark.parametrize("command", COMMANDS)
def test_a_failure_at_a_seeded_point_ends_the_job(tmp_path, command):
    problem = write_problem(tmp_path / "p.toml", cases.HARD | {"samples": {"count": 256}})
    hs.build(problem, tmp_path / "m.h5")
    words, rng = COMMANDS[command].split(), np.random.default_rng(len(command))
    run([*FAULTY, 0, 0, *words], 2, cwd=tmp_path)
    calls = [int((tmp_path / f"calls-{rank}").read_text()) for rank in (0, 1)]
    whole = (tmp_path / "new.h5").read_bytes()
    for point in range(POINTS):
        victim = point % 2
        # One point in each stretch of the run.
        fatal = 2 + int((point + rng.random()) / POINTS * 0.99 * calls[victim])
        (tmp_path / "new.h5").write_bytes(whole)
        (tmp_path / "new.h5.checkpoint").unlink(missing_ok=True)
        done = run([*FAULTY, victim, fatal, *words], 2, status=None, timeout=30, cwd=tmp_path)
        assert done.returncode != 0, (victim, fatal)
        assert "seeded fault" in done.stderr, (victim, fatal, done.stderr)
        (hs.load_model if command == "build" else hs.load_result)(tmp_path / "new.h5")


@pytest.mark.slow
def test_a_script_ends_when_one_rank_runs_out_of_memory(tmp_path):
    hs.build(cases.RICH, tmp_path / "m.h5")
    script = """if True:
        import hsfem_mpi as hs
        from hsfem_mpi.method import reduced_model
        from hsfem_mpi.parallel import failures
        from mpi4py import MPI
        def refuse(*arguments):
            raise MemoryError
        if MPI.COMM_WORLD.rank == 2:
            reduced_model.ReducedModel.solution = refuse
        failures.GRACE_SECONDS = 1
        hs.load_model("m.h5").solve()
    """
    done = run([sys.executable, "-c", script], 3, status=1, timeout=30, cwd=tmp_path)
    assert "out of memory" in done.stderr
    assert "rank 2 ends the job" in done.stderr


@pytest.mark.slow
def test_a_callers_messages_and_communicators_are_left_alone(tmp_path):
    hs.build(cases.RICH, tmp_path / "m.h5")
    script = """if True:
        import hsfem_mpi as hs
        from mpi4py import MPI
        world, handles = MPI.COMM_WORLD, []
        pending = world.isend("mine", 1 - world.rank)
        hs.load_model("m.h5").solve([f"x^{k}" for k in range(40)], estimate=False)
        assert world.recv(source=1 - world.rank) == "mine"
        pending.wait()
        for _ in range(6):
            comm = world.Dup()
            with hs.load_model("m.h5", comm) as model:
                model.solve(1, estimate=False)
            comm.Free()
            # So many use up the free handles, in whatever order an MPI gives those out.
            probes = [world.Dup() for _ in range(64)]
            handles.append(max(probe.py2f() for probe in probes))
            for probe in probes:
                probe.Free()
        assert handles[-1] == handles[1], handles
    """
    run([sys.executable, "-c", script], 2, timeout=60, cwd=tmp_path)


@tolerates(FEW_SAMPLES)
def test_a_closed_model_frees_its_file_and_says_so(tmp_path):
    with hs.build(cases.RICH, tmp_path / "m.h5") as model:
        model.solve(estimate=False)
    assert all(link.resolve() != tmp_path / "m.h5" for link in Path("/proc/self/fd").iterdir())
    model.close()
    with pytest.raises(hs.InputError, match="the model is closed"):
        model.solve()
