"""Kundu and Gupta (2008), Generalized exponential distribution: Bayesian estimations."""

import math
from typing import Any

from verdicts import STUDIES, Ledger, at_posterior_means, options, printed

import gexp_jax as gx

ESTIMATES = {
    "MLE": {"alpha": "5.2836", "lam": "0.0323"},
    "exact Bayes": {"alpha": "5.3466", "lam": "0.0318"},
    "Lindley": {"alpha": "5.3482", "lam": "0.0318"},
    "MCMC": {"alpha": "5.1287", "lam": "0.0311"},
}
TABLE_1 = {"MLE": ("0.1058", "0.9592"), "exact Bayes": ("0.1218", "0.8840"), "MCMC": ("0.1251", "0.8641")}
EFFECTIVE_DRAWS = 200  # assumed: the paper does not give the length of its chain


def as_printed(method: str) -> dict[str, float]:
    return {name: float(text) for name, text in ESTIMATES[method].items()}


def bearings(ledger: Ledger, x: gx.Sample, quick: bool) -> None:
    """Section 3 and Table 1, under the prior 1 / (alpha lam)."""
    fit = gx.mle(gx.GE, x)
    exact, lindley = gx.quadrature(gx.GE, x, check=not quick), gx.lindley(gx.GE, x, check=not quick)
    for name in ("alpha", "lam"):
        ledger.calculated("Section 3", f"MLE of {name}", ESTIMATES["MLE"][name], fit.params[name])
    for method, posterior in (("exact Bayes", exact), ("Lindley", lindley)):
        for mean in posterior.estimates():
            ledger.calculated(
                "Section 3", f"{method}, {mean.target}", ESTIMATES[method][mean.target], mean.value
            )
    if not quick:
        for mean in exact.estimates():
            name = mean.target
            error = math.sqrt(exact.variance(name).value / EFFECTIVE_DRAWS)
            ledger.random("Section 3", f"MCMC, {name}", ESTIMATES["MCMC"][name], mean.value, error)

    # The table follows from the rounded estimates, with the asymptotic p-value.
    for method, (distance, p_value) in TABLE_1.items():
        test = gx.goodness_of_fit(gx.GE, x, params=as_printed(method)).ks
        assert test is not None
        ledger.calculated("Table 1", f"{method}, KS distance", distance, test.statistic)
        ledger.calculated("Table 1", f"{method}, p-value", p_value, test.p_asymptotic)
    if ledger.out:
        figures(ledger, x, fit, exact)


def figures(ledger: Ledger, x: gx.Sample, fit: gx.Fit, exact: gx.Posterior) -> None:
    chains = gx.gibbs(gx.GE, x, key=1, check=False)
    with ledger.figure("figure-1") as ax:
        gx.plots.profile(fit, "lam", ax=ax)
    for number, name in ((2, "alpha"), (3, "lam")):
        with ledger.figure(f"figure-{number}") as ax:
            gx.plots.marginals({"Gibbs draws": chains, "exact": exact}, name, histogram=True, ax=ax)
    with ledger.figure("figure-4") as ax:
        gx.plots.density([gx.GE.fix(**as_printed(method)) for method in ("exact Bayes", "MCMC")], ax=ax)
    curves = {"MLE": fit, "exact Bayes": at_posterior_means(exact), "MCMC": at_posterior_means(chains)}
    with ledger.figure("figure-5") as ax:
        gx.plots.survival(curves, level=None, ax=ax)


def main(arguments: list[str] | None = None) -> Ledger:
    given = options(__doc__).parse_args(arguments)
    ledger = Ledger(given.out)
    bearings(ledger, gx.datasets.load("ball-bearings"), given.quick)

    changes: dict[str, Any] = {"replicates": 10_000}
    if given.quick:
        changes = {"n": 25, "check": 0}
    result = gx.study(STUDIES / "kundu_gupta.toml", **changes)
    ledger.study(result, printed("kundu_gupta"))
    if ledger.out:
        with ledger.figure("tables-2-and-3", 1, 2, width=6) as axes:
            for ax, name in zip(axes, ("alpha", "lam")):
                gx.plots.study(result, name, measure="relative_rmse", against="alpha", ax=ax)
    return ledger.show()


if __name__ == "__main__":
    main()
