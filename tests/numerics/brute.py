"""Dense finite elements and the paper's formulas, written out with loops. No product code."""

from math import factorial

import numpy as np


def stiffness(points, cells, a):
    matrix = np.zeros((len(points), len(points)))
    for cell, value in zip(cells, a, strict=True):
        corners = np.column_stack([np.ones(len(cell)), points[cell]])
        slopes = np.linalg.inv(corners)[1:]
        volume = abs(np.linalg.det(corners)) / factorial(len(cell) - 1)
        matrix[np.ix_(cell, cell)] += value * volume * slopes.T @ slopes
    return matrix


def coupled_matrix(matrices, bases, weights):
    """SM[(i, k), (j, l)] = sum_p w_p A_ij(p) xi_i^k(p) xi_j^l(p), with bases[i] of samples x k."""
    starts = np.cumsum([0, *(basis.shape[1] for basis in bases)])
    result = np.zeros((starts[-1], starts[-1]))
    for i, left in enumerate(bases):
        for j, right in enumerate(bases):
            for p, weight in enumerate(weights):
                if matrices[p][i, j]:
                    block = weight * matrices[p][i, j] * np.outer(left[p], right[p])
                    result[starts[i] : starts[i + 1], starts[j] : starts[j + 1]] += block
    return result, starts


def statistics(values, weights):
    mean = weights @ values
    return mean, np.sqrt(weights @ (values - mean) ** 2)
