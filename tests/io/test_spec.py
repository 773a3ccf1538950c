"""A problem is parsed without its mesh, and one spec can be put on many meshes."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import hsfem_mpi as hs
from hsfem_mpi.config.discretise import discretise, make_problem
from hsfem_mpi.config.spec import parse_problem
from hsfem_mpi.mesh.box import box_mesh
from hsfem_mpi.parallel.communicators import communicator

ROD = {"mesh": {"cells": [4]}, "coefficient": {}}
SQUARE = {"mesh": {"cells": [4, 4]}, "coefficient": {}}
HUGE = {"mesh": {"cells": [10**6] * 3}, "coefficient": {}}


def spec_of(tables):
    return parse_problem(tables, "p.toml", Path(), 1e9)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"boundary": {"left": {"valu": 1}}}, "boundary.left: unknown key 'valu'"),
        ({"coefficient": {"mean": "1 +"}}, "coefficient.mean: "),
        ({"coefficient": {"field": {"covariance": "x", "length": 1}}}, "field.covariance: unknown"),
        ({"quantities": {"h": {"mean": "left", "quantiles": [2]}}}, "quantities.h.quantiles: must"),
        ({"samples": {"rule": "smolyak"}}, "samples.order: is missing"),
        ({"basis": {"probes": "red"}}, "basis.probes: unknown value"),
    ],
)
def test_a_wrong_key_is_found_without_a_mesh(tables, message):
    spec_of(HUGE)
    with pytest.raises(hs.InputError, match=f"^p.toml: .*{message}"):
        spec_of(HUGE | tables)


def test_one_spec_converges_on_many_meshes():
    """-u'' + u = 0 with u(0) = 0 and u'(1) = 1 has u(1) = tanh 1."""
    boundary = {"left": {"value": 0}, "right": {"flux": 1}}
    spec = spec_of(ROD | {"boundary": boundary, "equation": {"reaction": 1}})
    errors = []
    for cells in 4, 8, 16:
        problem = make_problem(spec, box_mesh([cells], [[0, 1]]), communicator(None))
        errors.append(hs.direct(problem, 0).mean.max() - np.tanh(1))
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx([4, 4], rel=0.02)


def test_a_changed_spec_leaves_the_problem_as_it_was():
    field = {"covariance": "gaussian", "length": 1, "keep": 1}
    problem = hs.load_problem(ROD | {"coefficient": {"field": field}})
    described = dict(problem.equation.description["coefficient"]["field"])
    cut = replace(problem.spec.coefficient.fields[0], keep=None, count=2)
    spec = replace(problem.spec, coefficient=replace(problem.spec.coefficient, fields=(cut,)))
    assert discretise(spec, box_mesh([9], [[0, 1]])).system.coefficient.modes.shape == (2, 9)
    assert described["whole"] and problem.equation.description["coefficient"]["field"] == described


def logged(caplog, tables):
    with caplog.at_level(logging.INFO, "hsfem"):
        hs.load_problem(tables)
    return [(record.levelname, record.getMessage()) for record in caplog.records]


def test_sides_without_a_condition_are_named(caplog):
    [(level, text)] = logged(caplog, SQUARE | {"boundary": {"left": {"robin": 1, "ambient": 20}}})
    assert level == "WARNING" and "held at 0" in text and "elsewhere = { flux = 0 }" in text
    assert "('right', 'bottom', 'top')" in text


def test_a_level_that_comes_later_makes_a_warning_too(caplog):
    in_time = {"equation": {"storage": 1}, "time": {"times": [1]}}
    [(level, text)] = logged(caplog, ROD | in_time | {"boundary": {"left": {"value": "8 * t"}}})
    assert level == "WARNING" and "('right')" in text


def test_a_zero_that_is_the_only_level_is_no_warning(caplog):
    [(level, text)] = logged(caplog, SQUARE)
    assert level == "INFO" and "held at 0 on the whole boundary" in text


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        (
            {"boundary": {"left": {"robin": 1}, "right": {"value": 9}}},
            "boundary.left: has a `robin`",
        ),
        (
            {"boundary": {"elsewhere": {"value": 9}}, "equation": {"reaction": 1}},
            "reaction: has no",
        ),
    ],
)
def test_an_exchange_without_ambient_is_named(caplog, tables, words):
    [(level, text)] = logged(caplog, ROD | tables)
    assert level == "WARNING" and words in text and "towards 0" in text and "contact" not in text


def test_an_inner_robin_is_no_contact(caplog, tmp_path):
    elements = "1 15 2 1 1 2\n2 1 2 2 1 1 2\n3 1 2 2 1 2 3"
    (tmp_path / "rod.msh").write_text(
        '$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n0 1 "glue"\n$EndPhysicalNames\n'
        f"$Nodes\n3\n1 0 0 0\n2 3 0 0\n3 5 0 0\n$EndNodes\n$Elements\n3\n{elements}\n$EndElements\n"
    )
    boundary = {"glue": {"robin": 4}, "elsewhere": {"value": 30}}
    lines = logged(caplog, ROD | {"mesh": {"file": tmp_path / "rod.msh"}, "boundary": boundary})
    assert lines[-1][0] == "WARNING" and "a sink, and not a contact" in lines[-1][1]


def test_stated_zeros_are_not_logged(caplog):
    boundary = {
        "left": {"robin": 1, "ambient": 0},
        "right": {"value": 5},
        "elsewhere": {"value": 0},
    }
    equation = {"reaction": 1, "ambient": 0}
    assert not logged(caplog, SQUARE | {"boundary": boundary, "equation": equation})


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"boundary": {"left": {"flux": "P / 2"}}}, "left.flux: .* uncertain parameter 'P'"),
        ({"boundary": {"left": {"robin": 1, "ambient": "P"}}}, "ambient: .* uncertain parameter"),
        ({"coefficient": {"mean": "P * x"}}, "only in coefficient.factor"),
        ({"quantities": {"h": {"point": [0.5], "below": [1]}}}, "give `exceeds`"),
        ({"mesh": {"cells": [4], "refine": 1}}, "no key refines a mesh"),
        ({"coefficient": {"anisotropy": [1, 2]}}, "be 1 finite number, or 1 list of 1 finite"),
        ({"time": {"times": [1e-200]}, "equation": {"storage": 1}}, "use another unit of time"),
    ],
)
def test_a_refusal_names_its_cause(tables, message):
    parameters = {"P": {"law": "uniform", "range": [1, 2]}}
    with pytest.raises(hs.InputError, match=message):
        hs.load_problem(ROD | {"parameters": parameters} | tables)
