"""Builds that are stopped, killed, starved of disk or run twice."""

import os
import resource
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from support import (
    ENVIRONMENT,
    FEW_SAMPLES,
    HSFEM,
    assert_same_result,
    hsfem,
    launcher,
    run,
    small,
    tolerates,
    write_problem,
)

import hsfem_mpi as hs
from hsfem_mpi.formats.describe import describe
from hsfem_mpi.offline.sampling import SamplingPass

QUANTITIES = {"p": {"point": [0.4, 0.5]}, "out": {"flow": "left"}}
RICH = small(boundary={"left": {"value": "y"}}, quantities=QUANTITIES, samples={"count": 1024})
# With every side named, the first line of the log is the build's own.
LONG = RICH | {"mesh": {"cells": [16, 16]}, "samples": {"count": 24_000}}
LONG["boundary"] = RICH["boundary"] | {"elsewhere": {"value": 0}}


def start(*words, ranks=None):
    command = [*launcher(ranks), *HSFEM, *map(str, words)]
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=ENVIRONMENT, text=True, **streams)


def wait_for(condition, process):
    deadline = time.monotonic() + 60
    while not condition():
        assert process.poll() is None, process.communicate()[1]
        assert time.monotonic() < deadline
        time.sleep(0.0005)


def rank_processes(process, ranks):
    if ranks is None:
        return [process.pid]
    found = children(process.pid)
    if len(found) < ranks:
        # MPICH starts the ranks through a proxy.
        found = [rank for proxy in found for rank in children(proxy)]
    assert len(found) == ranks
    return found


def children(parent):
    found = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            if int(path.read_text().rpartition(")")[2].split()[1]) == parent:
                found.append(int(path.parent.name))
    return sorted(found)


def stamp(path):
    with suppress(FileNotFoundError):
        return path.stat().st_mtime_ns


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return hs.build(hs.load_problem(LONG), tmp_path_factory.mktemp("whole") / "m.h5").solve()


@pytest.mark.slow
def test_twenty_kills_resume_to_the_unbroken_answer(tmp_path, unbroken):
    problem, model = write_problem(tmp_path / "p.toml", LONG), tmp_path / "m.h5"
    checkpoint = tmp_path / "m.h5.checkpoint"

    def new_partials():
        return set(tmp_path.glob("m.h5.checkpoint.*.partial")) - before[1]

    rng, done, torn = np.random.default_rng(0), [0], 0
    for kill in range(20):
        ranks = [None, 2, 3][kill % 3]
        before = stamp(checkpoint), set(tmp_path.iterdir())
        process = start("build", problem, "-o", model, "--checkpoint-every", 0, ranks=ranks)
        if kill % 7:
            wait_for(lambda: stamp(checkpoint) != before[0], process)  # noqa: B023
        else:
            wait_for(new_partials, process)
        victims = rank_processes(process, ranks)
        time.sleep(rng.uniform(0, 0.05) * (kill % 2))
        if kill % 2 == 0:
            wait_for(new_partials, process)
        os.kill(victims[0 if kill % 2 == 0 else rng.integers(len(victims))], signal.SIGKILL)
        process.communicate(timeout=30)
        assert process.returncode not in (0, 75)
        assert not model.exists()
        torn += len(new_partials())
        done.append(describe(checkpoint)["samples_done"] if checkpoint.exists() else 0)
    assert done == sorted(done) and done[-1] > 0
    assert torn >= 3
    log = hsfem("build", problem, "-o", model, ranks=2).stderr
    assert f"at sample {done[-1]}" in log
    assert_same_result(hs.load_model(model).solve(), unbroken)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m.h5", "p.toml"]


@pytest.mark.slow
def test_signals_and_the_time_limit_stop_with_a_checkpoint(tmp_path, unbroken):
    problem, model = write_problem(tmp_path / "p.toml", LONG), tmp_path / "m.h5"
    done = []
    for number, ranks in ((signal.SIGUSR1, 2), (signal.SIGTERM, None), (signal.SIGTERM, 3)):
        process = start("build", problem, "-o", model, ranks=ranks)
        assert "free nodes" in process.stderr.readline()
        os.kill(rank_processes(process, ranks)[-1], number)
        assert f"stopped by {number.name}" in process.communicate(timeout=60)[1]
        assert process.returncode == 75
        done.append(describe(tmp_path / "m.h5.checkpoint")["samples_done"])
    hsfem("build", problem, "-o", model, "--time-limit", 0, ranks=2, status=75)
    assert 0 < done[0] < done[1] < done[2] < describe(tmp_path / "m.h5.checkpoint")["samples_done"]
    assert_same_result(hs.build(hs.load_problem(problem), model).solve(), unbroken)


@pytest.mark.slow
@pytest.mark.parametrize(
    "basis",
    [
        {"size": 4, "store_samples": True},
        {"tolerance": 1e-4},
        {"threshold": 1e-4, "probe_count": 4},
    ],
)
def test_stopping_after_every_round_changes_nothing(built, tmp_path, basis):
    problem, whole = built(RICH | {"basis": basis})
    model, stops = None, 0
    while model is None:
        try:
            model = hs.build(problem, tmp_path / "m.h5", time_limit=0)
        except hs.Stopped:
            stops += 1
    assert stops >= 3
    assert_same_result(model.solve(), whole.solve())
    assert model.info["sampling_error"] == pytest.approx(whole.info["sampling_error"])
    assert np.allclose(*(m.realisations("tilt", [3, 900], refine=False) for m in (model, whole)))


