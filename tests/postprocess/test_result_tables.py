import json

import numpy as np

from hsfem_mpi.postprocess.tables import format_table, result_json, result_summary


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
    forcings, quantities = (part.splitlines() for part in result_summary(result).split("\n\n"))
    assert forcings == [
        "forcing  peak mean  peak SD  error estimate  sampling error",
        "one             -1   0.0625            0.01             0.5",
        "tilt            -2        -            0.02               -",
    ]
    assert quantities[0].split()[:7] == ["forcing", "quantity", "mean", "SD", "5%", "50%", "95%"]
    assert quantities[1].endswith("P(> 100) = 0")
    assert len(quantities) == 5


def test_summary_is_cut(make_result):
    names = [f"well {k}" for k in range(30)]
    text = result_summary(make_result(forcings=names), most_rows=3)
    assert "well 2" in text
    assert "well 3" not in text
    assert text.endswith("3 of 30 forcings. For all of them: hsfem export RESULT.h5 -o table.csv")
    bare = result_summary(make_result(forcings=names, quantities={}, error_estimate=None))
    assert "estimate" not in bare
    assert bare.endswith(".vtu")


def test_json_is_strict(make_result):
    result = make_result(error_estimate=np.array([0.1, np.inf]))
    centre = result.quantities["centre"]
    centre.std[1] = np.nan
    tilt = json.loads(json.dumps(result_json(result), allow_nan=False))["forcings"][1]
    assert (tilt["name"], tilt["error_estimate"], tilt["sampling_error"]) == ("tilt", None, None)
    assert tilt["quantities"]["centre"] == {
        "mean": centre.mean[1],
        "std": None,
        "quantiles": dict(zip(["0.05", "0.5", "0.95"], centre.quantiles[1], strict=True)),
        "exceedance": {"1.5": centre.exceedance[1, 0], "100.0": 0},
        "error_estimate": 0.002,
    }
