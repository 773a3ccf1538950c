import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import ENVIRONMENT

from hsfem_mpi.cli import doctor
from hsfem_mpi.cli.doctor import Finding
from hsfem_mpi.linalg.coupled_solver import CoupledSolver
from hsfem_mpi.parallel.runtime import load_mpi

OPEN_MPI = "Open MPI v4.1.4, package: Debian OpenMPI, ident: 4.1.4"
MPICH = "MPICH Version:\t4.0.2\nMPICH Release date:\tThu Apr  7 12:34:45 CDT 2022"
HYDRA = "HYDRA build details:\n    Version: 4.0.2"
REPORT = """
import dataclasses, json
from hsfem_mpi.cli.doctor import findings
from hsfem_mpi.parallel.runtime import load_mpi
comm = {comm}
found = findings(comm)
if comm is None or comm.rank == 1:
    print(json.dumps([dataclasses.asdict(finding) for finding in found]))
"""


def blas(kernel):
    facts = {"internal_api": "openblas", "version": "0.3.21", "num_threads": 1}
    return {**facts, "architecture": kernel, "filepath": "/lib/libopenblas.so"}


def report(launcher=(), comm="None", **variables):
    """The findings of a fresh process, by topic."""
    command = [*launcher, sys.executable, "-c", REPORT.format(comm=comm)]
    done = subprocess.run(
        command, env=ENVIRONMENT | variables, capture_output=True, text=True, timeout=90
    )
    assert done.returncode == 0, done.stderr
    return {entry["topic"]: Finding(**entry) for entry in json.loads(done.stdout)}


@pytest.mark.parametrize(
    ("finding", "cause", "fix"),
    [
        (doctor.judge_launch(4, 1), "started 4", "--mpi=pmix"),
        (doctor.judge_mpiexec(HYDRA, OPEN_MPI), "belongs to MPICH", "of Open MPI"),
        (doctor.judge_mpiexec("mpiexec (OpenRTE) 4.1.4", MPICH), "to Open MPI", "of MPICH"),
        (doctor.judge_scalars((3, 18, 5), "complex128"), "complex", "scalar-type=real"),
        (doctor.judge_scalars((3, 18, 5), "float32"), "single", "precision=double"),
        (doctor.judge_petsc_mpi(None, OPEN_MPI), "serial", "mpicc"),
        (doctor.judge_petsc_mpi(MPICH, OPEN_MPI), "MPICH Version: 4.0.2", "--no-binary"),
        (doctor.judge_petsc_mpi("Open MPI v5.0.7", OPEN_MPI), "v5.0.7", "--no-binary"),
        (doctor.judge_blas(blas("Prescott"), {"avx2"}, None), "Prescott", "CORETYPE=Haswell"),
        (doctor.judge_blas(blas("Prescott"), {"avx2", "avx512vl"}, None), "slow", "=SkylakeX"),
        (doctor.judge_blas(blas("Nehalem"), {"avx2"}, "Nehalem"), "slow", "unset"),
        (doctor.judge_rate(1.5), "1.5 Gflop/s", "SciPy"),
        (doctor.judge_kernels([]), "missing", "scripts/install"),
    ],
)
def test_each_fault_has_its_cause_and_fix(finding, cause, fix):
    assert not finding.ok
    assert cause in finding.text
    assert fix in finding.fix


@pytest.mark.parametrize(
    "finding",
    [
        doctor.judge_launch(None, 1),
        doctor.judge_launch(4, 4),
        doctor.judge_mpiexec(None, OPEN_MPI),
        doctor.judge_mpiexec("slurm 22.05", OPEN_MPI),
        doctor.judge_mpiexec(HYDRA, "Intel(R) MPI Library 2021.9 for Linux* OS"),
        doctor.judge_petsc_mpi(OPEN_MPI, OPEN_MPI + "\0"),
        doctor.judge_petsc_mpi("an unknown MPI", OPEN_MPI),
        doctor.judge_package("MUMPS", False),
        doctor.judge_blas(blas("Prescott"), {"sse3"}, None),
        doctor.judge_blas(blas("Zen"), {"avx2"}, None),
        doctor.judge_blas(blas(None), {"avx2"}, None),
        doctor.judge_rate(40),
        doctor.judge_kernels([Path("_native.abi3.so")]),
    ],
)
def test_what_is_no_fault(finding):
    assert finding.ok


