"""The job scripts, with the real program, on a real SLURM of one node."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from support import ENVIRONMENT

from hsfem_mpi.formats.result import load_result

ROOT = Path(__file__).parents[2]
HSFEM = Path(sys.executable).with_name("hsfem")
NOT_ON_LOOPBACK = 3
PROBLEM = """
[mesh]
cells = [32, 32]

[coefficient]
transform = "exp"
mean = "0"
modes = "(sin(k*pi*x) + cos((7-k)*pi*y)) / 4"
count = 6
law = "normal"

[samples]
rule = "sobol"
count = 16384

[basis]
size = 8
"""
FORCINGS = "name,formula\nflat,1\ntilt,1 + x - 2*y\nwave,sin(pi*x)\n"

pytestmark = pytest.mark.skipif(
    os.geteuid() != 0 or not shutil.which("apt-get"), reason="the local SLURM needs root and apt"
)


def run(*command, env=None, timeout=60):
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=timeout)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def processes_naming(path):
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if os.fsencode(path) in (process / "cmdline").read_bytes():
                found.append(process)
    return found


@pytest.fixture(scope="module")
def slurm():
    """The environment of a user of the local SLURM."""
    script = ROOT / "scripts/local-slurm"
    folder = tempfile.mkdtemp(prefix="slurm-", dir="/tmp")  # Sockets need a short path.
    try:
        start = subprocess.run([script, "start", folder], capture_output=True, timeout=200)
        if start.returncode == NOT_ON_LOOPBACK:
            pytest.skip(start.stderr.decode())
        assert start.returncode == 0, start.stderr.decode()
        yield {
            **{k: v for k, v in ENVIRONMENT.items() if not k.startswith(("SLURM", "SBATCH"))},
            **dict(word.split("=", 1) for word in run(script, "env", folder).split()[1:]),
            "HSFEM": str(HSFEM),
            "HSFEM_BUILD_RANKS": "2",
            "HSFEM_SOLVE_RANKS": "1",
            "HSFEM_SOLVE_TASKS": "2",
        }
    finally:
        run(script, "stop", folder, timeout=90)
        with suppress(FileNotFoundError):
            os.rmdir(folder)
    assert not processes_naming(folder)


class Chain:
    """A build and its solves, as jobs/submit queues them."""

    def __init__(self, env, folder, *arguments, jobs=ROOT / "jobs"):
        self.env, self.output = env, folder / "run 100%"
        self.problem, self.forcings = folder / "my problem.toml", folder / "my forcings.csv"
        self.problem.write_text(PROBLEM)
        self.forcings.write_text(FORCINGS)
        paths = self.problem, self.forcings, self.output
        self.build, self.solve = run(jobs / "submit", *paths, *arguments, env=env).split()

    def logs(self):
        return "".join(path.read_text() for path in sorted(self.output.glob("*.log")))

    def wait(self, condition, seconds):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, self.logs()
            time.sleep(0.1)

    def listening(self):
        """Whether both ranks of the build have their handler for USR1."""
        count = 0
        for process in processes_naming(self.output / "model.h5"):
            with suppress(OSError):
                status = (process / "status").read_text()
                caught = int(re.search(r"SigCgt:\s*(\w+)", status)[1], 16)
                if (process / "exe").resolve() == Path(sys.executable).resolve():
                    count += caught >> (signal.SIGUSR1 - 1) & 1
        return count == 2

    def outcome(self):
        """The build's state, restarts and exit code, once both jobs have left the queue."""
        query = ("squeue", "--noheader", f"--jobs={self.build},{self.solve}")
        self.wait(lambda: not run(*query, env=self.env), 60)
        record = run("scontrol", "show", "job", self.build, env=self.env)
        keys = "JobState", "Restarts", "ExitCode"
        return " ".join(re.search(rf"\b{key}=(\S+)", record)[1] for key in keys)


