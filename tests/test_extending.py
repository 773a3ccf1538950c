"""A new term, a new random input and a new kind of grid, each made outside the package.

docs/contributing.md takes these as its examples.
"""

import ast
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import sparse
from support import ROOT, gap

import hsfem_mpi as hs
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.boundary import BoundaryData, boundary_data
from hsfem_mpi.fem.loads import Forcing, LoadTerm
from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.fem.space import Space
from hsfem_mpi.fem.system import System
from hsfem_mpi.fem.terms import COEFFICIENT, LocalMatrices, MatrixTerm, Term
from hsfem_mpi.linalg.coupled_solver import CoupledSolver
from hsfem_mpi.offline.budget import make_budget
from hsfem_mpi.offline.stage import offline_stage
from hsfem_mpi.offline.strategy import Strategy
from hsfem_mpi.stochastic.distributions import Distributions
from hsfem_mpi.stochastic.inputs import Input

CELLS = 12
ROD = {
    "mesh": {"cells": [CELLS]},
    "coefficient": {"modes": ["0.3 * sin(4*x)", "0.3 * x"]},
    "samples": {"count": 256},
    "basis": {"size": 6, "probe_count": 7, "include": False},
    "forcings": {"even": 8},
}
PAIR = np.array([[1.0, -1.0], [-1.0, 1.0]])


@dataclass(frozen=True, eq=False)
class Links(Term):
    """A conductance between each pair of nodes, times the factor's value for that pair."""

    conserves = True

    pairs: np.ndarray
    conductances: np.ndarray

    @property
    def factor_size(self):
        return len(self.pairs)

    def local_matrices(self):
        matrices = self.conductances[:, None, None] * PAIR
        return LocalMatrices(self.pairs, self.pairs, matrices, np.arange(len(self.pairs)))


@dataclass(frozen=True, eq=False)
class Lognormals(Input):
    """An independent lognormal value for each entry."""

    def at(self, omega):
        return np.exp(omega[:, self.entries].T / 2)


class CellCentres(Space):
    """A row of equal cells with one value of u each, as in a finite volume code."""

    def __init__(self, count):
        points = (np.arange(count)[:, None] + 0.5) / count
        cells = np.column_stack([np.arange(count - 1), np.arange(1, count)])
        super().__init__(points, cells, np.arange(1, count - 1))

    def volumes(self):
        return np.full(self.size, 1 / self.size)


def with_system(problem, system, **others):
    return replace(problem, equation=replace(problem.equation, system=system, **others))


def with_term(system, term, inputs):
    operator = replace(system.operator, terms=(*system.operator.terms, term))
    boundary = boundary_data(operator, system.boundary.conditions, system.boundary.datum)
    return replace(system, operator=operator, boundary=boundary, inputs=inputs)


def chain_solution(conductances, load, links=()):
    """Solve a chain of resistors whose ends are held at 0, by a dense loop."""
    matrix = np.zeros((len(load), len(load)))
    for pair, conductance in [*(([k, k + 1], c) for k, c in enumerate(conductances)), *links]:
        matrix[np.ix_(pair, pair)] += conductance * PAIR
    return np.pad(np.linalg.solve(matrix[1:-1, 1:-1], load[1:-1]), 1)


def assert_moments(mean, std, solutions, tolerance):
    assert gap(mean, np.mean(solutions, axis=0)) < tolerance
    assert gap(std, np.std(solutions, axis=0)) < tolerance


def test_a_matrix_term_reaches_direct_and_a_stored_model(tmp_path):
    problem = hs.load_problem(ROD)
    system, bypass = problem.equation.system, np.zeros((CELLS + 1, CELLS + 1))
    bypass[np.ix_([1, 6], [1, 6])] = 30 * PAIR
    term = MatrixTerm("bypass", None, sparse.csr_array(bypass))
    problem = with_system(problem, with_term(system, term, system.inputs))
    a = system.coefficient.at(problem.equation.samples.points(np.arange(256)))
    load = np.full(CELLS + 1, 8 / CELLS)
    solutions = [chain_solution(CELLS * sample, load, [([1, 6], 30)]) for sample in a.T]

    exact = hs.direct(problem)
    assert_moments(exact.mean[0], exact.std[0], solutions, 1e-12)
    hs.build(problem, tmp_path / "m.h5").close()
    found = hs.load_model(tmp_path / "m.h5").solve(refine=False)
    assert_moments(found.mean[0], found.std[0], solutions, 1e-3)