def test_a_fault_of_other_ranks_is_named_once():
    fine, missing = doctor.judge_rate(40), doctor.judge_kernels([])
    found = doctor.merged([[fine], [], [missing], [missing]])
    assert [finding.text for finding in found] == [fine.text, f"rank 2: {missing.text}"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "error", "topic", "cause", "fix"),
    [
        ("mpi4py", "ImportError('No module named mpi4py')", "MPI", "mpi4py", "scripts/install"),
        ("petsc4py", "ImportError('No module named petsc4py')", "PETSc", "petsc4py", "install"),
        ("petsc4py", "ValueError('numpy.dtype size changed')", "PETSc", "another NumPy", "numpy<2"),
    ],
)
def test_a_failed_import_is_a_finding(tmp_path, module, error, topic, cause, fix):
    (tmp_path / f"{module}.py").write_text(f"raise {error}")
    found = report(PYTHONPATH=str(tmp_path))
    assert not found[topic].ok
    assert cause in found[topic].text
    assert fix in found[topic].fix
    assert "doctor" not in found[topic].fix
    assert found["kernels"].ok


@pytest.mark.slow
def test_this_installation_on_two_ranks():
    root = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    found = report(
        ["mpiexec", "-n", "2"],
        "load_mpi().COMM_WORLD",
        OMPI_MCA_rmaps_base_oversubscribe="true",
        PRTE_MCA_rmaps_default_mapping_policy=":oversubscribe",
        **(root if os.geteuid() == 0 else {}),
    )
    # The BLAS and its speed belong to the machine, and may rightly be at fault.
    assert not [f for f in found.values() if not f.ok and not f.topic.startswith("BLAS")]
    assert found["ranks"].text.startswith("2 ")
    assert found["PETSc's MPI"].text in found["MPI"].text
    assert {"versions", "mpiexec", "MUMPS", "hypre", "BLAS speed", "PETSc solve"} <= set(found)


@pytest.mark.slow
def test_the_trials_pass_here():
    found = {finding.topic: finding for finding in doctor.findings(load_mpi().COMM_SELF)}
    assert all(found[topic].ok for topic in ("kernel run", "solve", "PETSc solve"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ("native.Path = lambda _: pathlib.Path('/absent/native.py')", "not compiled"),
        ("native.connect_blas = lambda *_, **__: None", "crash (Segmentation fault)"),
        ("dense.matmul = lambda a, b: 2 * a @ b", "wrong answer"),
    ],
)
def test_kernels_that_do_not_run_are_a_fault(tmp_path, monkeypatch, damage, cause):
    imports = "import pathlib\nfrom hsfem_mpi.kernels import dense, native\n"
    (tmp_path / "sitecustomize.py").write_text(imports + damage)
    monkeypatch.syspath_prepend(tmp_path)
    found = {finding.topic: finding for finding in doctor.findings(None)}
    assert not found["kernel run"].ok
    assert cause in found["kernel run"].text
    assert "solve" not in found


@pytest.mark.parametrize(
    ("solve", "cause"),
    [(lambda *_: 1 / 0, "ZeroDivision"), (lambda _, b, __: 2 * b, "wrong answer")],
)
def test_a_solve_that_fails_is_a_fault(monkeypatch, solve, cause):
    monkeypatch.setattr(doctor.trials, "kernel_error", lambda: 0)
    monkeypatch.setattr(CoupledSolver, "solve", solve)
    finding = doctor.findings(None)[-1]
    assert (finding.topic, finding.ok) == ("solve", False)
    assert cause in finding.text
