import tomllib
from pathlib import Path

import pytest

PAPER = Path(__file__).parents[2] / "examples" / "formulas" / "kundu-gupta-2008-known-alpha-printed.toml"


def test_what_derive_prints_is_a_file_that_verify_passes(gexp, tmp_path):
    (tmp_path / "ge.toml").write_text(gexp("derive", "--family", "ge").out)
    run = gexp("verify", tmp_path / "ge.toml")
    assert run.code == 0 and "10 of 10 formulas pass" in run.out


def test_fixed_parameters_and_the_scheme_are_kept(gexp):
    file = tomllib.loads(gexp("derive", "--family", "weibull", "--fix", "beta=2", "--scheme", "type2").out)
    assert (file["fix"], file["scheme"], file["formulas"]["l_3"]) == ({"beta": 2}, "type2", "4*r/lam^3")


def test_a_file_gives_its_own_symbols(gexp):
    file = tomllib.loads(gexp("derive", PAPER).out)
    assert (file["parameters"], file["known"]) == (["lambda"], ["alpha"])
    assert file["formulas"]["l_3"] == "2*n/lambda^3 + (alpha - 1)*sum(E_i*x_i^3*(E_i + 1)/u_i^3)"


def test_latex(gexp):
    assert r"\ell_{30} &= \frac{2 n}{\alpha^{3}}" in gexp("derive", "--latex").out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--family", "gamma", "--scheme", "type2"], "no symbolic form"),
        (["--family", "gee"], "Did you mean 'ge'"),
        (["--scheme", "type3"], "Valid names: complete"),
        (["--fix", "alpha=1,lam=1"], "0 parameters are estimated"),
        ([PAPER, "--family", "ew"], "leave out --family"),
    ],
)
def test_bad_input_exits_2(gexp, arguments, message):
    run = gexp("derive", *arguments)
    assert (run.code, run.out) == (2, "") and message in run.err
