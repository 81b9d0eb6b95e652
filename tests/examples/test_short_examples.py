import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def ge(alpha, lam):
    return stats.exponweib(alpha, 1, scale=1 / lam)


def maximum(loglik, start):
    return optimize.minimize(lambda p: -loglik(*p), start, method="Nelder-Mead", options={"xatol": 1e-6}).x


@pytest.mark.slow
def test_own_family(capsys):
    found = run("own_family")
    x = found["result"].sample(0, 0).times
    assert stats.kstest(x, stats.burr12(2, 1.5).cdf).pvalue > 0.01
    for row in found["result"].rows:
        assert row["failed"] == 0 and abs(row["bias"]) < 0.1 and 0.2 < row["rmse"] < 0.33
        assert f"${row['bias']:.4f}$ (${row['rmse']:.4f}$)" in found["table"]
    assert r"\begin{tabular}" in capsys.readouterr().out


def test_regression():
    found = run("regression")
    time, failed, stress = found["data"].values()

    def loglik(alpha, intercept, slope):
        law = ge(alpha, np.exp(intercept + slope * stress))
        return np.where(failed, law.logpdf(time), law.logsf(time)).sum()

    best = maximum(loglik, [2, -1, 1.5])
    assert list(found["fit"].params.values()) == pytest.approx(best, rel=1e-4) and not failed.all()
    assert found["acceleration"].lower < np.exp(1.5) < found["acceleration"].upper


def test_stress_strength():
    found = run("stress_strength")
    strength, stress = map(np.asarray, found["data"].values())
    a, b, _ = maximum(
        lambda a, b, lam: ge(a, lam).logpdf(strength).sum() + ge(b, lam).logpdf(stress).sum(), [4, 1, 1]
    )
    assert found["classical"].value == pytest.approx(a / (a + b), rel=1e-5)
    assert found["bayes"].value == pytest.approx(a / (a + b), abs=found["classical"].stderr / 4)


@pytest.mark.slow
def test_prior_sensitivity():
    """Lindley's estimate is linear in the gradient of the log prior, (shape - 1) / alpha - rate."""
    slopes, alpha, variance = run("prior_sensitivity")["slopes"], 5.28321119, 2.049221**2
    assert slopes == pytest.approx({"shape": variance / alpha, "rate": -variance}, rel=1e-5)


@pytest.mark.slow
def test_numpyro_model():
    found = run("numpyro_model")
    time, failed, batch = found["time"], found["failed"], found["batch"]

    def loglik(alpha, *rates):
        law = ge(alpha, np.array(rates)[batch])
        return np.where(failed, law.logpdf(time), law.logsf(time)).sum()

    draws = np.column_stack([found["draws"]["alpha"], found["draws"]["lam"]])
    assert np.all(abs(draws.mean(0) - maximum(loglik, [2, *found["true_rates"]])) < 0.6 * draws.std(0))
    assert np.all(draws.std(0) < 0.2 * draws.mean(0))


@pytest.mark.slow
def test_blackjax_kernel():
    found = run("blackjax_kernel")
    for name, draws in found["draws"].items():
        assert abs(draws.mean() - found["exact"].estimate(name).value) < 0.04 * draws.std()


@pytest.mark.slow
def test_optax_loop():
    found = run("optax_loop")
    assert found["found"] == pytest.approx(found["fit"].params, rel=1e-6)


@pytest.mark.slow
def test_discrete_law():
    found = run("discrete_law")

    def loglik(scale, beta):
        law = stats.weibull_min(beta, scale=scale)
        return np.log(law.sf(found["counts"]) - law.sf(found["counts"] + 1)).sum()

    scale, beta = maximum(loglik, [4, 1.5])
    assert found["fit"].params == pytest.approx({"q": np.exp(-(scale**-beta)), "beta": beta}, rel=1e-5)


@pytest.mark.slow
def test_bivariate_law():
    found = run("bivariate_law")
    x, y = found["pairs"].values()

    def loglik(lam1, lam2, theta):
        first, second = stats.expon(scale=1 / lam1), stats.expon(scale=1 / lam2)
        copula = 1 + theta * (1 - 2 * first.cdf(x)) * (1 - 2 * second.cdf(y))
        return np.log(first.pdf(x) * second.pdf(y) * copula).sum()

    assert list(found["fit"].params.values()) == pytest.approx(maximum(loglik, [1, 2, 0.5]), rel=1e-5)
