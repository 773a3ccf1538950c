"""Results that stay on disk behave as arrays, and a large covariance is never held whole."""

import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis.extra.numpy import basic_indices
from support import ROOT, run, small, write_problem

import hsfem_mpi as hs

STORED = hs.load_result(ROOT / "tests" / "fixtures" / "v1" / "result.h5").std
ARRAY = np.asarray(STORED)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(basic_indices(ARRAY.shape, allow_newaxis=True))
def test_any_basic_index_gives_what_an_array_gives(index):
    assert np.array_equal(STORED[index], ARRAY[index])


@pytest.mark.parametrize(
    "use",
    [
        lambda a: a.max(axis=1),
        lambda a: a.argmin(axis=-1),
        lambda a: a.mean(0),
        lambda a: a.sum(axis=1, keepdims=True),
        lambda a: np.max(a, axis=1),
        lambda a: a.T,
        lambda a: 2 * a - a**2 > 0.01,
        lambda a: a @ np.ones(20),
        lambda a: a[[2, 0, 2]],
        lambda a: a[[2, 0], [7, 6]],
        lambda a: a[:, [7, 6]],
        lambda a: a[np.array([True, False, True])],
        lambda a: a[a > 0.01],
        lambda a: np.array(list(a)),
    ],
)
def test_a_stored_field_behaves_as_an_array(use):
    assert np.array_equal(use(STORED), use(ARRAY))


def test_a_stored_field_cannot_be_changed():
    with pytest.raises(TypeError, match="read-only"):
        np.add(STORED, 1, out=STORED)
    with pytest.raises(ValueError, match="read-only"):
        STORED.sort()


@pytest.mark.slow
@pytest.mark.parametrize("output", [None, "r.h5"])
def test_a_large_covariance_stays_on_disk(tmp_path, output):
    quantities = {f"q{k}": {"point": [0.1 + k / 700, 0.5]} for k in range(500)}
    forcings = {f"f{k}": k + 1 for k in range(40)}
    source = small(samples={"count": 16}, quantities=quantities, forcings=forcings)
    write_problem(tmp_path / "p.toml", source | {"parallel": {"memory_gb": 0.2}})
    script = f"""if True:
        import numpy as np, hsfem_mpi as hs
        result = hs.direct("p.toml", output={output!r})
        assert not isinstance(result.covariance, np.ndarray)
        assert np.allclose(result.covariance[39], 40**2 * result.covariance[0], atol=0)
        assert np.isclose(result.covariance[7, 5, 5], result.quantities["q5"].std[7] ** 2, atol=0)
    """
    run([sys.executable, "-c", script], None if output else 2, cwd=tmp_path)
