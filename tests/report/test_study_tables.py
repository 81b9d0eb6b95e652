import csv
import io
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import gexp_jax as gx
from gexp_jax.report import escaping
from gexp_jax.report.study_tables import study_table

AWKWARD = '=a|b & 50% $x_1^2$ \\input{y} <i>*é* λ 中 #~[0] `"\x1b\n'


@pytest.fixture(scope="module")
def result():
    return gx.StudyResult.load(Path(__file__).parents[1] / "studies" / "storage" / "stored_run")


@pytest.fixture(scope="module")
def troubled(result):
    """The first cell has failures, extreme replicates, and an estimate that does not exist."""
    rows = [{**row, "method": AWKWARD} if row["method"] == "mle" else row for row in result.rows]
    statuses = {"ok": 19, "no_finite_maximum": 3, "undefined": 2}
    rows[0] |= {"statuses": statuses, "used": 19, "failed": 5, "flags": ["outlier_dominated"]}
    rows[0] |= {"mean": -2.5e12, "rmse": float("inf")}
    rows[1] = {**rows[1], "flags": ["does_not_exist"], "nonexistent": 3, "mean": float("nan")}
    return replace(result, rows=tuple(rows))


def entry(row, first="mean", second="rmse", digits=4):
    return f"{row[first]:.{digits}f} ({row[second]:.{digits}f})"


def test_a_line_for_each_cell_and_a_column_for_each_estimator(result):
    lines = [" ".join(line.replace("†", "").split()) for line in study_table(result).splitlines()]
    assert lines[0] == "lam: mean (RMSE). exponential; scheme complete; 24 replicates."
    assert f"10 2 {entry(result.rows[2])} {entry(result.rows[3])}" in lines
    assert {"n lam mle lindley", "Prior: flat.", "No replicate failed."} <= set(lines)


def test_other_measures_and_digits(result):
    text = study_table(result, "markdown", show=["coverage", "length"], digits=2)
    assert entry(result.rows[0], "coverage", "length", 2) in text and "- (-)" in text


@pytest.mark.parametrize("format", ["terminal", "markdown", "latex"])
def test_failures_and_flags_are_in_every_table(troubled, format):
    text = " ".join(study_table(troubled, format).replace("\\_", "_").split())
    assert "3M 2U" in text and "M no_finite_maximum, U undefined" in text
    assert f"{troubled.rows[0]['median']:.4f}" in text and "a few extreme replicates" in text
    assert "up to 3 of the 8 replicates" in text and "\x1b" not in text


def test_markdown_rows_keep_their_columns(troubled):
    rows = [
        line.replace("\\\\", "").replace("\\|", "") for line in study_table(troubled, "markdown").splitlines()
    ]
    assert {line.count("|") for line in rows if line.startswith("|")} == {6}


def test_csv_is_the_frame_at_full_precision(result, troubled):
    read = pd.read_csv(io.StringIO(study_table(result, "csv")))
    frame = result.to_frame()
    pd.testing.assert_frame_equal(
        read[frame.select_dtypes("number").columns], frame.select_dtypes("number"), rtol=1e-14, atol=1e-15
    )
    first = next(csv.DictReader(io.StringIO(study_table(troubled, "csv"))))
    assert first["method"].startswith("'=") and float(first["mean"]) == -2.5e12
    assert (first["failed"], first["statuses.undefined"], first["flags"]) == ("5", "2", "outlier_dominated")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_and_long_tables_are_split(result, troubled, tmp_path):
    cells = [{**result.manifest["cells"][0], "n": n} for n in range(2, 82)]
    rows = [{**result.rows[1], "cell": i, "loss": f"linex:{c}"} for i in range(80) for c in range(1, 10)]
    large = replace(result, rows=tuple(rows), manifest={**result.manifest, "cells": cells})
    for name, study in {"troubled": troubled, "large": large}.items():
        table = study_table(study, "latex")
        page = (
            f"\\documentclass{{article}}\\usepackage{{booktabs}}\\begin{{document}}\n{table}\\end{{document}}"
        )
        (tmp_path / f"{name}.tex").write_text(page, encoding="ascii")
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", name]
        run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert run.returncode == 0, run.stdout
    assert table.count("\\toprule") == 6 and "Overfull" not in run.stdout and "too large" not in run.stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [({"format": "latx"}, "'latex'"), ({"show": "biass"}, "'bias'"), ({"digits": -1}, "digits = -1")],
)
def test_bad_options(result, options, message):
    with pytest.raises(gx.SpecificationError, match=message):
        study_table(result, **options)


@pytest.mark.parametrize(
    ("escape", "text", "expected"),
    [
        (escaping.latex, "a_b & 5% \\x", r"a\_b \& 5\% \textbackslash{}x"),
        (escaping.latex, "α é 中", r"$\alpha$ \'{e} {[}U+4E2D{]}"),
        (escaping.markdown, "a_b _c_ <b>|[x]", r"a_b \_c\_ \<b\>\|\[x\]"),
        (escaping.html, '<a "b">', "&lt;a &quot;b&quot;&gt;"),
        (escaping.spreadsheet, "\t@SUM(1)", "' @SUM(1)"),
        (escaping.spreadsheet, "linex:-2", "linex:-2"),
        (escaping.plain, "a\x1b[2J\nb", "a [2J b"),
    ],
)
def test_escaping(escape, text, expected):
    assert escape(text) == expected
