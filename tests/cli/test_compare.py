import numpy as np
import pytest


def test_json(gexp):
    run = gexp(
        "compare", "indomethacin", "--family", "ew,ewg,weibull,exponential", "--fix", "lam=1", "--json"
    )
    assert (run.code, run.json["n"], run.json["best"]) == (0, 66, "ewg")
    rows = {row["family"]: row for row in run.json["families"]}
    assert [rows[name]["aic"] for name in ("ewg", "ew", "weibull")] == pytest.approx(
        [64.939302, 69.976267, 79.71242]
    )
    assert rows["ewg"]["params"] == pytest.approx({"p": 0.76722465, "beta": 1.02105939, "alpha": 1.3125364})
    assert (rows["exponential"]["k"], rows["exponential"]["fixed"]) == (0, {"lam": 1})
    assert "66 units: 66 failures" in run.err


@pytest.mark.filterwarnings("default::gexp_jax.errors.StatusWarning")
def test_a_family_without_a_maximum_is_plain(gexp, tmp_path):
    np.savetxt(path := tmp_path / "small.txt", ((np.arange(40) + 0.5) / 42) ** (1 / 0.7))
    run = gexp("compare", path, "--family", "ew,weibull", "--fix", "lam=1")
    assert run.code == 0
    assert ["-", "ew", "no_finite_maximum"] in [line.split()[:3] for line in run.out.splitlines()]
    assert "warning: ew is not ranked" in run.err
    alone = gexp("compare", path, "--family", "ew", "--fix", "lam=1", "--json")
    assert (alone.code, alone.json["best"], alone.json["families"][0]["rank"]) == (1, None, None)


def test_column_flags(gexp, tmp_path):
    (path := tmp_path / "a.csv").write_text("km;cens\n1,5;0\n2,5;1\n4;0\n")
    refused = gexp("compare", path, "--family", "exponential")
    assert (refused.code, refused.out) == (2, "")
    assert "--censored cens" in refused.err
    run = gexp("compare", path, "--family", "exponential", "--censored", "cens", "--json")
    assert run.json["families"][0]["params"]["lam"] == pytest.approx(2 / 8)
    assert "3 units: 2 failures, 1 right-censored" in run.err


@pytest.mark.parametrize("options", [("--family", "wiebull"), ("--criterion", "dic"), ("--fix", "mu=1")])
def test_bad_options(gexp, options):
    run = gexp("compare", "ball-bearings", *options)
    assert run.code == 2
    assert "Valid names" in run.err
