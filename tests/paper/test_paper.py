"""`gexp paper`, from the file to the typeset pages."""

import re
import shutil
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gexp_jax as gx

NAME = "50% of $x_1$ & \\\\input{y} #é"
SMALL = f"""title = "{NAME}"
family = {{ family = "exponential", name = "{NAME}" }}
rivals = ["ge"]
values = {{ lam = [1, 2] }}
[[data]]
file = "times.csv"
name = "{NAME}"
"""
FOUR_PARAMETERS = """family = { cdf = "1 - (1 - G^a)^b", G = "weibull", name = "Kumaraswamy-Weibull" }
rivals = ["weibull", "ge", "ew", "lognormal", "lomax", "cdf=(1 + t) G - t G^2; G=weibull; t=[-1,1]"]
values = { a = [0.5, 2], b = [0.5, 3], beta = 1.5, lam = 1 }
prior = "gamma(shape=1,rate=1)"
appendix = "progressive"
data = ["achcar-50", { file = "ball-bearings", life_tests = "progressive([4,0,0,0,0,0,0,0,0,0,0,0,0,0,4])" }]
[study]
truth = { a = 2, b = 2, beta = 1.5, lam = 1 }
scheme = { kind = "progressive", removed = [20,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0] }
replicates = 40
methods = ["mle", "spacings"]
search = "nearest"
"""
X = gx.datasets.load("ball-bearings").times


@pytest.fixture
def paper(gexp, tmp_path):
    np.savetxt(tmp_path / "times.csv", X)

    def run(text):
        (tmp_path / "paper.toml").write_text(text, encoding="utf-8")
        return gexp("paper", tmp_path / "paper.toml", "--out", tmp_path / "out")

    return run


def parts(run):
    assert run.code == 0, run.err
    return re.findall(r"Part \d+ of \d+: (\S+)", run.err)


def typeset(folder):
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex")
    run = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "main"],
        cwd=folder,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout
    assert re.findall("Overfull.*|Float too large.*|.*multiply defined", run.stdout) == []


def test_a_small_paper_and_its_reruns(paper, tmp_path):
    out, slug = tmp_path / "out", "50-of-x-1-input-y-e"
    assert parts(paper(SMALL)) == [
        "distribution",
        "shapes",
        "properties",
        "rivals",
        f"{slug}-summary",
        f"{slug}-fits",
    ]
    summary = pd.read_csv(out / "tables" / f"{slug}-summary.csv").iloc[0]
    expected = [np.quantile(X, 0.25), X.std(ddof=1), stats.skew(X), stats.kurtosis(X, fisher=False)]
    assert summary[["lower_quartile", "sd", "skewness", "kurtosis"]].tolist() == pytest.approx(expected)
    assert pd.read_csv(out / "tables" / f"{slug}-estimates.csv")["value"].iloc[-1] == pytest.approx(
        1 / X.mean()
    )
    assert pd.read_csv(out / "tables" / "properties.csv")["variance"].tolist() == pytest.approx([1, 0.25])

    mine = (out / "main.tex").read_text() + "% mine"
    (out / "main.tex").write_text(mine)
    captioned = SMALL + '[captions]\nproperties = "New & better."\n'
    rerun = paper(captioned)
    assert parts(rerun) == [] and "Files: 1 written" in rerun.out and "warning" not in rerun.err
    assert r"\caption{New \& better.}" in (out / "tables" / "properties.tex").read_text()

    np.savetxt(tmp_path / "times.csv", 2 * X)
    rerun = paper(captioned.replace('title = "', 'title = "A '))
    assert parts(rerun) == [f"{slug}-summary", f"{slug}-fits"] and "main.tex has your edits" in rerun.err
    assert (out / "main.tex").read_text() == mine and r"\title{A 50\%" in (out / "main.new.tex").read_text()
    typeset(out)


def test_each_data_set_gets_its_warning_and_a_rerun_repeats_them(paper, tmp_path):
    (tmp_path / "old.csv").write_bytes("durée\n".encode("cp1252") + b"1.5\n2.5\n4\n7\n")
    sets = '[{ file = "old.csv", name = "a" }, { file = "old.csv", name = "中" }]'
    text = f'family = {{ family = "exponential", name = "中" }}\ndata = {sets}'
    for run in (paper(text), paper(text)):
        assert re.findall(r"warning: (\S+):", run.err) == ["a-summary", "data-summary"]


