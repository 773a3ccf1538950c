"""Gradients by adjoints, against differences of exact solves."""

import numpy as np
import pytest
from support import COARSE_MESH, gap, tolerates

import hsfem_mpi as hs
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.inference.likelihood import Likelihood
from hsfem_mpi.stochastic.circulant import CirculantField
from hsfem_mpi.stochastic.covariance import Covariance

pytestmark = tolerates(COARSE_MESH)

SITE = {
    "mesh": {"cells": [9, 8]},
    "parameters": {
        "k": {"law": "lognormal", "median": 2, "sigma": 0.3},
        "bed": {"law": "uniform", "range": [1, 3]},
        "rain": {"law": "normal", "mean": 1, "std": 0.2},
    },
    "coefficient": {"modes": ["x/2", "sin(3*y)/3"], "factor": "k"},
    "boundary": {
        "left": {"value": "1 + y"},
        "top": {"robin": "bed", "ambient": 3},
        "elsewhere": {"flux": 0},
    },
    "forcings": {
        "now": {
            "point": [0.5, 0.5],
            "radius": 0.01,
            "rate": -2,
            "modes": [5],
            "variables": ["rain"],
        }
    },
    "quantities": {
        "well": {"point": [0.5, 0.5]},
        "average": {"mean": "everywhere"},
        "lake": {"flow": "left"},
        "river": {"flow": "top"},
    },
}
PULSE = {"point": [0.5, 0.5], "radius": 0.01, "rate": {"times": [0, 0.1], "values": [-2, 0]}}
IN_TIME = SITE | {"equation": {"storage": "1 + x"}, "time": {"times": [0, 0.05, 0.2], "initial": 2}}
IN_TIME |= {"forcings": {"now": PULSE | {"modes": [5], "variables": ["rain"]}}}
CASES = {
    "steady": SITE,
    "identity": SITE | {"coefficient": SITE["coefficient"] | {"transform": "identity", "mean": 3}},
    "in time": IN_TIME,
    "steady start": IN_TIME | {"time": {"times": [0, 0.05, 0.2], "initial": "steady"}},
    "solid": SITE
    | {
        "mesh": {"cells": [5, 4, 3]},
        "forcings": {"now": "x"},
        "quantities": {"lake": {"flow": "left"}},
    },
}


@tolerates("nothing in the problem uses it")
@pytest.mark.parametrize("case", CASES)
def test_the_quantity_function_matches_differences(case):
    problem = hs.load_problem(CASES[case])
    equation, at, step = problem.equation, np.array([0.3, -0.7, 0.5, 1.4, 1.2]), 1e-5
    values, gradients = hs.quantity_function(problem)(at)
    batch = Batch.of(equation.time.instants(equation.forcings))
    rows = np.vstack([at, at + step * np.eye(5), at - step * np.eye(5)])
    exact = equation.forward().at(batch, rows)[1][..., batch.first_columns]
    exact = exact.reshape(len(rows), *values.shape)
    assert gap(values, exact[0]) < 1e-12
    assert gap(np.moveaxis(gradients, -1, 0), (exact[1:6] - exact[6:]) / (2 * step)) < 1e-7


def test_the_quantity_function_takes_the_cells_of_a_realisation():
    rod = {"mesh": {"cells": [4]}, "quantities": {"middle": {"point": [0.5]}}}
    rod["coefficient"] = {"transform": "identity", "realisations": np.ones((3, 4))}
    values, gradients = hs.quantity_function(rod, {"unit": {"point": [0.5]}})([1, 1, 2, 2])
    # The two halves conduct 2 and 4, side by side.
    assert values == pytest.approx([1 / 6])
    assert gradients[0] == pytest.approx([-1 / 36] * 4)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"quantities": {}}, "no quantity"),
        ({"quantities": {"top": {"max": "everywhere"}}}, "no gradient"),
        ({"forcings": {"a": 1, "b": 2}}, "one forcing"),
        ({"forcings": {"a": {"modes": [1]}}}, "random factors of its own"),
        ({"coefficient": {"field": {"covariance": "gaussian", "length": 1, "keep": 1}}}, "whole"),
    ],
)
@tolerates("nothing in the problem uses it")
def test_what_has_no_gradient_is_refused(tables, words):
    with pytest.raises(hs.InputError, match=words):
        hs.quantity_function(SITE | tables)


@pytest.mark.parametrize("at", [[0, 0], [0, 0, 0, -1, 1], [0, 0, np.nan, 1, 1]])
def test_bad_inputs_are_refused(at):
    with pytest.raises(hs.InputError, match="at"):
        hs.quantity_function(SITE)(at)


@pytest.mark.parametrize(
    ("shape", "length"),
    [((1500,), 0.1), ((40, 31), 0.1), ((9, 8, 7), 0.1), (3000, 0.05), (1200, 3)],
)
def test_the_transpose_of_a_field(shape, length):
    rng = np.random.default_rng(0)
    if isinstance(shape, int):
        points = rng.random((shape, 2))
    else:
        points = np.indices(shape).reshape(len(shape), -1).T / shape
    field = CirculantField(Covariance("exponential", 0), [length] * points.shape[1], points)
    noise, values = rng.normal(size=(3, field.noise_size)), rng.normal(size=(2, len(points)))
    assert gap(noise @ field.transposed(values).T, field.transform(noise) @ values.T) < 1e-11


@pytest.mark.parametrize("cells", [[9, 8], [26, 24]])
@pytest.mark.parametrize("in_time", [False, True])
def test_the_misfit_of_whole_fields_with_boreholes(cells, in_time):
    data = {"x": [0.2, 0.7], "y": [0.3, 0.8], "value": [1, 2], "error": [0.1, 0]}
    fields = [
        {"covariance": "exponential", "length": 0.3, "std": 0.5, "keep": 1, "data": data},
        {"covariance": "gaussian", "length": 0.5, "std": 0.3, "count": 4},
    ]
    table = {"x": [0.3, 0.5, None], "y": [0.6, 0.5, None], "quantity": [None, None, "lake"]}
    table |= {"value": [2, 1, 0.5], "error": [0.1, 0.2, 0.3], "time": [0.2, 0.05, 0.2]}
    source = (IN_TIME if in_time else SITE) | {"mesh": {"cells": cells}}
    problem = hs.load_problem(
        source | {"coefficient": {"field": fields}, "observations": {"table": table}},
        {"parameters.k": {"law": "normal", "mean": 1, "std": 0}, "equation.reaction": "k"},
    )
    likelihood = Likelihood(problem.equation, problem.observations)
    x, direction = np.random.default_rng(0).normal(size=(2, likelihood.variables.count))
    fit = likelihood.fit(np.array([x, x + 1e-5 * direction, x - 1e-5 * direction]), True)
    assert fit.gradients[0] @ direction == pytest.approx((fit.misfits[1] - fit.misfits[2]) / 2e-5)
    slopes = (fit.residuals[1] - fit.residuals[2]) / 2e-5
    assert gap(likelihood.jacobians(x[None])[0] @ direction, slopes) < 1e-6
