"""The model against the paper's formulas, evaluated densely on stored snapshots."""

import brute
import h5py
import numpy as np
import pytest
from support import COARSE_GRID, FEW_SAMPLES, gap, small, tolerates

import hsfem_mpi as hs

CASES = {
    "line-grid": ([12], {"rule": "smolyak", "order": 3}),
    "square": ([5, 4], {"rule": "mc", "count": 40}),
    "cube": ([3, 3, 4], {"count": 32}),
}


class Snapshots:
    def __init__(self, built, cells, samples, **basis):
        source = small(
            mesh={"cells": cells},
            coefficient={"modes": "sin(k*x + k*k)/2", "count": 5},
            samples=samples,
            basis={"size": 2.5, "probe_count": 6} | basis,
            forcings={"one": 1},
        )
        self.problem, self.model = built(source)
        with h5py.File(self.model.stage.stored.path) as file:
            points, cells, self.free = (file[f"space/{n}"][()] for n in ("points", "cells", "free"))
            omega, self.probes = file["samples/points"][()], file["basis/probes"][()]
            equal = np.full(len(omega), 1 / len(omega))
            self.weights = file["samples/weights"][()] if "samples/weights" in file else equal
            self.sizes, functions = file["basis/sizes"][()], file["basis/functions"][()]
        k = np.arange(1, 6)[:, None]
        a = np.exp(omega @ (np.sin(k * points[cells, 0].mean(axis=1) + k * k) / 2))
        inner = np.ix_(self.free, self.free)
        self.matrices = np.array([brute.stiffness(points, cells, row)[inner] for row in a])
        self.y = np.array([np.linalg.solve(matrix, self.probes) for matrix in self.matrices])
        self.centred = self.y - np.tensordot(self.weights, self.y, 1)
        self.bases = [
            np.column_stack([np.ones(len(omega)), self.centred[:, i] @ own.T])
            for i, own in enumerate(np.split(functions, np.cumsum(self.sizes)[:-1]))
        ]
        self.load = self.problem.equation.space.mass


@tolerates(FEW_SAMPLES, COARSE_GRID)
@pytest.mark.parametrize("case", CASES)
def test_coupled_matrix_is_the_papers(built, case):
    s = Snapshots(built, *CASES[case], enrich=False)
    wanted, starts = brute.coupled_matrix(s.matrices, s.bases, s.weights)
    matrix = s.model.stage.solver(1, 1).reduced.matrix
    assert len(set(s.sizes)) > 1
    assert gap(matrix.times(np.eye(len(wanted))), wanted) < 1e-8
    assert gap(matrix.petsc()[:, :], wanted) < 1e-8

    right = np.zeros(len(wanted))
    right[starts[:-1]] = s.load
    c = np.split(np.linalg.solve(wanted, right), starts[1:-1])
    values = np.column_stack([basis @ own for basis, own in zip(s.bases, c, strict=True)])
    mean, std = brute.statistics(values, s.weights)
    result = s.model.solve(refine=False)
    assert gap(result.mean[0, s.free], mean) < 1e-8
    assert gap(result.std[0, s.free], std) < 1e-7
    assert gap(s.model.realisations(refine=False)[:, s.free], values) < 1e-7


@tolerates("nodes miss basis.threshold")
@pytest.mark.parametrize("case", CASES)
def test_bases_are_orthonormal_and_best(built, case):
    s = Snapshots(
        built,
        *CASES[case],
        enrich=False,
        probes="white",
        size=None,
        threshold=1e-3,
        max_probe_count=6,
    )
    for i, basis in enumerate(s.bases):
        assert gap(basis.T * s.weights @ basis, np.eye(basis.shape[1])) < 1e-6
        values = np.linalg.eigvalsh(s.centred[:, i].T * s.weights @ s.centred[:, i])[::-1]
        captured = ((basis.T * s.weights @ s.centred[:, i]) ** 2).sum()
        assert captured == pytest.approx(values[: s.sizes[i]].sum(), rel=1e-7)


@pytest.mark.parametrize("case", ["square", "cube"])
def test_enrichment_is_galerkin_on_the_larger_space(built, case):
    s = Snapshots(built, *CASES[case])
    count, nodes = s.y.shape[:2]
    local = [np.einsum("pk,n->pnk", basis, np.eye(nodes)[i]) for i, basis in enumerate(s.bases)]
    trial = np.concatenate([*local, s.y], axis=2)
    matrix = sum(w * t.T @ a @ t for w, t, a in zip(s.weights, trial, s.matrices, strict=True))
    point = np.eye(nodes)[nodes // 2]
    values = trial @ np.linalg.solve(matrix, np.tensordot(s.weights, trial, 1).T @ point)
    place = s.problem.equation.space.mesh.points[s.free[nodes // 2]]
    forcing = {"well": {"point": place.tolist()}}
    assert gap(s.model.realisations(forcing, refine=False)[:, s.free], values) < 1e-6

    exact = np.array([np.linalg.solve(a, point) for a in s.matrices])
    fluctuation = (exact - s.weights @ exact) * np.sqrt(s.load / count)
    error = np.sqrt(s.weights @ (exact - values) ** 2 @ s.load) / np.linalg.norm(fluctuation)
    tails = np.cumsum(np.linalg.svd(fluctuation, compute_uv=False)[::-1] ** 2)[::-1]
    row = hs.validate(s.model, forcing)["forcings"][0]
    assert row["error"] == pytest.approx(error, rel=1e-5)
    left = np.interp(s.sizes.mean(), np.arange(len(tails)), tails)
    assert row["kl_error"] == pytest.approx(np.sqrt(left / tails[0]), rel=1e-5)


@pytest.mark.parametrize("case", ["square", "cube"])
def test_spectrum_is_that_of_the_dense_operator(built, case):
    s = Snapshots(built, *CASES[case])
    green = np.linalg.inv(s.matrices)[:, 3]
    operator = np.sqrt(s.weights)[:, None] * (green - s.weights @ green) * np.sqrt(s.load)
    wanted = np.linalg.svd(operator, compute_uv=False)[:5]
    point = s.problem.equation.space.mesh.points[s.free[3]]
    assert gap(hs.spectrum(s.problem, point, 5), wanted) < 1e-7
    assert gap(hs.spectrum(s.model, point, 5), wanted) < 1e-7


def test_gram_schmidt_finder_follows_the_papers_loop(built):
    threshold, tests = 2e-4, 3
    s = Snapshots(
        built, [6, 5], {"count": 64}, size=None, threshold=threshold, finder="gram-schmidt",
        probes="white", probe_count=24, max_probe_count=24, test_count=tests,
    )  # fmt: skip
    checked = 0
    for i, size in enumerate(s.sizes):
        columns = s.centred[:, i] * np.sqrt(s.weights)[:, None]
        for taken in range(24 - tests + 1):
            basis = np.linalg.qr(columns[:, :taken])[0]
            ahead = columns[:, taken : taken + tests]
            if np.linalg.norm(ahead - basis @ (basis.T @ ahead), axis=0).max() <= threshold:
                assert size == taken
                checked += 1
                break
    assert checked > 10
