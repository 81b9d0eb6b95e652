"""Achcar, Moala and Boleta (2015), Generalized exponential distribution: a Bayesian approach using MCMC.

The paper's chains are compared with the exact posteriors. The bearings have 98.64 where our copy prints 8.64.
"""

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from verdicts import Ledger, at_posterior_means, options, printed, usable

import gexp_jax as gx

EFFECTIVE_DRAWS = 500  # assumed, of the paper's 20,000 Metropolis draws
Z = 1.959964
# Finer than the chains by far. The existence check is skipped for its compile time: under 1 / (alpha lam),
# E[alpha^k] is finite for k < sum(x) / min(x) - n, which is over 4 for all four samples.
GRID: dict[str, Any] = {"nodes": 129, "tolerance": 1e-3, "check": False}
# For each data set, the numbers of its figures: contours, traces, parameters, survival.
FIGURES = {
    "achcar-5": (2, 5, 8, 11),
    "achcar-25": (3, 6, 9, 12),
    "achcar-50": (4, 7, 10, 13),
    "ball-bearings": (0, 0, 14, 15),
}

POWERS = [lambda g: g, lambda g: g**2, lambda g: g**3, lambda g: g**4]
VARIANCE = gx.losses.custom(lambda m1, m2: m2 - m1**2, POWERS[:2], name="variance")
# The s.d. of (g - mean)², which sets the error of a chain's variance.
SD_OF_SQUARE = gx.losses.custom(
    lambda m1, m2, m3, m4: jnp.sqrt(m4 - 4 * m1 * m3 + 8 * m1**2 * m2 - 4 * m1**4 - m2**2), POWERS, name="sd"
)


def priors(data: str, quick: bool) -> dict[str, Any]:
    """Any prior on delta that is symmetric about 0 gives the posterior of delta = 0: the paper's eq. 31."""
    if quick:
        return {"Jeffreys3": gx.priors.reciprocal()}
    lam = 1.0
    if data == "ball-bearings":
        lam = 2.0
    return {
        "Jeffreys1": gx.priors.jeffreys(),
        "Jeffreys2": gx.priors.jeffreys_conditional(given="alpha"),
        "Jeffreys3": gx.priors.gamma(shape=0.0, rate=0.0),  # 1 / (alpha lam), compiled with the gammas
        "Copula": gx.priors.copula(alpha=1.0, lam=lam, delta=0.0),
        "Gammas": gx.priors.gamma(shape=0.01, rate=0.01),
    }


def classical(ledger: Ledger, fit: gx.Fit, lines: Sequence[Mapping[str, str]]) -> None:
    """The printed intervals follow the expected information, though eq. 14 names the observed."""
    information = gx.expected_information(gx.GE, fit.params, n=int(fit.n))
    errors = dict(zip(gx.GE.parameters, np.sqrt(np.diag(np.linalg.inv(information)))))
    for line in lines:
        what, value = f"{line['data']} {line['target']}", fit.estimate(line["target"]).value
        ledger.calculated("MLE", what, line["estimate"], value)
        if line["lower"]:
            margin = Z * errors[line["target"]]
            ledger.calculated("Wald limits", f"{what} lower", line["lower"], value - margin)
            ledger.calculated("Wald limits", f"{what} upper", line["upper"], value + margin)


def bayesian(ledger: Ledger, posterior: gx.Posterior, lines: Sequence[Mapping[str, str]]) -> None:
    """Each summary, with the standard error that it would have from a chain of EFFECTIVE_DRAWS."""
    asked = [(line["target"], loss) for line in lines for loss in ("squared", VARIANCE, SD_OF_SQUARE)]
    found = map(usable, posterior.estimates(asked))
    slip = math.sqrt(0.025 * 0.975 / EFFECTIVE_DRAWS)  # of the probability below an interval's end
    for line in lines:
        table, what = f"{line['prior']} prior", f"Table {line['table']}: {line['data']} {line['target']}"
        mean, variance, sd_of_square = next(found), next(found), next(found)
        ledger.random(table, f"{what} mean", line["estimate"], mean, math.sqrt(variance / EFFECTIVE_DRAWS))
        error = sd_of_square / math.sqrt(EFFECTIVE_DRAWS)
        if not error < variance:  # a chain of that length says nothing of the variance
            error = math.nan
        ledger.random(table, f"{what} variance", line["variance"], variance, error)
        ends = [posterior.interval(line["target"], 0.95 + 2 * k * slip) for k in (-1, 0, 1)]
        for end in ("lower", "upper"):
            inner, value, outer = (usable(interval, end) for interval in ends)
            ledger.random(table, f"{what} {end}", line[end], value, abs(outer - inner) / 2)


