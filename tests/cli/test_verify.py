import re
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples" / "formulas"
FILE = (
    'family = "ge"\nparameters = ["alpha", "lambda"]\n\n[formulas]\nl_30 = "2n/alpha^3"\nl_20 = "n/alpha^2"\n'
)


@pytest.fixture
def write(tmp_path):
    def written(text, encoding="utf-8", name="f.toml"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return written


def test_a_right_file_exits_0(gexp):
    run = gexp("verify", EXAMPLES / "kundu-gupta-2008-printed.toml")
    assert run.code == 0 and run.out.endswith("17 of 17 formulas pass.\n")


def test_a_wrong_formula_exits_1_with_both_values_and_the_correction(gexp, write):
    run = gexp("verify", write(FILE))
    assert run.code == 1
    assert re.search(r"l_20 +l_20 +wrong +root cause, sign", run.out)
    value, expected = re.search(r"it gives (\S+), and the true value is (\S+)\.\n", run.out).groups()
    assert float(value) == -float(expected) > 0
    assert "Corrected: l_20 = -n/alpha^2" in run.out


def test_json_is_strict_and_follows_the_seed(gexp, write):
    first, second = (
        gexp("verify", write(FILE + 'l_21 = "1/0"'), "--json", "--seed", seed).json for seed in (0, 1)
    )
    assert (first["ok"], first["root_causes"], first["parameters"]) == (
        False,
        ["l_20", "l_21"],
        ["alpha", "lambda"],
    )
    right, wrong, infinite = first["formulas"]
    assert (right["verdict"], wrong["slip"], infinite["value"]) == ("right", "sign", None)
    assert wrong["expected"] == pytest.approx(-wrong["point"]["n"] / wrong["point"]["alpha"] ** 2)
    assert wrong["point"] != second["formulas"][1]["point"]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (FILE, "utf-8-sig"),
        (FILE.replace("\n", "\r\n"), "utf-16"),
        (
            FILE.replace("family", "Family").replace("[formulas]", "[FORMULAS]").replace('"ge"', '" GE "'),
            "utf-8",
        ),
        (
            FILE.replace('["alpha", "lambda"]', '"alpha, lambda"').replace(
                "2n/alpha^3", "2\xa0×\xa0n ∕ alpha³"
            ),
            "utf-8",
        ),
    ],
)
def test_files_as_people_save_them_give_the_same_report(gexp, write, text, encoding):
    assert gexp("verify", write(text, encoding, "f.txt")) == gexp("verify", write(FILE))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            FILE.replace("2n/alpha^3", "2n/(alpha^3"),
            "The formula l_30, character 4: the bracket '(' is never closed",
        ),
        (FILE + 'scheme = "type2"', "scheme is a setting: move it above"),
        (FILE.replace("[formulas]", ""), "a formula goes under [formulas]"),
        (FILE.replace('family = "ge"', ""), "names no family"),
        (FILE.replace('"2n/alpha^3"', "2n/alpha^3"), "line 5"),
        (FILE.replace('"ge"', "3"), "Formulas need a Family"),
        (
            'family = { cdf = "exp(-a*x)" }\nparameters = ["a"]\nformulas = { l_1 = "0" }',
            "CDF must rise from 0 to 1",
        ),
    ],
)
def test_bad_files_exit_2(gexp, write, text, message):
    run = gexp("verify", write(text))
    assert (run.code, run.out) == (2, "") and message in run.err


@pytest.mark.parametrize(
    "arguments", [[], ["missing.toml"], ["f.toml", "--family", "ew"], ["--template", "--json"]]
)
def test_bad_arguments_exit_2(gexp, arguments):
    run = gexp("verify", *arguments)
    assert run.code == 2 and run.err.startswith("error:")


def test_a_template_passes_as_it_is_and_with_a_line_filled_in(gexp, tmp_path):
    path = tmp_path / "mine.toml"
    assert gexp("verify", "--template", path).code == 0
    text = path.read_text().replace('# l_30 = ""', 'l_30 = "2n/alpha^3"')
    path.write_text(text)
    assert "2 of 2 formulas pass" in gexp("verify", path).out
    assert gexp("verify", "--template", path).code == 2 and path.read_text() == text


def test_a_template_follows_the_family_and_the_scheme(gexp):
    text = gexp("verify", "--template", "--family", "ew", "--fix", "lam=1", "--scheme", "progressive").out
    assert 'parameters = ["alpha", "beta"]' in text and "R_i" in text and '# l_12 = ""' in text


def test_a_users_family_is_found_beside_the_file(gexp, write, tmp_path, monkeypatch):
    write(
        "import gexp_jax as gx\nray = gx.Family.from_logsf(lambda x, c: -c * x**2, c=gx.positive)",
        name="my.py",
    )
    (tmp_path / "paper").mkdir()
    monkeypatch.chdir(tmp_path)
    assert gexp("verify", "--template", "paper/f.toml", "--family", "my.py:ray").code == 0
    assert gexp("verify", "paper/f.toml").code == 0
