"""`gx.table` and `--format`."""

import csv
import html.parser
import io
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from zoo_laws import BASES, GENERATORS

import gexp_jax as gx
from gexp_jax.report.equations import displayed, equations_of

FORMATS = ["terminal", "markdown", "latex", "html", "csv"]
AWKWARD = '=a|b & 50% $x_1^2$ \\input{y} <i>*é* λ 中 #~[0] `"\x1b'
needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")


class Cells(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def typeset(body, folder, options="", preamble=""):
    page = f"\\documentclass[{options}]{{article}}\\usepackage{{booktabs,amsmath}}{preamble}"
    page += f"\\begin{{document}}\n{body}\\end{{document}}"
    (folder / "page.tex").write_text(page, encoding="ascii")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "page"]
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout
    assert re.findall("Overfull.*|Float too large.*", run.stdout) == []


@pytest.fixture(scope="module")
def results(bearings):
    fit = gx.mle(gx.GE.named(AWKWARD), bearings)
    return [
        fit,
        fit.summary(),
        fit.estimates(),
        fit.covariance,
        bearings,
        gx.compare([fit, gx.Exponential]),
        gx.goodness_of_fit(fit),
        gx.kaplan_meier(bearings),
        pd.DataFrame({AWKWARD: [AWKWARD, "a" * 200], "x": [1e-300, np.inf]}),
        {f"column {j}": np.linspace(-1e9, 1, 90) for j in range(14)},
    ]


@pytest.mark.parametrize("format", FORMATS)
def test_every_result_has_every_format(results, format):
    texts = [gx.table(result, format) for result in results]
    assert all("5.283" in text for text in texts[:3]) and "\x1b" not in "".join(texts)
    if format == "terminal":
        assert max(len(line) for text in texts for line in text.splitlines()) <= 80


def test_csv_is_the_frame_at_full_precision(results):
    for result in (results[0], results[5], results[7]):
        frame = result.to_frame().select_dtypes("number")
        read = pd.read_csv(io.StringIO(gx.table(result, "csv")))
        pd.testing.assert_frame_equal(read[frame.columns], frame, rtol=1e-14)


@given(st.text(st.characters(exclude_categories=["Cs"]), min_size=1, max_size=40))
def test_any_text_stays_text(text):
    columns = {"name": [text], "value": [1.5]}
    assert Cells(gx.table(columns, "html", caption=text)).tags <= {
        "table",
        "caption",
        "thead",
        "tbody",
        "tr",
        "th",
        "td",
    }
    rows = re.sub(r"\\.", "", gx.table(columns, "markdown")).splitlines()
    assert [row.count("|") for row in rows] == [3, 3, 3]
    _, (name, value) = csv.reader(io.StringIO(gx.table(columns, "csv")))
    assert value == "1.5" and not name.lstrip().startswith(("=", "+", "-", "@"))
    latex = re.sub(r"\\[^a-zA-Z]", "", gx.table(columns, "latex", caption=text))
    assert (
        latex.isascii()
        and latex.count("&") == 2
        and latex.count("{") == latex.count("}")
        and "%" not in latex
    )


@needs_latex
def test_the_latex_fits_an_article(results, tmp_path):
    typeset("\\clearpage\n".join(gx.table(result, "latex") for result in results), tmp_path)


@pytest.mark.slow
@needs_latex
def test_the_formulas_of_the_zoo_fit_the_page(tmp_path):
    families = [gx.Family.from_cdf(g.text, G=b.text) for g in GENERATORS.values() for b in BASES.values()]
    inner = gx.Family.from_cdf("1 - exp(-u (G/(1 - G))^θ)", G="1 - (1 + x^c_1)^(-kappa2)")
    families += [gx.Family.from_cdf(g.text, G=inner) for g in GENERATORS.values()]
    body = "\n\n".join(f"Text\n{displayed(equations_of(family, with_density=True))}" for family in families)
    typeset(body, tmp_path, "11pt,a4paper", "\\usepackage[margin=2.5cm]{geometry}")


@pytest.mark.slow
def test_ridges_edges_and_ties_are_marked():
    x = gx.datasets.load("ball-bearings")
    transmuted = gx.Family.from_cdf(
        "(1 + t) G - t G^2", G="exponential", t=gx.interval(0, 0.5, closed_lower=True)
    )
    with pytest.warns(gx.StatusWarning):
        text = gx.table(gx.compare([gx.Exponential, gx.Lomax, transmuted.named("T")], x), "markdown")
        limit = gx.table(gx.compare([gx.EWG], gx.datasets.load("indomethacin")), "markdown")
    assert (
        "ties with that of exponential" in text
        and "on the edge t = 0" in text
        and "No finite maximum" in text
    )
    assert re.search(r"lomax[ᵃᵇᶜᵈᵉ]+ +\| alpha +\| +- \| +- \| +- \|", text)
    assert "tends to the power-function geometric law with k = 1.232" in limit


def test_the_commands_take_a_format(gexp):
    fit = gexp("fit", "ball-bearings", "--format", "latex").out
    assert r"$\alpha$ & mle & $5.28321119$" in fit and "log-likelihood" in fit
    (row, _) = csv.DictReader(io.StringIO(gexp("fit", "ball-bearings", "--format", "csv").out))
    assert float(row["value"]) == pytest.approx(5.28321119)
    compared = gexp("compare", "ball-bearings", "--family", "ge", "--format", "html").out
    assert {"HQIC", "W*", "229.95"} <= set(Cells(compared).texts)
    keys = gexp("compare", "ball-bearings", "--family", "ge", "--json").json["families"][0]
    assert keys["hqic"] > 0 and keys["w_star"] > 0 and keys["a_star"] > 0
    for options in (["--format", "latx"], ["--format", "csv", "--json"]):
        assert gexp("compare", "ball-bearings", *options).code == 2


@pytest.mark.parametrize(
    ("result", "options", "message"),
    [
        (3, {}, "It was given int"),
        ({"a": [1, 2], "b": [1, 2, 3]}, {}, "same length"),
        ({"a": [1]}, {"show": "bias"}, "of a study"),
    ],
)
def test_bad_input(result, options, message):
    with pytest.raises(gx.SpecificationError, match=message):
        gx.table(result, **options)
