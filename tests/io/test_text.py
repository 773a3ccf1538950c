import os
import unicodedata

import pytest
from fuzzing import fuzz
from hypothesis import strategies as st

from hsfem_mpi.errors import InputError
from hsfem_mpi.io.text import LineFile, decode, read_text, resolve

TEXT = "name = 'Süd €'\nx = 1\n"
UNICODE = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("encoding", UNICODE)
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, mark, end):
    path = tmp_path / "a.txt"
    path.write_bytes((mark + TEXT.replace("\n", end)).encode(encoding))
    assert read_text(path) == TEXT
    file, data = LineFile(path), path.read_bytes()
    assert [file.text(data[at : at + size]) for at, size, _ in file.scan()] == TEXT.splitlines()


def test_code_page_decomposed_accents_and_padding():
    assert decode(TEXT.encode("cp1252"), "a") == TEXT
    assert decode(unicodedata.normalize("NFD", TEXT).encode(), "a") == TEXT
    assert decode(TEXT.encode() + b"\x1a\0\0\0", "a") == TEXT


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (bytes(range(256)), "binary"),
        (b"PK\x03\x04\x14\0\xff", "workbook"),
        ("Скважина".encode("cp1251"), "encoding is unknown"),
        ("Süd ".encode() + b"\xe9", "encoding is unknown"),
        (b"a\n\x81", "line 2: the encoding is unknown"),
        (TEXT.encode("utf-16")[:-1], "not valid UTF-16"),
    ],
)
def test_what_is_not_text_is_refused(data, cause):
    with pytest.raises(InputError, match=cause):
        decode(data, "a")


def test_any_bytes_give_clean_text_or_a_message():
    def read_text(data):
        assert not set(decode(data, "notes.txt")) & set("\r\0\x1b\ufeff")

    fuzz(st.binary(max_size=40), read_text, 100, naming="notes.txt")


def test_only_regular_files_of_bounded_size_are_read(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "long").write_text("x" * 11)
    for name, cause in [("pipe", "pipe"), ("", "folder"), ("long", "limit"), ("no", "no such")]:
        with pytest.raises(InputError, match=cause):
            read_text(tmp_path / name, most_bytes=10)


def test_resolve_forgives_other_systems(tmp_path):
    path = tmp_path / "My Data" / unicodedata.normalize("NFD", "Süd.csv")
    path.parent.mkdir()
    path.touch()
    for name in [" my data\\SÜD.csv ", "My Data/Süd.csv", str(path).upper()]:
        assert resolve(tmp_path, name) == path


def test_resolve_refuses_missing_and_ambiguous_names(tmp_path):
    (tmp_path / "wells.csv").touch()
    (tmp_path / "Wells.csv").touch()
    assert resolve(tmp_path, "Wells.csv").name == "Wells.csv"
    for name, cause in [("WELLS.csv", "could mean"), ("well.csv", "did you mean"), (" ", "not a")]:
        with pytest.raises(InputError, match=cause):
            resolve(tmp_path, name)