GE = 'family = "ge"\n'
BEARINGS = GE + 'data = "ball-bearings"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rivals = []", "family: It is missing"),
        (GE + "rival = []", "There is no key 'rival'. Did you mean 'rivals'?"),
        (GE + "digits = 40", "digits = 40: the limit is 10"),
        (GE + "title = 2024-01-01", "title: 2024-01-01 is a date"),
        (GE + 'rivals = ["weibull", "gama"]', "rivals: entry 2: There is no family 'gama'"),
        (GE + 'rivals = ["ge"]', "rivals: GE is given twice"),
        (GE + "rivals = [" + '"ge",' * 51 + "]", "rivals: The list has 51 entries, and the limit is 50"),
        (GE + "fix = { mu = 1 }", "fix: "),
        (GE + "values = { alpha = 1 }", "values: entry 1: "),
        (GE + "values = { alpha = -1, lam = 1 }", "values: entry 1: alpha = -1"),
        (GE + f"values = {{ alpha = {[*range(1, 99)]}, lam = [1, 2, 3] }}", "over 200 sets"),
        (GE + 'prior = "gama"', "prior: There is no prior 'gama'"),
        (GE + "bayes = {}", "bayes: It needs a prior"),
        (GE + 'prior = "weak"\nbayes = { method = "nuts", draws = -1 }', "bayes: draws = -1"),
        (GE + 'targets = ["skew"]', "targets: There is no target 'skew'"),
        (GE + 'methods = ["lindley"]', "methods: lindley is not one of"),
        (GE + 'methods = { name = "moments", kind = "k" }', "methods: moments k: There is no kind"),
        (GE + 'appendix = "typo"', "appendix: "),
        (GE + "[study]\nn = 10\nrivals = []", "study: rivals belongs at the top level"),
        (GE + "[study]\nn = 10", "study: truth: The true values are missing"),
        (GE + 'data = "nowhere.csv"', "data 1: file: There is no file"),
        (GE + 'data = { file = "times.csv", tme = 1 }', "data 1: There is no key 'tme'"),
        (GE + 'data = { file = "times.csv", time = 1.5 }', "data 1: time: 1.5 is no text"),
        (
            GE + 'data = { file = "times.csv", life_tests = "type2(30)" }',
            "data 1: life_tests: entry 1: type2(r=30)",
        ),
        (GE + 'data = "motorettes"\nmethods = "moments"', "data 1: methods: moments: moments takes complete"),
        (BEARINGS + 'rivals = "kumaraswamy"', "data 1: Kumaraswamy: "),
        (BEARINGS + 'captions = { ball-bearings-sumary = "x" }', "Did you mean 'ball-bearings-summary'"),
    ],
)
def test_a_mistake_names_its_key_before_any_work(paper, tmp_path, text, message):
    run = paper(text)
    assert run.code == 2 and "paper.toml: " in run.err and message in run.err
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_template_survives_ctrl_c_and_compiles(gexp, tmp_path):
    file = tmp_path / "paper.toml"
    assert gexp("paper", "--template", file).code == 0 and gexp("paper", "--template", file).code == 2
    with subprocess.Popen(
        [sys.executable, "-m", "gexp_jax", "paper", file], stderr=subprocess.PIPE, text=True
    ) as first:
        next(line for line in first.stderr if line.strip().endswith(": study"))
        first.send_signal(signal.SIGINT)
        assert "The same command resumes" in first.stderr.read() and first.wait() == 130
    run = gexp("paper", file)
    assert parts(run)[0] == "study" and "warning" not in run.err
    tables = tmp_path / "paper" / "tables"
    assert {path.stem for path in tables.glob("*.tex")} == {path.stem for path in tables.glob("*.csv")}
    assert set(pd.read_csv(tables / "ball-bearings-bayes.csv")["status"]) == {"ok"}
    typeset(tmp_path / "paper")


@pytest.mark.slow
def test_four_parameters_a_progressive_plan_six_rivals_and_two_data_sets(paper, tmp_path):
    assert len(parts(paper(FOUR_PARAMETERS))) == 13
    comparison = (tmp_path / "out" / "tables" / "ball-bearings-comparison.tex").read_text()
    assert r"Lomax$^{\mathrm{" in comparison and "No finite maximum" in comparison
    typeset(tmp_path / "out")


@pytest.mark.slow
def test_what_does_not_exist_is_marked_and_censored_data_are_taken(paper, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import gexp_jax as gx\n"
        "law = gx.Family.from_sf(lambda x, a, s: (1 + x/s)**-a, a=gx.positive, s=gx.positive)"
    )
    (tmp_path / "cells.csv").write_text("lower,upper,count\n0,1,20\n1,3,12\n3,9,6\n9,,4\n")
    text = 'family = "mine.py:law"\nvalues = { a = [0.5, 2.5], s = 1 }\nprior = "weak"\n'
    text += 'targets = "mean"\ndata = ["motorettes", "cells.csv"]'
    parts(paper(text))
    tables = {path.stem: path.read_text() for path in (tmp_path / "out" / "tables").glob("*.tex")}
    assert (
        r"$\infty$\rlap" in tables["properties"]
        and "Undefined, as the mean is infinite" in tables["more-properties"]
    )
    assert (
        "complete data only" in tables["motorettes-comparison"]
        and "Kaplan-Meier" in tables["motorettes-summary"]
    )
    assert pd.read_csv(tmp_path / "out" / "tables" / "cells-bayes.csv")["value"].isna().tolist() == [
        False,
        False,
        True,
    ]
    assert re.search(r"mean & --\\rlap", tables["cells-bayes"])
    typeset(tmp_path / "out")
