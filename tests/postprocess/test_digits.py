import pytest

from hsfem_mpi.postprocess import digits


@pytest.mark.parametrize(
    ("error", "text"), [(0.0, "<1e-10"), (3e-17, "<1e-10"), (4.51e-8, "4.5e-08"), (0.0123, "0.012")]
)
def test_an_error_is_a_number_or_a_bound(error, text):
    assert digits.relative_error(error) == text


def test_an_sd_that_is_only_rounding_reads_zero():
    assert digits.spread(3e-15, 32.0) == "0"
    assert digits.spread(3e-15, 1e-13) == "3e-15"


@pytest.mark.parametrize(
    ("seconds", "text"), [(0.000412, "0.41 ms"), (0.1234, "120 ms"), (2.34, "2.3 s")]
)
def test_short_times_keep_two_digits(seconds, text):
    assert digits.elapsed(seconds) == text