def test_a_term_takes_a_new_input_by_its_name(tmp_path):
    problem = hs.load_problem(ROD)
    system, pairs = problem.equation.system, np.array([[1, 6], [4, 10]])
    pipes = Lognormals("the pipes", system.inputs.next_entries(2), Distributions.normals(2))
    term = Links("pipes", pipes.name, pairs, np.array([30.0, 5.0]))
    system = with_term(system, term, system.inputs.followed_by(pipes))
    samples = problem.spec.samples.drawn(system.inputs.laws)
    problem = with_system(problem, system, samples=samples)
    omega, load = samples.points(np.arange(256)), np.full(CELLS + 1, 8 / CELLS)
    solutions = [
        chain_solution(CELLS * a, load, zip(pairs, [30, 5] * np.exp(row[2:] / 2), strict=True))
        for a, row in zip(system.coefficient.at(omega).T, omega, strict=True)
    ]

    exact = hs.direct(problem)
    assert_moments(exact.mean[0], exact.std[0], solutions, 1e-12)
    with pytest.raises(hs.HsfemError, match="a model file cannot hold the term 'pipes'"):
        hs.build(problem, tmp_path / "m.h5")
    assert not (tmp_path / "m.h5").exists()


def test_a_checkpoint_knows_a_new_term(tmp_path):
    def with_pipe(conductance):
        problem = hs.load_problem(ROD | {"samples": {"count": 2048}})
        system = problem.equation.system
        term = Links("pipe", None, np.array([[1, 6]]), np.array([conductance]))
        return with_system(problem, with_term(system, term, system.inputs))

    with pytest.raises(hs.Stopped):
        hs.build(with_pipe(1.0), tmp_path / "m.h5", time_limit=0)
    with pytest.raises(hs.InputError, match="belongs to another problem"):
        hs.build(with_pipe(1000.0), tmp_path / "m.h5")


class Unattended:
    """A supervisor that neither saves nor stops."""

    def resume(self, sampling):
        pass

    def pilot_rounds(self, sampling):
        return [sampling.pilot.indices] if sampling.pilot else []

    def rounds(self, sampling):
        return [np.arange(sampling.samples.count)]

    def pause(self):
        pass


def test_the_solvers_and_the_method_need_no_mesh(tmp_path):
    problem, space = hs.load_problem(ROD), CellCentres(CELLS + 1)
    coefficient, inputs = problem.equation.system.coefficient, problem.equation.system.inputs
    operator = Operator(space, (Links("faces", COEFFICIENT, space.cells, np.full(CELLS, 13.0)),))
    boundary = BoundaryData(np.zeros((1, space.size)), np.zeros((1, 1, space.size)))
    load = 8 * space.volumes()
    forcing = Forcing("even", (LoadTerm(load.copy),))
    system = System(operator, boundary, coefficient, inputs)
    problem = with_system(problem, system, forcings=[forcing])
    a = coefficient.at(problem.equation.samples.points(np.arange(256)))
    solutions = np.array([chain_solution(13 * sample, load) for sample in a.T])

    exact = hs.direct(problem)
    assert_moments(exact.mean[0], exact.std[0], solutions, 1e-12)
    budget = make_budget(problem, Strategy.of(problem, 7, is_kept=False))
    reduced = offline_stage(problem, budget, tmp_path, Unattended()).model.reduced
    solver = CoupledSolver(reduced.matrix, operator.symbolic, problem.parallel, False, 1)
    found = reduced.solve(solver, load[space.free, None], np.zeros((0, 1)))
    solver.close()
    assert_moments(found.mean[:, 0], found.variance[:, 0] ** 0.5, solutions[:, space.free], 1e-3)
    with pytest.raises(hs.InputError, match="needs a mesh"):
        hs.direct(problem, "1 + x")


def test_the_forward_map_takes_any_coefficient():
    equation = hs.load_problem(ROD | {"quantities": {"middle": {"point": [0.5]}}}).equation
    a = np.random.default_rng(0).lognormal(size=(CELLS, 3))
    values = equation.system.at(np.zeros((3, equation.system.inputs.width)), a)
    _, quantities = equation.forward().solve(Batch.of(equation.forcings), values)
    wanted = [chain_solution(CELLS * sample, np.full(CELLS + 1, 8 / CELLS))[6] for sample in a.T]
    assert gap(quantities[:, 0, 0], wanted) < 1e-12


def files_that_use(attribute, *folders):
    paths = (path for folder in folders for path in (ROOT / "hsfem_mpi" / folder).rglob("*.py"))
    return {
        f"{path.parent.name}/{path.name}"
        for path in paths
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute) and node.attr == attribute
    }


def test_the_stages_ask_for_no_mesh_and_no_storage():
    stages = "method", "offline", "online", "results"
    assert files_that_use("mesh", *stages) == set()
    # A checkpoint records the storage. All other code asks the problem's TimeScheme.
    assert files_that_use("storage", *stages, "studies", "cli") <= {
        "method/transient_snapshots.py",
        "online/transient_solver.py",
        "offline/fingerprint.py",
        "offline/checkpoint.py",
    }
