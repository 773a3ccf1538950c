import io
import json
import re
import tracemalloc
from dataclasses import replace

import h5py
import numpy as np
import pytest
from support import FEW_SAMPLES, tolerates

import hsfem_mpi as hs
from hsfem_mpi.cli.json_output import write_json
from hsfem_mpi.formats.stored_array import StoredArray
from hsfem_mpi.postprocess.digits import resolving
from hsfem_mpi.postprocess.tables.columns import format_table
from hsfem_mpi.postprocess.tables.records import result_json
from hsfem_mpi.postprocess.tables.summary import result_summary


def table(result, number, **options):
    """The cells of one of the summary's tables."""
    text = result_summary(result, **options).split("\n\n")[number]
    return [re.split(r"  +", line) for line in text.splitlines()]


def as_json(result):
    stream = io.StringIO()
    write_json(result_json(result), stream)
    return json.loads(stream.getvalue(), parse_constant=pytest.fail)


def test_columns_align():
    rows = [["a\x1b[2J", np.float32(1 / 3), 123456], ["井戸", None, np.int64(7)], ["b", -0.0, 0]]
    assert format_table(["name", "value", "count"], rows).splitlines() == [
        "name       value   count",
        "a\\x1b[2J  0.3333  123456",
        "井戸           -       7",
        "b              0       0",
    ]
    assert format_table(["a", "b"], []) == "a  b"


def test_summary_gives_peaks_and_quantities(make_result):
    result = make_result((2, 2), sampling_error=np.array([0.5, np.nan]))
    result.std[0][0] = np.nan
    result.std[1][:] = np.nan
    forcings, quantities, _ = (part.splitlines() for part in result_summary(result).split("\n\n"))
    assert forcings == [
        "forcing  peak mean  peak SD  NaN nodes  reduction error E  sampling error",
        "one             -1   0.0625          1               0.01             0.5",
        "tilt            -2      NaN          9               0.02             NaN",
    ]
    assert quantities[0].split()[:7] == ["forcing", "quantity", "mean", "SD", "5%", "50%", "95%"]
    assert quantities[1].endswith("P(> 100) = 0")
    assert len(quantities) == 5


def test_summary_is_cut(make_result):
    names = [f"well {k}" for k in range(30)]
    text = result_summary(make_result(forcings=names), most_rows=3, caveat=False)
    assert list(dict.fromkeys(re.findall(r"well \d+", text))) == ["well 29", "well 28", "well 27"]
    assert "The worst 3 of" in text
    assert text.endswith("3 of 30 forcings. For all of them: hsfem export RESULT.h5 -o table.csv")
    bare = make_result(forcings=names, quantities={}, error_estimate=None)
    bare = result_summary(bare, caveat=False)
    assert "error" not in bare
    assert re.findall(r"well \d+", bare) == names[:20]
    assert "The first 20 of" in bare
    assert bare.endswith(".vtu")


def test_json_is_strict(make_result):
    result = make_result(error_estimate=np.array([0.1, np.inf]))
    centre = result.quantities["centre"]
    centre.std[1] = np.nan
    tilt = as_json(result)["forcings"][1]
    assert (tilt["name"], tilt["error_estimate"], tilt["sampling_error"]) == ("tilt", None, None)
    assert tilt["quantities"]["centre"] == {
        "mean": centre.mean[1],
        "std": None,
        "quantiles": dict(zip(["0.05", "0.5", "0.95"], centre.quantiles[1], strict=True)),
        "exceedance": {"1.5": centre.exceedance[1, 0], "100.0": 0},
        "error_estimate": 0.002,
        "mean_interval": None,
        "std_interval": None,
        "exceedance_interval": None,
        "effective_samples": None,
    }


def test_json_holds_intervals_and_refinement(make_refined):
    result = make_refined(covariance=np.array([np.eye(2), [[1, np.nan], [np.inf, 2]]]))
    centre, tilt = result.quantities["centre"], as_json(result)["forcings"][1]
    assert (tilt["reduction_error"], tilt["error_estimate"]) == (0.004, 0.02)
    assert repr(tilt["exact_solves"]) == "32"
    assert tilt["covariance"] == [[1, None], [None, 2]]
    found = tilt["quantities"]["centre"]
    assert found["mean_interval"] == [centre.mean[1] - 0.01, centre.mean[1] + 0.01]
    assert found["std_interval"] == [centre.std[1] - 0.002, centre.std[1] + 0.006]
    assert found["exceedance_interval"]["100.0"] == [0, 0.001]
    assert found["effective_samples"] == 400


@pytest.mark.slow
@pytest.mark.parametrize("output", ["json", "csv"])
def test_the_covariance_is_never_whole_in_memory(make_result, tmp_path, output):
    count, size = 150, 40
    result = make_result(forcings=[f"well {k}" for k in range(count)])
    quantities = {f"q{k}": result.quantities["flow"] for k in range(size)}
    with h5py.File(tmp_path / "c.h5", "w") as file, (tmp_path / "out").open("w") as stream:
        file["c"] = np.arange(count)[:, None, None] * np.ones((size, size))
        result = replace(result, quantities=quantities, covariance=StoredArray(tmp_path, file["c"]))
        export = hs.export
        tracemalloc.start()
        if output == "json":
            write_json(result_json(result), stream)
        else:
            export(result, tmp_path / "out.csv")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 8 * count * size**2 / 2
    if output == "json":
        last = json.loads((tmp_path / "out").read_text())["forcings"][-1]
        assert last["covariance"] == [[count - 1] * size] * size
    else:
        assert (tmp_path / "out.csv").read_text().endswith(",149.0" * size + "\n")