def figure_1(ledger: Ledger, names: Sequence[str]) -> None:
    """The likelihood in three parametrisations, each of them a family of one line."""

    def logcdf(x: jax.Array, alpha: jax.Array, lam: jax.Array) -> jax.Array:
        return alpha * gx.special.log1mexp(lam * x)

    logs = gx.Family.from_logcdf(
        lambda x, log_alpha, log_lam: logcdf(x, jnp.exp(log_alpha), jnp.exp(log_lam)),
        log_alpha=gx.real,
        log_lam=gx.real,
    )
    reciprocals = gx.Family.from_logcdf(
        lambda x, inv_alpha, inv_lam: logcdf(x, 1 / inv_alpha, 1 / inv_lam),
        inv_alpha=gx.positive,
        inv_lam=gx.positive,
    )
    families = [
        (gx.GE, "α", "λ"),
        (logs.named("ge"), "log α", "log λ"),
        (reciprocals.named("ge"), "1/α", "1/λ"),
    ]
    with ledger.figure("figure-1", len(names), 3) as axes:
        for ax, (name, (family, x, y)) in zip(axes, itertools.product(names, families)):
            gx.plots.contours(gx.mle(family, gx.datasets.load(name)), ax=ax)
            ax.set(xlabel=x, ylabel=y)
            ax.annotate(name, (0.97, 0.04), xycoords="axes fraction", ha="right")


def figures(ledger: Ledger, name: str, posteriors: Mapping[str, gx.Posterior], survival: str) -> None:
    contours, traces, parameters, reliability = FIGURES[name]
    x = gx.datasets.load(name)
    if contours:
        with ledger.figure(f"figure-{contours}", 2, 3) as axes:
            for ax, (label, posterior) in zip(axes, posteriors.items()):
                gx.plots.contours(posterior, ax=ax).annotate(label, (0.05, 0.92), xycoords="axes fraction")
            axes[-1].remove()
        # One prior stands for the five. Thinning by 5 leaves the paper's 20,000 iterations to each chain.
        chains = gx.metropolis(gx.GE, x, key=1, check=False, draws=4000, thin=5, burn_in=5000)
        with ledger.figure(f"figure-{traces}", 1, 2) as axes:
            for ax, parameter in zip(axes, gx.GE.parameters):
                gx.plots.trace(chains, parameter, ax=ax)
    else:
        means = at_posterior_means(posteriors.get("Copula", posteriors["Jeffreys3"]))
        with ledger.figure("figure-16") as ax:
            gx.plots.survival(
                {"as printed": gx.GE.fix(alpha=5.23, lam=0.031), "stated prior": means}, data=x, ax=ax
            )
    limits = None
    if name == "achcar-5":  # its tail of alpha is very long
        limits = (0.0, 40.0)
    with ledger.figure(f"figure-{parameters}", 1, 2) as axes:
        for ax, parameter in zip(axes, gx.GE.parameters):
            gx.plots.marginals(posteriors, parameter, limits=limits, ax=ax)
    with ledger.figure(f"figure-{reliability}") as ax:
        gx.plots.marginals(posteriors, survival, ax=ax)


def printed_lines(data: str, prior: str) -> list[dict[str, str]]:
    return [line for line in printed("achcar_moala_boleta") if (line["data"], line["prior"]) == (data, prior)]


def main(arguments: list[str] | None = None) -> Ledger:
    given = options(__doc__).parse_args(arguments)
    ledger = Ledger(given.out)
    names, most_lines = list(FIGURES), None
    if given.quick:
        names, most_lines = ["ball-bearings"], 1
    for name in names:
        x = gx.datasets.load(name)
        classical(ledger, gx.mle(gx.GE, x), printed_lines(name, "MLE"))
        posteriors = {}
        for label, prior in priors(name, given.quick).items():
            posteriors[label] = gx.quadrature(gx.GE, x, prior=prior, **GRID)
            with warnings.catch_warnings(action="ignore", category=gx.StatusWarning):  # they become verdicts
                bayesian(ledger, posteriors[label], printed_lines(name, label)[:most_lines])
        if ledger.out:
            figures(ledger, name, posteriors, printed_lines(name, "Copula")[-1]["target"])
    if ledger.out and not given.quick:
        figure_1(ledger, list(FIGURES)[:3])
    return ledger.show()


if __name__ == "__main__":
    main()
