"""The same answers on 1, 2 and 3 ranks, under real mpiexec."""

import json
import sys

import cases
import numpy as np
import pytest
from support import assert_same_result, gap, hsfem, run, write_problem

import hsfem_mpi as hs

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    made = {ranks: tmp_path_factory.mktemp(f"ranks-{ranks}") for ranks in (1, 2, 3)}
    for ranks, folder in made.items():
        run([sys.executable, "-m", "mpi4py", cases.__file__, folder], ranks, timeout=200)
    return made


def agree(found, wanted):
    if wanted.std[0].max() > 1e-9:
        assert_same_result(found, wanted)
    else:
        assert gap(found.mean, wanted.mean) < 1e-9
        assert np.max(found.std) < 1e-9


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.parametrize("case", cases.CASES)
def test_ranks_agree(folders, case, ranks):
    found, wanted = (hs.load_result(folders[n] / f"{case}.h5") for n in (ranks, 1))
    agree(found, wanted)
    assert np.array_equal(found.basis_size, wanted.basis_size)
    assert found.error_estimate == pytest.approx(wanted.error_estimate, rel=1e-2, abs=1e-6)
    assert np.array_equal(found.exact_solves, wanted.exact_solves)
    assert found.exact_solves.any() == (case in cases.REFINED)
    exact = [hs.load_result(folders[n] / f"{case}.direct.h5") for n in (ranks, 1)]
    agree(*exact)
    for first, second in ((found, wanted), exact):
        if second.sampling_error is None:
            assert first.sampling_error is None
        else:
            assert first.sampling_error == pytest.approx(second.sampling_error, rel=1e-3, abs=1e-6)


@pytest.mark.parametrize("case", cases.CASES)
def test_model_is_near_direct(folders, case):
    found, wanted = (hs.load_result(folders[3] / f"{case}{end}.h5") for end in ("", ".direct"))
    assert gap(found.mean, wanted.mean) < 5e-3
    assert np.abs(np.subtract(found.std, wanted.std)).max() <= 0.05 * np.max(wanted.std) + 1e-9


@pytest.mark.parametrize("ranks", [2, 3])
def test_studies_agree(folders, ranks):
    found, wanted = (json.loads((folders[n] / "figures.json").read_text()) for n in (ranks, 1))
    for name, figures in wanted.items():
        assert found[name] == pytest.approx(figures, rel=1e-5, abs=1e-7), name


@pytest.mark.parametrize(("built_on", "solved_on"), [(1, 3), (3, 2), (2, None)])
def test_model_solves_on_other_ranks(folders, tmp_path, built_on, solved_on):
    hsfem(
        "solve",
        folders[built_on] / "rich.model.h5",
        "--no-refine",
        "-o",
        tmp_path / "r.h5",
        ranks=solved_on,
    )
    assert_same_result(hs.load_result(tmp_path / "r.h5"), hs.load_result(folders[1] / "rich.h5"))


@pytest.mark.parametrize("case", ["split probes", "iterative"])
def test_parallel_settings_change_no_answer(folders, case):
    assert_same_result(*(hs.load_result(folders[3] / f"{name}.h5") for name in (case, "rich")))


def test_the_indefinite_case_is_indefinite(folders):
    model = hs.load_model(folders[1] / "indefinite.model.h5")
    matrix = model.stage.solver(1, 1).reduced.matrix
    dense = matrix.times(np.eye(matrix.start[-1]))
    assert np.linalg.eigvalsh(dense)[0] < 0
    loads = np.random.default_rng(0).standard_normal((len(dense), 3))
    assert gap(model.stage.solver(1, 1).coupled.solve(loads), np.linalg.solve(dense, loads)) < 1e-8


@pytest.mark.parametrize(
    ("ranks", "options"),
    [
        (None, "-offline_pc_type cholesky -online_pc_type cholesky"),
        (None, "-offline_ksp_type cg -online_ksp_type gmres"),
        (2, "-offline_pc_type icc -online_ksp_type cg -online_pc_type jacobi"),
        (3, "-offline_pc_type lu -online_pc_type redundant"),
    ],
)
def test_plain_petsc_gives_what_the_kernels_give(folders, tmp_path, ranks, options):
    problem = write_problem(tmp_path / "p.toml", cases.RICH)
    hsfem("build", problem, "-o", tmp_path / "m.h5", "--", *options.split(), ranks=ranks)
    environment = {"PETSC_OPTIONS": f"{options} -online_ksp_view"}
    done = hsfem(
        "solve",
        tmp_path / "m.h5",
        "--no-refine",
        "-o",
        tmp_path / "r.h5",
        ranks=ranks,
        env=environment,
    )
    assert f"KSP Object: (online_) {ranks or 1} MPI" in done.stdout
    assert_same_result(hs.load_result(tmp_path / "r.h5"), hs.load_result(folders[1] / "rich.h5"))


def test_a_failing_callable_ends_all_ranks(tmp_path):
    script = """if True:
        import hsfem_mpi as hs
        from mpi4py import MPI
        def forcing(x):
            return 1 / MPI.COMM_WORLD.rank
        try:
            hs.direct(hs.load_problem({"mesh": {"cells": [4]}, "coefficient": {}}), forcing)
        except Exception as error:
            names = MPI.COMM_WORLD.gather(type(error).__name__)
            print(names or "", end="")
    """
    done = run([sys.executable, "-c", script], 2, timeout=60)
    assert done.stdout == "['ZeroDivisionError', 'HsfemError']"
