"""Files of every released format version open whole."""

import logging
import shutil

import pytest
from support import COARSE_MESH, FEW_SAMPLES, ROOT, assert_same_result, gap, tolerates

import hsfem_mpi as hs
from hsfem_mpi.formats.header import FORMAT_VERSIONS
from hsfem_mpi.formats.migrations import as_begun
from hsfem_mpi.offline.tailoring import built_for

FIXTURES = ROOT / "tests" / "fixtures"
V1, V2, V3, V4 = (FIXTURES / f"v{version}" for version in (1, 2, 3, 4))


def unlumped(path):
    """The problem as the releases up to checkpoint format 3 discretised it."""
    return as_begun(hs.load_problem(path), 3)


def test_every_version_has_a_fixture():
    for kind, newest in FORMAT_VERSIONS.items():
        for version in range(1, newest + 1):
            assert (FIXTURES / f"v{version}" / f"{kind}.h5").exists()


@tolerates(FEW_SAMPLES)
def test_result(tmp_path):
    result = hs.load_result(V1 / "result.h5")
    assert result.forcings == ["tilt", "puits é", "noisy"]
    assert result.problem["basis"]["size"] == 2
    assert_same_result(result, hs.direct(unlumped(V1 / "problem.toml")), 0.02)
    assert result.quantities["centre"].exceedance.shape == (3, 1)
    hs.export(result, tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text("utf-8-sig").count("puits é") == 2


@tolerates(FEW_SAMPLES)
def test_model():
    found, wanted = (
        hs.load_model(V1 / "model.h5").solve(refine=False),
        hs.load_result(V1 / "result.h5"),
    )
    assert_same_result(found, wanted, 1e-9)
    assert gap(found.error_estimate, wanted.error_estimate) < 1e-6
    assert gap(found.quantities["out"].quantiles, wanted.quantities["out"].quantiles) < 1e-9


@tolerates(FEW_SAMPLES)
def test_checkpoint(tmp_path, caplog):
    shutil.copy(V1 / "checkpoint.h5", tmp_path / "m.h5.checkpoint")
    with caplog.at_level(logging.INFO, "hsfem"):
        model = hs.build(hs.load_problem(V1 / "problem.toml"), tmp_path / "m.h5")
    assert "at sample 32" in caplog.text
    assert_same_result(model.solve(refine=False), hs.load_result(V1 / "result.h5"))


@tolerates(FEW_SAMPLES)
def test_a_model_of_format_1_refines_a_new_well():
    well = {"well": {"point": [0.7, 0.3], "rate": 5}}
    found = hs.load_model(V1 / "model.h5").solve(well, tolerance=1e-4)
    assert_same_result(found, hs.direct(unlumped(V1 / "problem.toml"), well), 1e-9)


@tolerates(FEW_SAMPLES)
def test_a_checkpoint_of_format_1_is_saved_and_resumed_again(tmp_path):
    shutil.copy(V1 / "checkpoint.h5", tmp_path / "m.h5.checkpoint")
    for count in (96, 160):
        problem = hs.load_problem(V1 / "problem.toml", {"samples.count": count})
        model = hs.build(problem, tmp_path / "m.h5", keep_checkpoint=True)
    assert_same_result(model.solve(refine=False), hs.load_result(V1 / "result.h5"))


def test_format_2(tmp_path, caplog):
    wanted = hs.load_result(V2 / "result.h5")
    assert_same_result(wanted, hs.direct(unlumped(V2 / "problem.toml")), 1e-5)
    shutil.copy(V2 / "checkpoint.h5", tmp_path / "m.h5.checkpoint")
    with caplog.at_level(logging.INFO, "hsfem"):
        resumed = hs.build(V2 / "problem.toml", tmp_path / "m.h5")
    assert "at sample 32" in caplog.text
    for model in (hs.load_model(V2 / "model.h5"), resumed):
        found = model.solve()
        assert_same_result(found, wanted)
        assert model.info["exact_quantities"] == ["centre", "out"]
        assert gap(found.sampling_error, wanted.sampling_error) < 1e-5


@tolerates(FEW_SAMPLES)
@pytest.mark.parametrize("kind", ["site", "time"])
def test_the_optional_groups_of_format_2(tmp_path, caplog, kind):
    problem, wanted = V2 / kind / "problem.toml", hs.load_result(V2 / kind / "result.h5")
    assert_same_result(wanted, hs.direct(unlumped(problem)), 1e-4)
    shutil.copy(V2 / kind / "checkpoint.h5", tmp_path / "m.h5.checkpoint")
    with caplog.at_level(logging.INFO, "hsfem"):
        resumed = hs.build(problem, tmp_path / "m.h5")
    assert "at sample 16" in caplog.text
    for model in (hs.load_model(V2 / kind / "model.h5"), resumed):
        assert_same_result(model.solve(), wanted)


@pytest.mark.parametrize(
    ("name", "place"), [("checkpoint", "128\n"), ("pilot", "128 of the pilot")]
)
def test_a_checkpoint_of_format_3(tmp_path, caplog, name, place):
    shutil.copy(V3 / f"{name}.h5", tmp_path / "m.h5.checkpoint")
    with caplog.at_level(logging.INFO, "hsfem"):
        found = hs.build(V3 / "problem.toml", tmp_path / "m.h5").solve(refine=False)
    assert f"at sample {place}" in caplog.text
    stored, direct = hs.load_result(V3 / "result.h5"), hs.direct(V3 / "problem.toml")
    for wanted, tolerance in ((stored, 1e-6), (direct, 0.01)):
        assert found.forcings == wanted.forcings
        assert list(found.quantities) == list(wanted.quantities)
        assert gap(found.mean, wanted.mean) <= tolerance
        assert gap(found.std, wanted.std) <= tolerance
    # All of the source leaves on the left, whatever the coefficient, so this SD is only rounding.
    for result in (found, stored, direct):
        assert result.quantities["out"].mean == pytest.approx([0.5], abs=1e-12)
        assert result.quantities["out"].std == pytest.approx([0], abs=1e-12)


@tolerates(FEW_SAMPLES)
def test_models_of_formats_3_and_4_and_a_checkpoint_of_format_4(tmp_path, caplog):
    wanted = hs.load_result(V4 / "result.h5")
    assert_same_result(wanted, hs.direct(V4 / "problem.toml"))
    shutil.copy(V4 / "checkpoint.h5", tmp_path / "m.h5.checkpoint")
    with caplog.at_level(logging.INFO, "hsfem"):
        resumed = hs.build(V4 / "problem.toml", tmp_path / "m.h5")
    assert "at sample 16" in caplog.text
    for model in (hs.load_model(V3 / "model.h5"), hs.load_model(V4 / "model.h5"), resumed):
        assert_same_result(model.solve(), wanted)


@tolerates(FEW_SAMPLES)
@pytest.mark.parametrize("kind", ["large", "time"])
def test_the_large_models_of_format_4(kind):
    found, wanted = (
        hs.load_model(V4 / kind / "model.h5").solve(),
        hs.load_result(V4 / kind / "result.h5"),
    )
    assert_same_result(found, wanted)
    assert gap(found.error_estimate, wanted.error_estimate) < 1e-5
    assert_same_result(found, hs.direct(V4 / kind / "problem.toml"), 0.02)


def test_a_fitted_checkpoint_that_does_not_say_what_was_chosen(tmp_path, caplog):
    shutil.copy(V4 / "fitted" / "checkpoint.h5", tmp_path / "m.h5.checkpoint")
    problem = hs.load_problem(V4 / "fitted" / "problem.toml")
    with caplog.at_level(logging.INFO, "hsfem"):
        model = hs.build(built_for(problem, problem.equation.forcings), tmp_path / "m.h5")
    assert "at sample 128" in caplog.text
    assert (model.info["probes"], model.info["problem"]["basis"]["size"]) == (15, 6)
    assert_same_result(model.solve(), hs.direct(problem))


@tolerates(FEW_SAMPLES)
def test_earlier_files_keep_their_rules_and_warn_of_a_thin_forcing(tmp_path, caplog):
    shutil.copy(V2 / "checkpoint.h5", tmp_path / "m.h5.checkpoint")
    for model in hs.load_model(V2 / "model.h5"), hs.build(V2 / "problem.toml", tmp_path / "m.h5"):
        caplog.clear()
        found = model.solve({"none": 0, "thin": "1e3 * (0.5 < x < 0.501)"})
        assert gap(found.mean[1], found.mean[0]) < 1e-12
        assert "build the model anew" in caplog.text


def test_a_newer_or_other_file_is_refused(tmp_path):
    import h5py

    with h5py.File(shutil.copy(V1 / "model.h5", tmp_path), "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(hs.InputError, match="upgrade"):
        hs.load_model(tmp_path / "model.h5")
    with pytest.raises(hs.InputError, match="is a result; give a model"):
        hs.load_model(V1 / "result.h5")


@pytest.mark.parametrize(("transfer", "is_stiff"), [(1e4, True), (0.1, False)])
def test_an_earlier_model_says_that_a_stiff_term_may_overshoot(
    transfer, is_stiff, tmp_path, caplog
):
    source = {
        "mesh": {"cells": [6, 6]},
        "coefficient": {"modes": ["x/9"]},
        "samples": {"count": 32},
        "boundary": {"left": {"robin": transfer, "ambient": 20}, "elsewhere": {"value": 18}},
    }
    problem = hs.load_problem(source)
    hs.build(problem, tmp_path / "today.h5").close()
    assert "may pass the ambient value" not in caplog.text
    with hs.build(as_begun(problem, 3), tmp_path / "earlier.h5") as model:
        assert ("may pass the ambient value" in caplog.text) == is_stiff
        assert (model.solve(0).mean.max() > 20.01) == is_stiff


@tolerates(FEW_SAMPLES, COARSE_MESH)
def test_posterior_and_its_chains(tmp_path):
    shutil.copy(V1 / "chains.h5", tmp_path / "again.h5.checkpoint")
    fit = hs.calibrate(V1 / "observed.toml", tmp_path / "again.h5")["observations"][0]["posterior"]
    stored = hs.load_problem(V1 / "observed.toml", {"samples.posterior": "posterior.h5"})
    centre = hs.direct(stored).quantities["centre"]
    assert (centre.mean[0], centre.std[0]) == pytest.approx((fit["mean"], fit["std"]))
    assert abs(fit["mean"] - 0.5) < 0.03 and fit["std"] < 0.03