def test_each_error_has_its_name_and_the_rest_is_owned_up_to(make_refined):
    result = make_refined(counts=(2, 2))
    result.reduction_error[0] = 3e-17
    assert table(result, 0) == [
        ["forcing", "peak mean", "peak SD", "reduction error", "sampling error", "exact solves"],
        ["one", "-1", "0.0625", "<1e-10", "0.003", "0"],
        ["tilt", "-2", "0.125", "0.004", "0.003", "32"],
    ]
    assert "exact solves" not in result_summary(replace(result, exact_solves=np.zeros(2)))
    last = result_summary(result).splitlines()[-1]
    assert "the mesh and random-field errors; `hsfem errors" in last
    assert "hsfem errors" not in result_summary(result, caveat=False)
    bare = replace(result, reduction_error=None, error_estimate=None, sampling_error=None)
    assert "the reduction, sampling, mesh and" in result_summary(bare)
    assert "the sampling, mesh and" in result_summary(replace(bare, basis_size=None))


def test_intervals_stand_beside_their_figures(make_refined):
    result = make_refined()
    header, centre, *_ = table(result, 1)
    assert header[2:6] == ["mean", "+/-", "SD", "+/-"]
    assert (centre[3], centre[5]) == ("0.01", "+0.006/-0.002")
    assert centre[-1].endswith("P(> 100) = 0 (0 to 0.001)")
    assert "too short" not in result_summary(result)
    result.quantities["flow"].effective_samples[1] = 4.2
    assert [line[-2] for line in table(result, 1)] == ["effective samples", "-", "-", "-", "4"]
    assert "too short" in result_summary(result)


def test_any_kind_of_error_brings_a_forcing_to_the_top(make_refined):
    result = make_refined(forcings=[f"w{k}" for k in range(30)])
    centre, flow = result.quantities.values()
    flow.std[21] = np.nan
    result.reduction_error[7] = 0.5
    centre.error_estimate[25] = 0.4
    result.sampling_error[3] = 0.3
    flow.std_interval[11] = flow.std[11] * np.array([0.6, 1.4])
    centre.mean_interval[12] = centre.mean[12] * np.array([0.8, 1.2])
    # Neither a mean of zero nor the noise in a constant is a large error.
    centre.mean[5] = 0
    flow.std[6], flow.std_interval[6] = 1e-16, [0, 1e-15]
    shown = [line[0] for line in table(result, 0, most_rows=7)[1:]]
    assert shown == ["w21", "w7", "w25", "w3", "w11", "w12", "w29"]


def test_a_hole_in_a_field_is_worst(make_result):
    result = make_result(forcings=list("abcd"), problem={"samples": {"rule": "smolyak"}})
    result.std[1][7] = np.nan
    assert [line[0] for line in table(result, 0, most_rows=2)[1:]] == ["b", "d"]


def test_each_forcing_shows_its_own_worst_quantities(make_result):
    flow, errors = make_result().quantities["flow"], np.random.default_rng(1).random((500, 2))
    result = make_result(
        quantities={str(k): replace(flow, error_estimate=pair) for k, pair in enumerate(errors)}
    )
    shown = [int(line[1]) for line in table(result, 1)[1:]]
    assert shown == np.argsort(-errors.T)[:, :20].ravel().tolist()
    assert "The worst 20 of 500 quantities." in result_summary(result)


@tolerates(FEW_SAMPLES)
def test_digits_resolve_the_sd_on_a_large_datum():
    rod = {"mesh": {"cells": [8]}, "coefficient": {"modes": [0.5]}, "samples": {"count": 64}}
    rod["quantities"] = {"head": {"point": [0.5]}}
    low = hs.direct(rod, 1).quantities["head"]
    result = hs.direct(rod | {"boundary": {"elsewhere": {"value": 1250}}}, 1)
    cells = dict(zip(*table(result, 1), strict=True))
    shown = [float(cells[key]) - 1250 for key in ("mean", "5%", "50%", "95%")]
    assert shown == pytest.approx([low.mean[0], *low.quantiles[0]], abs=low.std[0] / 100)
    assert float(table(result, 0)[1][1]) - 1250 == pytest.approx(low.mean[0], abs=low.std[0] / 100)


def test_rounding_costs_a_twentieth_of_the_sd_at_most():
    random = np.random.default_rng(0)
    for _ in range(2000):
        value = random.normal() * 10 ** random.uniform(-20, 20)
        std = abs(value) * 10 ** random.uniform(-12, 3)
        assert abs(float(resolving(value, std)) - value) <= std / 19
    assert resolving(1250.125 + 1e-13, 2e-13) == resolving(1250.125, np.nan) == "1250.125"
    assert resolving(1.2345678, 0.5, np.array([1.23455, 1.23459])) == "1.23457"


def test_the_zeros_of_fixed_nodes_are_no_peak(make_result):
    result = make_result((4,), quantities={})
    result.std[0][1:-1] = np.nan
    result.std[1][:] = 0
    assert [line[2:4] for line in table(result, 0)[1:]] == [["NaN", "3"], ["0", "-"]]
