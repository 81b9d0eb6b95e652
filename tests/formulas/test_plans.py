"""Formulas under tests that stop at a fixed time."""

import pytest

import gexp_jax as gx

HYBRID = {"loglik": "r log(lam) - lam (sum(x_i) + (n - r) T)", "score_lam": "r/lam - sum(x_i) - (n - r) T"}


def verdicts(formulas, scheme):
    return gx.verify("exponential", formulas, scheme=scheme)


@pytest.mark.parametrize("scheme", ["type1", "hybrid1", gx.schemes.hybrid2(5, 1.0)], ids=str)
def test_the_stopping_time_is_not_the_last_failure(scheme):
    assert verdicts(HYBRID, scheme).ok
    assert not verdicts({"score_lam": "r/lam - sum(x_i) - (n - r) x_r"}, scheme).ok


def test_the_expected_information_under_type_i():
    assert verdicts({"fisher_11": "n (1 - exp(-lam T))/lam^2"}, "type1").ok


@pytest.mark.parametrize(
    "scheme", ["plan", "plan(stop=max(X3, min(X6, 0.4)), removed=[2, 0, 1, 0, 3, 2], group=2)"]
)
def test_a_plans_withdrawals_and_groups(scheme):
    assert verdicts({"score_lam": "r/lam - group (sum((1 + R_i) x_i) + R_T T)"}, scheme).ok
    assert not verdicts({"score_lam": "r/lam - group sum((1 + R_i) x_i)"}, scheme).ok


@pytest.mark.parametrize("scheme", ["type1", "plan(stop=min(X6, 0.4), removed=[2, 0, 1, 0, 3, 2], group=2)"])
def test_what_is_derived_under_a_plan_verifies(scheme, tmp_path, gexp):
    file = tmp_path / "derived.toml"
    file.write_text(gexp("derive", "--family", "weibull", "--scheme", scheme).out)
    assert "ln(T*lam)" in file.read_text() and gx.verify(file).ok
