"""PETSc options that only look, and the failures of MUMPS."""

import sys

import numpy as np
import pytest
from scipy import sparse
from support import assert_same_result, gap, run, small

import hsfem_mpi as hs
from hsfem_mpi.linalg import mumps
from hsfem_mpi.linalg.ksp import PlainKsp, aij, has_package
from hsfem_mpi.linalg.options import has_options
from hsfem_mpi.parallel.runtime import load_mpi, load_petsc

# Rank 1 has no address space left for its share of the factor.
STARVED = """
import resource, numpy as np
from scipy import sparse
from hsfem_mpi import HsfemError
from hsfem_mpi.linalg.ksp import PlainKsp, aij
from hsfem_mpi.parallel.communicators import communicator

comm = communicator(None)
line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (30, 30))
cube = sparse.csr_array(sparse.kronsum(sparse.kronsum(line, line), line))
ksp = PlainKsp(comm, "online_", "mumps", "cg")
matrix = aij(comm, cube[13500 * comm.rank : 13500 * (comm.rank + 1)])
if comm.rank:
    used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 20_000_000, resource.RLIM_INFINITY))
try:
    ksp.take(matrix)
except HsfemError as error:
    print(*comm.gather(error) or (), sep="\\n", end="")
"""


@pytest.fixture
def options():
    """Sets PETSc options for the length of a test."""
    database, names = load_petsc().Options(), []

    def give(name, value=None):
        names.append(name)
        database.setValue(name, value)

    yield give
    for name in names:
        database.delValue(name)


@pytest.fixture(scope="module")
def model_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "m.h5"
    hs.build(small(), path)
    return path


@pytest.fixture
def with_mumps():
    if not has_package("mumps"):
        pytest.skip("PETSc has no MUMPS")


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        *[(name, False) for name in ("KSP_View", "ksp_converged_reason", "mat_mumps_icntl_4")],
        *[(name, False) for name in ("ksp_monitor_singular_value", "ksp_view_eigenvalues")],
        *[(name, True) for name in ("PC_Type", "ksp_rtol", "ksp_converged_maxits")],
        ("mat_mumps_icntl_14", True),
    ],
)
def test_which_options_change_the_solver(options, name, changes):
    options(f"trial_{name}", 1)
    assert has_options("trial_") == changes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("ksp_view", "hsfem: {solver.name}"),
        ("ksp_monitor", "KSP Residual norm"),
        ("ksp_monitor_true_residual", "true resid norm"),
        ("ksp_converged_reason", "converged due to"),
        ("mat_view", "row 0: (0, "),
        ("ksp_view_mat", "row 0: (0, "),
    ],
)
@pytest.mark.parametrize(("wish", "method"), [("iterative", "iterative"), ("direct", "block")])
def test_looking_online_changes_nothing(model_file, options, tmp_path, wish, method, name, shown):
    def solved():
        model = hs.load_model(model_file, parallel={"solver": wish})
        return model.solve("1 + x", estimate=False), model.stage.solver(1, 1).coupled

    wanted, _ = solved()
    options(f"online_{name}", f"ascii:{tmp_path / 'shown'}")
    found, solver = solved()
    assert solver.method == method
    assert_same_result(found, wanted, 1e-12)
    assert shown.format(solver=solver) in (tmp_path / "shown").read_text()


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("ksp_view", "hsfem: an exact factorisation"),
        ("ksp_monitor_true_residual", "true resid norm"),
        ("mat_view", "row 0: (0, "),
    ],
)
def test_looking_offline_changes_nothing(options, tmp_path, name, shown):
    problem = small(samples={"count": 8})
    wanted = hs.direct(problem)
    options(f"offline_{name}", f"ascii:{tmp_path / 'shown'}")
    assert_same_result(hs.direct(problem), wanted, 1e-12)
    assert shown in (tmp_path / "shown").read_text()


@pytest.mark.parametrize("name", ["ksp_view", "ksp_monitor", "mat_view"])
def test_a_wrong_viewer_is_bad_input(model_file, options, name):
    options(f"online_{name}", "nonsense:x")
    with pytest.raises(hs.InputError, match="PETSc refuses the -online_ options"):
        hs.load_model(model_file).solve(1)


def solve_by_mumps(matrix):
    comm, wanted = load_mpi().COMM_SELF, np.linspace(1, 2, matrix.shape[0])[:, None]
    ksp = PlainKsp(comm, "online_", "mumps", "gmres")
    ksp.take(aij(comm, sparse.csr_array(matrix)))
    return gap(ksp.solve(matrix @ wanted), wanted)


def pivoting_matrix():
    """Its tiny diagonal makes MUMPS put off pivots, which its analysis does not foresee."""
    rng, line = np.random.default_rng(0), sparse.diags([1.0, 1.0], [-1, 1], (12, 12))
    matrix = sparse.csr_array(sparse.kronsum(sparse.kronsum(line, line), line))
    matrix.data = rng.standard_normal(matrix.nnz)
    return matrix + matrix.T + 1e-9 * sparse.eye(matrix.shape[0])


def test_mumps_gets_more_workspace_until_it_has_enough(with_mumps, monkeypatch, options):
    options("online_mat_mumps_icntl_12", 1)  # an ordering that ignores the values
    monkeypatch.setattr(mumps, "EXTRA_ROOM", (0,))
    with pytest.raises(hs.HsfemError, match=r"out of working memory.*icntl_14"):
        solve_by_mumps(pivoting_matrix())
    monkeypatch.setattr(mumps, "EXTRA_ROOM", (0, 2000))
    assert solve_by_mumps(pivoting_matrix()) < 1e-6


def test_a_singular_matrix_is_not_called_a_lack_of_memory(with_mumps):
    with pytest.raises(hs.HsfemError, match="MUMPS found the matrix singular"):
        solve_by_mumps(np.ones((2, 2)))


@pytest.mark.slow
def test_mumps_out_of_memory_on_one_rank_is_named_on_all(with_mumps):
    lines = run([sys.executable, "-c", STARVED], ranks=2, timeout=60).stdout.splitlines()
    assert len(lines) == 2
    for line in lines:
        assert line.startswith("MUMPS ran out of memory in the online solve")
        assert "variance" not in line