@pytest.mark.slow
def test_a_signalled_build_requeues_and_gives_the_unbroken_answer(slurm, tmp_path):
    chain = Chain(slurm, tmp_path)
    chain.wait(chain.listening, 30)
    # The signal of the time limit, without the wait: SLURM checks limits every 30 s.
    run("scancel", "--signal=USR1", chain.build, env=slurm)

    model, whole = tmp_path / "unbroken.h5", tmp_path / "whole.h5"
    run(HSFEM, "build", chain.problem, "-o", model)
    run(HSFEM, "solve", model, "--forcings", chain.forcings, "-o", whole)
    expected = load_result(whole)

    assert chain.outcome() == "COMPLETED 1 0:0", chain.logs()
    parts = [load_result(chain.output / f"result-{i}.h5") for i in (1, 2)]
    names = [name for part in parts for name in part.forcings]
    assert sorted(names) == sorted(expected.forcings)
    for field in "mean", "std":
        reference = np.asarray(getattr(expected, field))[list(map(expected.forcings.index, names))]
        answer = np.concatenate([np.asarray(getattr(part, field)) for part in parts])
        np.testing.assert_allclose(answer, reference, rtol=0, atol=1e-6 * np.abs(reference).max())


@pytest.mark.slow
def test_a_cancelled_build_stays_cancelled(slurm, tmp_path):
    chain = Chain(slurm, tmp_path)
    chain.wait(chain.listening, 30)
    run("scancel", chain.build, env=slurm)
    assert chain.outcome().startswith("CANCELLED 0 "), chain.logs()
    assert not list(chain.output.glob("solve-*"))


@pytest.mark.slow
def test_restarts_have_a_cap(slurm, tmp_path):
    chain = Chain(slurm | {"HSFEM_MOST_RESTARTS": "0"}, tmp_path, "--time-limit", "0.1")
    assert chain.outcome() == "FAILED 0 75:0", chain.logs()
    assert "HSFEM_MOST_RESTARTS" in chain.logs()
    assert not list(chain.output.glob("solve-*"))


@pytest.mark.slow
def test_jobs_need_none_of_the_submitter_s_variables(slurm, tmp_path):
    jobs = Path(shutil.copytree(ROOT / "jobs", tmp_path / "site"))
    # A stand-in for `module load`, and a program that works only where it has had its effect.
    with (jobs / "site.sh").open("a") as site:
        site.write("export LOADED=yes\n")
    program = tmp_path / "program"
    program.write_text('#!/bin/sh\necho "loaded=$LOADED $*"\n')
    program.chmod(0o755)
    env = slurm | {"HSFEM": str(program), "SBATCH_EXPORT": "NONE"}
    chain = Chain(env, tmp_path, jobs=jobs)
    assert chain.outcome() == "COMPLETED 0 0:0", chain.logs()
    assert chain.logs().count("loaded=yes build") == chain.logs().count("loaded=yes solve") == 2
    assert "--part 2/2" in chain.logs()


def at_prompt(env, folder, options, line):
    """Type a line into the shell of `srun --pty`, and return what the terminal showed."""
    ours, theirs = os.openpty()
    command = ["srun", "--ntasks=2", "--time=1", *options, "--pty", "bash", "--norc"]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    shown, typed = b"", False
    with subprocess.Popen(
        command, env=env | {"PROMPT_COMMAND": "echo 'ready> '"}, cwd=folder, **streams
    ):
        os.close(theirs)
        with suppress(OSError):
            while part := os.read(ours, 4096):
                shown += part
                if not typed and b"ready> " in shown:
                    os.write(ours, f"{line}; exit\n".encode())
                    typed = True
    os.close(ours)
    return shown.decode(errors="replace")


@pytest.mark.slow
@pytest.mark.parametrize("pmi", ["none", "pmix"])
def test_a_serial_run_works_at_the_prompt_of_a_step(slurm, tmp_path, pmi):
    (tmp_path / "p.toml").write_text("[mesh]\ncells = [4]\n[coefficient]\n")
    shown = at_prompt(slurm, tmp_path, [f"--mpi={pmi}"], f"{HSFEM} direct p.toml -f 8 -o r.h5")
    assert (tmp_path / "r.h5").exists(), shown
    assert load_result(tmp_path / "r.h5").mean[0].max() == pytest.approx(1)


@pytest.mark.slow
def test_the_tasks_of_a_step_started_at_that_prompt_are_counted(slurm, tmp_path):
    (tmp_path / "size.py").write_text(
        "from hsfem_mpi.parallel.launcher import launcher_size\nprint(f'<{launcher_size()}>')"
    )
    line = f"srun --overlap --ntasks=2 bash -c 'timeout 30 {sys.executable} size.py; true'"
    assert at_prompt(slurm, tmp_path, [], line).count("<2>") == 2
