"""No file that the user has edited is ever replaced or removed."""

import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gexp_jax as gx
from gexp_jax.paper import output_folder
from gexp_jax.paper.contents import Content, FigureBlock, TableBlock
from gexp_jax.paper.output_folder import OutputFolder
from gexp_jax.report.tables.table_model import TextTable
from gexp_jax.report.tables.typeset import Typeset

NAMES = ["main.tex", "tables/a.tex", "tables/b.csv"]
RUNS = st.dictionaries(st.sampled_from(NAMES), st.sampled_from([b"1", b"2", b"3"]))
EDITS = st.sampled_from([*NAMES, "main.new.tex", "tables/a.new.tex"])


@settings(max_examples=60)
@given(st.lists(RUNS | EDITS, max_size=8))
def test_edits_survive_any_runs_and_all_else_is_up_to_date(steps):
    with tempfile.TemporaryDirectory() as name:
        root, edited = Path(name), {}
        (root / "tables").mkdir()
        for number, step in enumerate(steps):
            if isinstance(step, str):
                edited[step] = f"edit {number}".encode()
                (root / step).write_bytes(edited[step])
                continue
            changes = OutputFolder(name).update(step)
            beside = {new: step[old] for old, new in changes.held_back.items() if new}
            for file, content in (step | beside | edited).items():
                assert (root / file).read_bytes() == content


def test_an_edit_is_reported_only_when_the_paper_has_moved_on(tmp_path):
    folder = OutputFolder(tmp_path)
    folder.update({"main.tex": b"1", "tables/a.tex": b"a"})
    (tmp_path / "main.tex").write_text("mine")
    assert folder.update({"main.tex": b"1", "tables/a.tex": b"a"}) == ([], {}, [], [])
    changes = folder.update({"main.tex": b"2"})
    assert changes.held_back == {"main.tex": "main.new.tex"} and changes.left_over == ["tables/a.tex"]
    (tmp_path / "main.tex").unlink()
    assert sorted(folder.update({"main.tex": b"2"}).removed) == ["main.new.tex", "tables/a.tex"]


def test_files_of_an_interrupted_run_do_not_count_as_edited(tmp_path, monkeypatch):
    OutputFolder(tmp_path).update({"main.tex": b"1", "tables/a.tex": b"1"})
    write = output_folder._write

    def interrupted(path, content):
        if path.name == "a.tex":
            raise KeyboardInterrupt
        write(path, content)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(output_folder, "_write", interrupted)
        OutputFolder(tmp_path).update({"main.tex": b"2", "tables/a.tex": b"2"})
    assert OutputFolder(tmp_path).update({"main.tex": b"3", "tables/a.tex": b"3"}).held_back == {}


def test_a_part_is_kept_whole_or_not_at_all(tmp_path):
    folder, table = OutputFolder(tmp_path), TextTable.of_rows(Typeset("a", "$a$"), ["b"], [["1"]])
    folder.keep_part("key", Content([TableBlock.of("t", table), FigureBlock("f", "c", b"\x00\xff")]))
    kept, figure = folder.finished_part("key").blocks
    assert kept.table.title.latex == "$a$" and kept.table.rows == [["1"]] and figure.pdf == b"\x00\xff"
    path = tmp_path / ".gexp" / "parts" / "key.json"
    path.write_bytes(path.read_bytes().replace(b'"1"', b'"2"'))
    assert folder.finished_part("key") is None


def test_two_runs_cannot_share_a_directory(tmp_path):
    with (
        OutputFolder(tmp_path).locked(),
        pytest.raises(gx.SpecificationError, match="in use"),
        OutputFolder(tmp_path).locked(),
    ):
        pass