@pytest.mark.slow
def test_a_kept_build_solves_no_sample_twice(built, tmp_path, monkeypatch):
    more = {"samples.count": 4096, "basis.tolerance": 0.003}
    wanted = built(RICH, more)[1]
    solved, add = [], SamplingPass.add

    def counted(sampling, *arguments):
        first = sampling.done
        add(sampling, *arguments)
        solved.extend(range(first, sampling.done))

    monkeypatch.setattr(SamplingPass, "add", counted)
    for overrides in ({"samples.count": 700}, {"samples.count": 4096}, more):
        model = hs.build(hs.load_problem(RICH, overrides), tmp_path / "m.h5", keep_checkpoint=True)
    assert solved == list(range(4096))
    assert_same_result(model.solve(), wanted.solve())
    assert model.info["sampling_error"] == pytest.approx(wanted.info["sampling_error"])


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("mesh.cells", [8, 9], "mesh"),
        ("coefficient.mean", "1e-4*(x < 0.1)*(y < 0.1)", "coefficient"),
        ("coefficient.law", "uniform", "samples"),
        ("samples.seed", 1, "samples"),
        ("samples.rule", "mc", "samples"),
        ("samples.count", 64, "more than"),
        ("boundary.left.value", "x + y^2", "boundary"),
        ("basis.probes", "white", "basis"),
        ("basis.probe_count", 16, "basis"),
        ("quantities.p.point", [0.4, 0.51], "quantities"),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused(tmp_path, key, value, cause):
    with pytest.raises(hs.Stopped):
        hs.build(hs.load_problem(RICH), tmp_path / "m.h5", time_limit=0)
    before = (tmp_path / "m.h5.checkpoint").read_bytes()
    with pytest.raises(hs.InputError, match=cause):
        hs.build(hs.load_problem(RICH, {key: value}), tmp_path / "m.h5")
    assert (tmp_path / "m.h5.checkpoint").read_bytes() == before


@pytest.mark.slow
@tolerates(FEW_SAMPLES)
@pytest.mark.parametrize("name", ["m.h5", "m.h5.checkpoint", "r.h5"])
def test_a_damaged_file_is_refused_or_gives_the_right_answer(tmp_path, name):
    problem = hs.load_problem(RICH, {"samples.count": 64})
    wanted = hs.build(problem, tmp_path / "m.h5", keep_checkpoint=True).solve(
        output=tmp_path / "r.h5"
    )
    whole, rng, refused = (tmp_path / name).read_bytes(), np.random.default_rng(1), 0
    for trial in range(30):
        data, place = bytearray(whole), int(rng.integers(len(whole)))
        data[place] ^= 0x10
        (folder := tmp_path / str(trial)).mkdir()
        (folder / name).write_bytes(data[:place] if trial < 5 else data)
        try:
            if name == "r.h5":
                found = hs.load_result(folder / name)
            else:
                found = (
                    hs.load_model(folder / name)
                    if name == "m.h5"
                    else hs.build(problem, folder / "m.h5")
                ).solve()
            assert_same_result(found, wanted, 1e-9)
        except hs.InputError as error:
            assert name in str(error)
            refused += 1
    assert refused >= 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "words"),
    [
        (None, "build p.toml -o m.h5"),
        (2, "build p.toml -o m.h5 --time-limit 0"),
        (2, "solve m.h5 -o r.h5"),
        (2, "build p.toml -o m.h5 --set basis.store_samples=true"),
    ],
)
def test_a_full_disk_leaves_earlier_files_whole(tmp_path, ranks, words):
    forcings = {f"f{k}": k for k in range(40)}
    write_problem(tmp_path / "p.toml", RICH | {"forcings": forcings})
    hs.build(hs.load_problem(tmp_path / "p.toml"), tmp_path / "m.h5").solve(1, tmp_path / "r.h5")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    # A limit on the size of files fails a write as a full disk does. MPI needs its own files first.
    script = (
        "import resource, sys; from hsfem_mpi.parallel.communicators import communicator\n"
        "communicator(None)\n"
        f"resource.setrlimit({resource.RLIMIT_FSIZE}, (50_000, 50_000))\n"
        "from hsfem_mpi.cli.main import main; sys.exit(main())"
    )
    done = run([HSFEM[0], "-B", "-c", script, *words.split()], ranks, status=1, cwd=tmp_path)
    assert done.stderr.count("writing failed (File too large)") == 1
    assert "Traceback" not in done.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        "-offline_pc_type none -offline_ksp_max_it 2",
        "-offline_pc_type jacobi -offline_ksp_type preonly",
        "-online_pc_type none -online_ksp_max_it 2",
    ],
)
def test_a_diverged_solve_ends_the_build(tmp_path, options):
    problem = write_problem(tmp_path / "p.toml", small())
    done = hsfem(
        "build", problem, "-o", tmp_path / "m.h5", "--", *options.split(), ranks=2, status=1
    )
    (message,) = [line for line in done.stderr.splitlines() if "error:" in line]
    assert "diverged (DIVERGED_" in message or "did not converge" in message
    assert list(tmp_path.iterdir()) == [problem]


@pytest.mark.slow
def test_two_jobs_cannot_share_an_output(tmp_path):
    problem = write_problem(tmp_path / "p.toml", LONG | {"samples": {"count": 10**6}})
    first = start("build", problem, "-o", tmp_path / "m.h5")
    try:
        assert "free nodes" in first.stderr.readline()
        with pytest.raises(hs.InputError, match="another job is writing"):
            hs.build(hs.load_problem(small()), tmp_path / "m.h5")
        assert len(list(tmp_path.glob("m.h5.*.partial"))) == 1
    finally:
        first.terminate()
        first.communicate(timeout=60)
    assert first.returncode == 75
