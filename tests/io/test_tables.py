import pytest
from fuzzing import fuzz, texts_like
from hypothesis import given, settings
from hypothesis import strategies as st

from hsfem_mpi.errors import InputError
from hsfem_mpi.io.tables import read_table

WORDS = ("name", "x", "y", "rate", "formula")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "wells.csv"

    def read(text, expected=WORDS):
        path.write_text(text, encoding="utf-8")
        return read_table(path, expected)

    return read


@pytest.mark.parametrize("expected", [WORDS, ()])
@pytest.mark.parametrize(
    "text",
    [
        "name,x,rate\na,0.5,-1250\nb,1.125,2e-3\n",
        "Wells of 2024;;\n;;\nName;X (m);Rate [m3/s]\na;0,5;-1250\n;;\nb;1,125;2E-03\n",
        "sep=;\nname;x;rate;\na;0,5;-1.250,0;\nb;1,125;0,002;\n",
        "name\tx\trate\n# checked\n a \t\u00a00.5\t\u22121250\nb\t1.125\t2D-3",
        "name  x (m)  rate\na  0,5  -1250\nb  1,125  0,002\n",
        '"name","x","rate\n(m3/s)"\n"a","0.5","-1,250.0"\n"b", "1.125",.002\n',
        ",name,x,rate\n0,a,0.5,-1250\n1,b,1.125,0.002\n",
        "# name, x, rate\nname,x,rate\na,0.5,-1 250\nb,1.125,0.002\n",
    ],
)
def test_spellings_of_one_table(read, text, expected):
    table = read(text, expected)
    assert len(table) == 2
    assert table.texts(table.column("name")) == ["a", "b"]
    assert table.numbers(table.column("x")).tolist() == [0.5, 1.125]
    assert table.numbers(table.column("rate")).tolist() == [-1250, 0.002]
    assert table.column("y") is None


def test_a_title_that_holds_the_words_is_no_header(read):
    table = read("The name and x and y and rate of each well\n\nx;rate\n1,5;2\n")
    assert (table.header, table.lines, table.decimal_comma) == (["x", "rate"], [4], True)


def test_a_header_in_a_comment(read):
    assert read("# x y\n1 2\n3 4\n").numbers(1).tolist() == [2, 4]


def test_formulas_keep_their_commas(read):
    table = read('name,formula\nx,y\na,"max(x, y)"\nb,min(x,y)\n')
    assert table.texts(1) == ["y", "max(x, y)", "min(x,y)"]
    assert read("formula\nmax(x, y) + 1\n").texts(0) == ["max(x, y) + 1"]


def test_empty_cells_take_the_default(read):
    assert read("x,rate\n1,\n2,3\n").numbers(1, default=7).tolist() == [7, 3]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("x,y\n", "no rows"),
        ("1,2\n3,4\n", "no header"),
        ("x,X\n1,2\n", "twice"),
        ("x (m),x (ft)\n1,2\n", "could be"),
        ("x,,y\n1,2,3\n", "column 2 needs a name"),
        ("x,y\n1,5,2,5\n", "line 2: has 4 cells.*decimal points"),
        ("x,y\n1\n", "line 2: has 1 of"),
        ("x,y\n,1\n", "line 2, column 'x': the cell is empty"),
        ("x;y\n1.250;2\n", "thousands"),
        ("x;y\n1.250;2,5\n", "thousands"),
        ("x\ty\n1,250\t2\n", "thousands"),
        ("x,y\n#N/A,1\n", "not a finite"),
        ("x,y\nnan,1\n", "not a finite"),
        ("x,y\n1_0,1\n", "not a finite"),
        ("x,y\n1e999,1\n", "too large"),
        ("name,x\na,1\nb,2\nTotal,3\n", "adds up"),
        ("name,x\n#1,2\n", "row or a comment"),
        ('name,x\n"a,2\n', "never closed"),
    ],
)
def test_refusals_name_the_cause(read, text, cause):
    with pytest.raises(InputError, match=f"wells.csv.*{cause}"):
        table = read(text)
        table.numbers(table.column("x"))


@settings(derandomize=True, database=None, deadline=None)
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5),
    st.sampled_from([",.", ";,", ";.", "\t,", "\t.", " ,", " ."]),
)
def test_numbers_come_back_exactly(read, values, style):
    lines = [f"0.5{style[0]}{value!r}".replace(".", style[1]) for value in values]
    assert read("\n".join([f"x{style[0]}y", *lines])).numbers(1).tolist() == values


@pytest.mark.slow
def test_any_text_gives_a_table_or_a_message(read):
    def read_table(text):
        table = read(text)
        assert all(len(table.numbers(i, 0)) == len(table) for i in range(len(table.header)))

    fuzz(texts_like("x,y\n1,1.1\n11,1\n", 'xy1,.;"#( \t\n'), read_table, 500, naming="wells.csv")
