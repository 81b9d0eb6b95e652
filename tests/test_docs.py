"""The manual's code runs, its links lead somewhere, and its reference is complete."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import gexp_jax as gx

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.fixture
def in_a_copy(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    for page in PAGES:
        for block in blocks(page, "csv"):
            (tmp_path / "pumps.csv").write_text(block)
        for block in blocks(page, "toml"):
            if named := re.match(r"# (\w+\.toml)\n", block):
                (tmp_path / named[1]).write_text(block)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_the_code_runs_without_a_warning_and_prints_what_is_shown(page, in_a_copy, capsys):
    namespace = {"__name__": "manual"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    plt.close("all")
    assert namespace["gx"] is gx
    if page.name == "README.md":
        assert capsys.readouterr().out == blocks(page, "text")[1]


def test_the_readmes_first_command_prints_what_is_shown(gexp):
    command = blocks(PAGES[0], "sh")[0].splitlines()[0].split("/gexp ")[1]
    assert gexp(*shlex.split(command)).out == blocks(PAGES[0], "text")[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tutorial-data.md", "tutorial-paper.md", "assessment.md"])
def test_the_commands_print_what_is_shown(name, in_a_copy):
    for block in blocks(ROOT / "docs" / name, "console"):
        command, _, shown = block.partition("\n")
        run = [sys.executable, "-u", "-m", "gexp_jax", *shlex.split(command)[2:]]
        printed = subprocess.run(run, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True).stdout
        printed = re.sub(r"(?m)^study: .* (left|so far)\n", "", printed)  # a slow machine logs its progress

        def words(text):
            return re.sub(r"\de-1[4-9]\b", "rounding", text).split()  # it depends on the processor

        assert words(printed) == words(shown)


def test_ci_runs_the_readmes_test_command():
    assert blocks(PAGES[0], "sh")[0].splitlines()[1] in (ROOT / ".ci" / "run").read_text().splitlines()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_every_public_name_loads_and_is_in_the_reference():
    reference = set(
        re.findall(r"\w+", " ".join(re.findall("`(.+?)`", (ROOT / "docs" / "api.md").read_text("utf-8"))))
    )
    names = set(gx.__all__)
    for name in gx.__all__:
        names |= set(getattr(getattr(gx, name), "__all__", ()))
    assert names - reference == set()
    assert callable(gx.study) and callable(gx.verify)
