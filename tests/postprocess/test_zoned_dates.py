import numpy as np
import pytest

from hsfem_mpi.postprocess.times import step_at


@pytest.mark.parametrize(
    "date", ["2027-01-01T02:00", "2027-01-01T02:00+01:00", "2027-01-01T01:00Z"]
)
def test_a_date_is_found_on_the_clock_of_the_start(make_result, date):
    problem = {"time": {"start": "2027-01-01T00:00:00+01:00", "unit": "hour"}}
    assert step_at(make_result(times=np.arange(4.0), problem=problem), date) == 2
