"""Numbers that stand for a missing value are never read as data in silence."""

import re

import numpy as np
import pytest

from hsfem_mpi.io.missing import mark_advice, suspected_mark, without_marks

SINGLE = np.finfo("f4")
MARKS = [-9999, -9999.9, -999999, -999, -999.25, 9999, 1e20, 1e30, -1e30, SINGLE.min, SINGLE.max]


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("mark", MARKS)
def test_a_mark_is_found_and_the_advised_key_removes_it(mark, dtype):
    values = np.array([3, np.nan, mark, 5], dtype)
    found = suspected_mark(values)
    assert found == values[2]
    advised = float(re.search(r"`missing = (\S+)`", mark_advice(found))[1])
    np.testing.assert_array_equal(without_marks(values, [advised]), [3, np.nan, np.nan, 5])


@pytest.mark.parametrize(
    "values", [[-800, -999, -1200], [5000, 9999], [9999], [-9999.01, 2], [1e29, np.inf], []]
)
def test_ordinary_values_are_no_marks(values):
    assert suspected_mark(values) is None


def test_a_sure_mark_is_found_among_large_values():
    assert suspected_mark([-8000, -9999, -12000]) == -9999


def test_a_declared_mark_spares_its_neighbours():
    assert np.isnan(without_marks([-999999, -999998, 0], [-999999])).tolist() == [1, 0, 0]
