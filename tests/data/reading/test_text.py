import pytest

import gexp_jax as gx
from gexp_jax.data.reading.decoding import decode
from gexp_jax.data.reading.read import read_columns
from gexp_jax.data.reading.text import file_at, read_toml


def read_text(path, encoding=None):
    return decode(file_at(path, encoding)).content


@pytest.mark.parametrize(
    ("encoding", "content"),
    [
        ("cp1252", "durée;état\n1,5;défaillant\n"),
        ("cp1251", "время работы до отказа;состояние изделия\n1,5;отказ\n"),
    ],
)
def test_a_code_page_is_detected_and_announced(tmp_path, encoding, content):
    path = tmp_path / "a.csv"
    path.write_bytes(content.encode(encoding))
    with pytest.warns(UserWarning, match=encoding):
        assert read_text(path) == content
    assert read_text(path, encoding) == content


def test_bad_encodings_and_paths(tmp_path):
    path = tmp_path / "a.csv"
    path.write_bytes(b"time\n\xe9\n")
    with pytest.raises(gx.DataError, match="line 2"):
        read_text(path, "utf-8")
    with pytest.raises(gx.SpecificationError, match="no encoding 'klingon'"):
        read_text(path, "klingon")
    with pytest.raises(gx.DataError, match="cannot be read"):
        read_text(tmp_path)


def test_toml_as_windows_saves_it(tmp_path):
    path = tmp_path / "a.toml"
    path.write_bytes('n = [1, 2]\r\nname = "λ"\r\n'.encode("utf-16"))
    assert read_toml(path) == {"n": [1, 2], "name": "λ"}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("family = “ge”", "line 2.*straight quotes"),
        ("family = ge", "line 2.*in quotes"),
        ("lam = 1,5", "line 2.*decimal point"),
        ("a = [1,", "line 2"),
        ("a = " + "[" * 5000, "too deeply"),
    ],
    ids=range(5),
)
def test_a_toml_fault_names_its_line(tmp_path, line, message):
    path = tmp_path / "a.toml"
    path.write_text(f"n = 1\n{line}\n", encoding="utf-8")
    with pytest.raises(gx.SpecificationError, match=message):
        read_toml(path)


def test_a_file_of_covariates_without_rows_gives_empty_columns(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("age\n")
    assert read_columns(path)["age"].size == 0
