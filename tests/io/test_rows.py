import tracemalloc

import h5py
import numpy as np
import pytest
from fuzzing import fuzz, texts_like

from hsfem_mpi.errors import InputError
from hsfem_mpi.io.arrays import array_rows, open_rows

DATA = np.arange(60.0).reshape(5, 3, 4)
PICKED = np.array([4, 0, 1, 4, 2])


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("rows") / "fields.csv"

    def read(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        rows = open_rows(path)
        return rows.take(np.arange(rows.shape[0])).tolist()

    return read


@pytest.mark.parametrize("dtype", ["<f8", ">f4", "<i2"])
@pytest.mark.parametrize("order", "CF")
def test_binary_sources_agree(tmp_path, dtype, order):
    data = DATA.astype(dtype, order=order)
    np.save(tmp_path / "a.npy", data)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["fields/k"], file["seed"], file["note"] = data, 1, "text"
    for rows in open_rows(tmp_path / "a.npy"), open_rows(tmp_path / "a.h5"), array_rows(data, "a"):
        values = rows.take(PICKED)
        assert (rows.shape, rows.trailing_shape) == ((5, 12), (3, 4))
        assert values.dtype == np.float64 and values.flags.c_contiguous
        assert np.array_equal(values, DATA.reshape(5, 12)[PICKED])
        assert rows.take(PICKED[:0]).shape == (0, 12)


def test_a_vector_is_a_column_and_keeps_its_gaps(tmp_path):
    np.save(tmp_path / "a.npy", [1.0, np.nan])
    rows = open_rows(tmp_path / "a.npy")
    assert rows.shape == (2, 1) and np.isnan(rows.take(np.array([1]))).all()
    with pytest.raises(IndexError):
        rows.take(np.array([-1]))


def test_a_large_file_is_not_loaded(tmp_path):
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", float, (10_000, 1000)).flush()
    tracemalloc.start()
    open_rows(tmp_path / "a.npy").take(np.array([9999, 3]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**20


@pytest.mark.parametrize(
    ("data", "cause"),
    [([1j], "complex"), ([{}], "objects"), (["a"], "text"), (1.0, "shape"), ([], "shape")],
)
def test_arrays_without_real_rows_are_refused(tmp_path, data, cause):
    np.save(tmp_path / "a.npy", np.array(data))
    with pytest.raises(InputError, match=cause):
        open_rows(tmp_path / "a.npy")


@pytest.mark.parametrize("size", [0, 20, -8])
def test_a_cut_npy_file_is_refused(tmp_path, size):
    path = tmp_path / "a.npy"
    np.save(path, DATA)
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(InputError, match=r"numpy\.save"):
        open_rows(path)


def test_one_of_several_datasets_must_be_named(tmp_path):
    path = tmp_path / "a.h5"
    with h5py.File(path, "w") as file:
        file["heads"], file["fields"] = DATA[0], DATA
    assert open_rows(path, " Fields").shape == (5, 12)
    for dataset, cause in [(None, "several"), ("field", "did you mean 'fields'")]:
        with pytest.raises(InputError, match=cause):
            open_rows(path, dataset)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "0.5,1.125,-3\n4,5,6e2",
        "# Süd\r0.5  1.125\t-3\r\r4 5 600\r",
        "Lauf 7, Süd;;\r\na;b;c\r\n0,5;1,125;-3;\r\n;;\r\n4;5;600;\r\n",
        "0,5 1,125 -3\n4 5 600,0\n",
        ",0,1,2\n0,0.5,1.125,-3\n1,4,5,600\n",
        '"","V1","V2","V3"\n"p",0.5,1.125,-3\n"q",4,5,600\n',
        "sep=;\n;0.5;1.125;-3\n;4;5;600\n",
    ],
)
def test_spellings_of_one_text_table(read, text, encoding):
    assert read(text, encoding) == [[0.5, 1.125, -3], [4, 5, 600]]


def test_single_columns_and_counting_headers(read):
    assert read("k\n1,5\n2,25\n") == read("Run 7 of k\n1.5\n2.25\n") == [[1.5], [2.25]]
    assert read("a,b\n1,5\n") == read("sep=,\n1,5\n") == [[1, 5]]
    assert read("0,1,2,3,4\n.5,.5,.5,.5,.5\n") == [[0.5] * 5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n", "no row of numbers"),
        ("1,5\n2,25\n", "one number or two"),
        ("0,1,2\n0.5,1,2\n", "header or data"),
        ("1.5,2,3\n4,5\n", "line 2: has 2 values"),
        ("1.5,2\n4,5,6\n7,8,9\n", "line 2: has 3 values"),
        ("1.5,x,3\n4,5,6\n", "line 1, column 2"),
        ("1.5,,3\n4,5,6\n", "line 1, column 2: the cell is empty"),
        (",2.5,3\n4,5,6\n", "line 1, column 1"),
        ("1.5,2\n#N/A,3\n", "line 2, column 1"),
        ("a,b,c\n1.5,2,\n3,4,\n", "'c' is empty"),
        ("1.5,2,ok\n3,4,ok\n", "column 3: 'ok'"),
        ("nan\n1.5\n", "line 1"),
        ("1,5;2\n1.250;3\n", "thousands"),
    ],
)
def test_no_row_is_dropped_or_guessed(read, text, cause):
    with pytest.raises(InputError, match=f"fields.csv.*{cause}"):
        read(text)


@pytest.mark.slow
def test_any_text_gives_numbers_or_a_message(read):
    def read_numbers(text):
        values = np.array(read(text))
        assert values.size and np.isfinite(values).all()

    fuzz(texts_like("0,1.1\n-1,10\n", 'x01,.;"#- \t\n'), read_numbers, 500, naming="fields.csv")
