"""The job scripts with stand-ins for SLURM's commands, and the command that writes them."""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pytest
from support import ENVIRONMENT, ROOT, hsfem, run

JOBS = ROOT / "jobs"
OUTSIDE = {name: text for name, text in ENVIRONMENT.items() if not name.startswith("SLURM")}
# Stops as a build does: some time after a signal, and with status 75.
BUILD = f"""#!{sys.executable}
import pathlib, signal, sys, time
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1, signal.SIGTERM])
pathlib.Path("listening").touch()
heard = signal.sigtimedwait([signal.SIGUSR1, signal.SIGTERM], 20)
time.sleep(0.2)
pathlib.Path("heard").write_text(str(heard.si_signo))
sys.exit(75)
"""
STAND_INS = {
    # The task keeps srun's process number, so that a test can signal it and nothing else.
    "srun": 'echo $$ >task; env >srun.env; while [[ $1 == --* ]]; do shift; done; exec "$@"',
    "squeue": 'echo "$STATE"',
    "scontrol": 'echo "$*" >scontrol.log',
    "sbatch": "env >sbatch.env; echo 7",
}


@pytest.fixture
def job(tmp_path):
    """The environment of a running job, whose folder is tmp_path."""
    scripts = {name: f"#!/usr/bin/env bash\n{text}\n" for name, text in STAND_INS.items()}
    for name, text in (scripts | {"program": BUILD}).items():
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    settings = {"HSFEM": str(tmp_path / "program"), "HSFEM_JOBS": str(JOBS), "SLURM_JOB_ID": "7"}
    return OUTSIDE | settings | {"PATH": f"{tmp_path}:{OUTSIDE['PATH']}"}


@pytest.mark.parametrize(
    ("number", "state"), [(signal.SIGUSR1, "RUNNING"), (signal.SIGTERM, "COMPLETING")]
)
def test_a_signal_to_the_task_alone_reaches_the_build(job, tmp_path, number, state):
    """SLURM's proctrack/cgroup signals the task, and none of its children."""
    command = [JOBS / "build.sbatch", "p.toml", "m.h5"]
    script = subprocess.Popen(
        command, env=job | {"STATE": state}, cwd=tmp_path, start_new_session=True
    )
    try:
        while not (tmp_path / "listening").exists():
            assert script.poll() is None
            time.sleep(0.01)
        os.kill(int((tmp_path / "task").read_text()), number)
        assert script.wait(60) == 75
    finally:
        with suppress(ProcessLookupError):
            os.killpg(script.pid, signal.SIGKILL)
    assert (tmp_path / "heard").read_text() == str(number)
    assert (tmp_path / "scontrol.log").exists() == (state == "RUNNING")
    assert not list(tmp_path.glob("m.h5.*"))


@pytest.mark.parametrize(("program", "status"), [("true", 0), ("false", 1), ("absent", 127)])
def test_any_other_end_keeps_its_status(job, tmp_path, program, status):
    command = [JOBS / "build.sbatch", "p.toml", "m.h5"]
    run(command, status=status, env=job | {"HSFEM": program}, cwd=tmp_path)
    assert not (tmp_path / "scontrol.log").exists()


def slurm_variables(path):
    return {line.partition("=")[0] for line in path.read_text().split() if line[:6] == "SLURM_"}


def test_submit_hands_on_nothing_of_the_job_that_it_runs_in(job, tmp_path):
    names = ["MEM_PER_NODE", "CPUS_PER_TASK", "CPU_BIND", "RESTART_COUNT", "CONF"]
    env = job | {f"SLURM_{name}": "4" for name in names}
    run([JOBS / "submit", "program", "program", "out"], env=env, cwd=tmp_path)
    assert slurm_variables(tmp_path / "sbatch.env") == {"SLURM_CONF"}


@pytest.mark.parametrize(("kinds", "kept"), [(["CPU"], True), (["CPU", "NODE"], False)])
def test_srun_gets_at_most_one_kind_of_memory_request(job, tmp_path, kinds, kept):
    env = job | {"HSFEM": "true"} | {f"SLURM_MEM_PER_{kind}": "1024" for kind in kinds}
    run([JOBS / "solve.sbatch", "m.h5", "f.csv", "out"], env=env, cwd=tmp_path)
    assert ("SLURM_MEM_PER_CPU" in slurm_variables(tmp_path / "srun.env")) == kept


def scripts_in(folder):
    return {path.name: (path.read_bytes(), os.access(path, os.X_OK)) for path in folder.iterdir()}


@pytest.mark.slow
def test_the_command_writes_the_scripts_and_spares_an_edited_one(tmp_path):
    hsfem("jobs", cwd=tmp_path)
    assert scripts_in(tmp_path / "jobs") == scripts_in(JOBS)
    (tmp_path / "jobs/site.sh").write_text("module load petsc\n")
    assert "site.sh: exists and differs" in hsfem("jobs", cwd=tmp_path, status=2).stderr
    assert (tmp_path / "jobs/site.sh").read_text() == "module load petsc\n"


@pytest.mark.slow
def test_a_package_built_from_the_source_archive_has_the_scripts(tmp_path):
    source = tmp_path / "source"
    for name in ("hsfem_mpi", "jobs"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("*.so"))
    for name in ("setup.py", "MANIFEST.in", "README.md"):
        shutil.copy(ROOT / name, source)
    # Debian's setuptools is too old for this way of naming a licence.
    settings = (ROOT / "pyproject.toml").read_text()
    (source / "pyproject.toml").write_text(settings.replace("\nlicense =", "\n# license ="))
    run([sys.executable, "setup.py", "sdist", "--dist-dir", tmp_path], cwd=source)
    (archive,) = tmp_path.glob("*.tar.gz")
    run(["tar", "-xf", archive], cwd=tmp_path)
    unpacked, site = tmp_path / archive.name.removesuffix(".tar.gz"), tmp_path / "site"
    run([sys.executable, "setup.py", "build_py", "--build-lib", site], cwd=unpacked)
    hsfem("jobs", "-o", tmp_path / "written", cwd=site, env={"PYTHONPATH": str(site)})
    assert scripts_in(tmp_path / "written") == scripts_in(JOBS)
