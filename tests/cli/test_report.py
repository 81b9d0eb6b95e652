import base64
import os
import shlex
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

import gexp_jax as gx
from gexp_jax.report import page
from gexp_jax.report.tables.table_model import TextTable


class Read(HTMLParser):
    """A page's texts by tag, and its images."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.images, self.links = [], {}, [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        for value in (value for name, value in attributes if name in ("src", "href")):
            kind, _, content = value.partition(",")
            if kind == "data:image/svg+xml;base64":
                self.images.append(ElementTree.fromstring(base64.b64decode(content)))
            else:
                self.links.append(value)

    def handle_data(self, text):
        if text.strip():
            self.texts.setdefault(self.tags[-1], []).append(text)


def test_the_page_of_a_fit(gexp, tmp_path):
    arguments = [
        "fit",
        "ball-bearings",
        "--loss",
        "linex:2",
        "--json",
        "--report",
        str(tmp_path / "a b.html"),
    ]
    run = gexp(*arguments)
    found = Read(tmp_path / "a b.html")
    assert run.code == 0 and run.json["status"] == "ok" and os.listdir(tmp_path) == ["a b.html"]
    assert "5.28321119" in found.texts["td"] and "were not used" in found.texts["li"][0]
    assert shlex.split(found.texts["code"][0]) == ["gexp", *arguments]
    assert len(found.images) == 8 and not found.links


def test_the_page_of_a_comparison(gexp, tmp_path):
    run = gexp("compare", "ball-bearings", "--family", "ge", "--report", tmp_path / "page.html")
    found = Read(tmp_path / "page.html")
    assert run.code == 0 and found.texts["td"][:6] == ["1", "ge", "ok", "2", "-112.9762", "229.9524"]
    assert len(found.images) == 5 and "li" not in found.texts


def test_the_page_of_a_study_may_go_into_its_new_directory(gexp, tmp_path):
    (tmp_path / "s.toml").write_text(
        "n = 25\nreplicates = 64\nshow = ['bias']\n[truth]\nalpha = [1, 2]\nlam = 1\n"
    )
    run = gexp(
        "study", tmp_path / "s.toml", "--out", tmp_path / "run", "--report", tmp_path / "run/page.html"
    )
    found = Read(tmp_path / "run/page.html")
    assert run.code == 0 and len(found.images) == 2 and len(found.texts["td"]) >= 12
    assert all(cell in run.out for cell in found.texts["td"])


def test_users_text_stays_text_and_a_refused_figure_is_explained(tmp_path):
    text = '<script>alert("x")</script> & {{ 7 * 7 }} $a^$ é'
    curve = {text: gx.GE.fix(alpha=1.0, lam=1.0)}
    figures = [
        (text, lambda ax: gx.plots.hazard(curve, until=1.0, ax=ax)),
        (text, lambda ax: gx.plots.ttt(curve, ax=ax)),
    ]
    table = TextTable.of_rows(text, [text], [[text]], 1, [text])
    page.write(tmp_path / "page.html", page.Page(text, [text], [text], [table], figures), text)
    found = Read(tmp_path / "page.html")
    assert "script" not in found.tags and "needs observations" in found.texts["p"][-1]
    assert all(
        found.texts[tag] == [text]
        for tag in ("title", "h1", "caption", "th", "td", "li", "code", "figcaption")
    )


@pytest.mark.parametrize("command", ["fit", "compare", "study"])
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("data.csv", "ends in .html"),
        ("none/a.html", "no directory"),
        ("folder.html", "is a directory"),
        ("x" * 300 + ".html", "too long"),
    ],
    ids=["ending", "missing", "directory", "long"],
)
def test_an_unwritable_path_is_refused_before_any_result(command, name, message, gexp, tmp_path):
    (tmp_path / "folder.html").mkdir()
    (tmp_path / "s.toml").write_text("n = 25\n[truth]\nalpha = 1\nlam = 1\n")
    run = gexp(
        command, tmp_path / "s.toml" if command == "study" else "ball-bearings", "--report", tmp_path / name
    )
    assert (run.code, run.out) == (2, "") and message in run.err


def test_a_failed_write_keeps_the_old_page(tmp_path, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    (path := tmp_path / "page.html").write_text("old")
    monkeypatch.setattr(os, "replace", full)
    with pytest.raises(OSError, match="No space"):
        page.write(path, page.Page("new", [], [], [], []), "")
    assert path.read_text() == "old" and os.listdir(tmp_path) == ["page.html"]


@pytest.mark.slow
def test_bayesian_figures_and_a_page_for_a_fit_that_failed(gexp, tmp_path):
    gexp("fit", "ball-bearings", "--method", "quadrature,gibbs", "--report", tmp_path / "a.html")
    captions = Read(tmp_path / "a.html").texts["figcaption"]
    assert {"Posterior of lam, prior reciprocal.", "Trace of alpha, by gibbs."} <= set(captions)
    (tmp_path / "tied.txt").write_text("2\n2\n2\n2\n2\n")
    assert gexp("fit", tmp_path / "tied.txt", "--report", tmp_path / "b.html").code == 1
    assert "no_finite_maximum" in Read(tmp_path / "b.html").texts["li"][0]
