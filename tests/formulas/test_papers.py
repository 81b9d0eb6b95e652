"""The formula files of the five papers."""

import mpmath
import pytest

import gexp_jax as gx


@pytest.mark.parametrize(
    "name",
    [
        "kundu-gupta-2008-printed",
        "kundu-gupta-2008-known-alpha-corrected",
        "achcar-2015-corrected",
        "nassar-eissa-2004-corrected",
        "pazira-nasiri-2010-printed",
        "chung-kang-2014-corrected",
    ],
)
def test_right_files_pass_at_nearly_every_point(examples, name):
    result = gx.assert_formulas(examples / f"{name}.toml")
    assert all(check.points >= 40 and check.error < 1e-9 for check in result.checks if check.equals)


def test_kundu_gupta_known_alpha_has_three_faults(examples):
    result = gx.verify(examples / "kundu-gupta-2008-known-alpha-printed.toml")
    assert result.root_causes == ("first", "third", "lambda_B")
    assert (result["third"].slip, result["third"].term) == ("missing_factor", "E")
    assert "`1/4` should be `1/2`" in result["lambda_B"].explanation


def test_nassar_eissa_root_causes_are_told_from_what_inherits_them(examples):
    result = gx.verify(examples / "nassar-eissa-2004-printed.toml")
    assert {result[name].verdict for name in ("H", "I", "l12", "l03", "W_3", "W_5")} == {"right"}
    assert set(result.root_causes) == {"N", "G", "l21", "l30", "W_1", "b_2", "R_L", "W_8", "W_9"}
    assert [check.name for check in result.checks if check.only_under_censoring] == ["G", "l21", "l30"]
    assert result["N"].corrected == "G*H - I^2"
    assert "`t_r^alpha` should be `t_r`" in result["G"].explanation
    assert "`gamma` should be `2*gamma`" in result["l21"].explanation
    assert (result["tau_11"].verdict, set(result["tau_11"].inherits)) == ("inherited", {"G", "N"})
    assert result["W_4"].inherits == ("b_2",)


def test_achcar_fails_only_in_a_and_both_values_are_as_reported(examples):
    result = gx.verify(examples / "achcar-2015-printed.toml")
    assert [check.name for check in result.checks if not check.passed] == ["A"]
    a, psi = result["A"].point["alpha"], mpmath.psi

    def moment(b):
        return psi(1, 1) - psi(1, b + 1) + (psi(0, b + 1) - psi(0, 1)) ** 2

    ratio, square = a * (a - 1) / (a - 2), (psi(0, a - 1) - psi(0, 1)) ** 2
    right = 1 + ratio * moment(a - 2) - a * moment(a - 1)
    assert result["A"].expected == pytest.approx(float(right), rel=1e-10)
    assert result["A"].value == pytest.approx(float(right - (ratio - 1) * square), rel=1e-10)


def test_chung_kang_score_fails_by_the_sign_of_its_last_term(examples):
    result = gx.verify(examples / "chung-kang-2014-printed.toml")
    assert result.root_causes == ("loglik", "score_beta")
    assert (result["score_beta"].slip, result["score_beta"].term) == ("sign", "2*sum(p*u^beta*log(u)/D)")
    assert "the last term" in result["score_beta"].explanation


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 6))
def test_verdicts_do_not_depend_on_the_seed(examples, seed):
    for path in sorted(examples.glob("*.toml")):
        assert gx.verify(path, seed=seed).verdicts == gx.verify(path).verdicts, path.name


@pytest.mark.slow
def test_the_true_lindley_estimate_is_that_of_gx_lindley():
    formulas = {"estimate": {"formula": "1", "equals": "lindley(survival(t), entropy(c))"}}
    check = gx.verify(gx.GE, formulas, prior="reciprocal", constants={"t": 0.8, "c": 1.5})["estimate"]
    posterior = gx.lindley(gx.GE, check.sample["x_i"], prior="reciprocal", check=False)
    assert check.point["alpha"] == pytest.approx(posterior.fit.params["alpha"], rel=1e-7)
    estimate = posterior.estimate(gx.survival(0.8), loss=gx.losses.entropy(1.5))
    assert check.expected == pytest.approx(estimate.unchecked, rel=1e-7)


def test_a_bundled_file_is_found_by_its_name():
    assert gx.verify("pazira-nasiri-2010-printed").ok
