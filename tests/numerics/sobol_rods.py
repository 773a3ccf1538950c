"""Rods whose Sobol' indices are known. Run it to measure the coverage of the intervals.

With u(0) = 0, a unit flux at x = 1 and no source, u(1) is the mean of 1/a over the cells.
"""

import sys
import warnings

import numpy as np

import hsfem_mpi as hs


def rod(coefficient, cells=4, **tables):
    return {
        "mesh": {"cells": [cells]},
        "coefficient": coefficient,
        "boundary": {"left": {"value": 0}, "right": {"flux": 1}},
        "forcings": {"none": 0},
        "quantities": {"end": {"point": [1]}},
    } | tables


def lognormal(sigma):
    return {"law": "lognormal", "median": 2, "sigma": sigma}


def of_product(variations):
    """For independent factors, from each one's variance over its squared mean."""
    whole = np.prod([1 + v for v in variations.values()])
    first = {name: v / (whole - 1) for name, v in variations.items()}
    total = {name: first[name] * whole / (1 + v) for name, v in variations.items()}
    return {"first": first, "total": total}


def layers(sigmas):
    """A lognormal mode on each cell, so that u(1) is a sum."""
    variances = np.exp(np.square(sigmas)) * np.expm1(np.square(sigmas))
    shares = {f"mode {k}": v / variances.sum() for k, v in enumerate(variances, 1)}
    count = len(sigmas)
    modes = [f"{s} * ({k / count} < x < {(k + 1) / count})" for k, s in enumerate(sigmas)]
    return rod({"modes": modes}, count), {"first": shares, "total": shares}


def product(sigma, modes):
    variations = {"k": np.expm1(sigma**2)}
    variations |= {f"mode {k}": np.expm1(mode**2) for k, mode in enumerate(modes, 1)}
    problem = rod({"modes": modes, "factor": "k"}, parameters={"k": lognormal(sigma)})
    return problem, of_product(variations)


def field_variation(cells, length, std):
    x = np.arange(cells) / cells
    return np.expm1(std**2 * np.exp(-abs(x[:, None] - x) / length)).mean()


def with_field(cells=100, length=0.1, std=0.8):
    field = {"covariance": "exponential", "length": length, "std": std, "keep": 1}
    problem = rod({"field": field, "factor": "k"}, cells, parameters={"k": lognormal(0.3)})
    return problem, of_product({"k": np.expm1(0.09), "field": field_variation(cells, length, std)})


RODS = {
    "4 layers": layers([0.5, 0.4, 0.3, 0.1]),
    "12 layers": layers([0.6 / k for k in range(12, 0, -1)]),
    "product": product(0.5, [0.4, 0.3]),
    "whole field": with_field(),
    "heavy tails": product(1, [0.5, 0.3]),
}


def repeated(problem, exact, samples, repeats):
    """Errors, half-widths and whether the interval covers, each repeats x indices."""
    rows = []
    for seed in range(repeats):
        report = hs.sensitivity(problem | {"samples": {"count": samples, "seed": seed}})
        found = report["forcings"][0]["quantities"]["end"]
        rows.append(
            [
                (true, found[kind][name], *found[f"{kind}_interval"][name])
                for kind, indices in exact.items()
                for name, true in indices.items()
            ]
        )
    true, value, low, high = np.moveaxis(rows, -1, 0)
    return value - true, (high - low) / 2, (low <= true) & (true <= high)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "heavy tails", hs.AccuracyWarning)
    print("rod | RMS error | mean half-width | coverage | of the worst index")
    for name, case in RODS.items():
        errors, widths, covers = repeated(*case, *map(int, sys.argv[1:]))
        print(
            f"{name} | {np.sqrt(np.mean(errors**2)):.3f} | {widths.mean():.3f} | "
            f"{covers.mean():.0%} | {covers.mean(axis=0).min():.0%}",
            flush=True,
        )
