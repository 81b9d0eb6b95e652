"""Chung and Kang (2014), The exponentiated Weibull-geometric distribution: properties and estimations.

The paper's alpha is our beta, and its beta our alpha. In its GE row they are the rate and the shape, and its
Weibull has a known scale. The phosphorus data cannot be shipped: give them with --phosphorus FILE.
"""

import math
import warnings
from collections.abc import Mapping
from typing import Any

from verdicts import Ledger, options, usable

import gexp_jax as gx

EFFECTIVE_DRAWS = 200  # assumed, of the paper's 8,000 kept draws
FAMILIES = {"EWG": gx.EWG.fix(lam=1.0), "EW": gx.EW.fix(lam=1.0), "GE": gx.GE, "W": gx.Weibull.fix(lam=1.0)}

# "fits" holds Table 2 or 4. "ewg" holds Table 1 or 3: the MLE's s.e., the posterior mean and its s.d.
INDOMETHACIN = {
    "tables": (1, 2),
    "ewg": {
        "p": ("0.0345", "0.7753", "0.0319"),
        "beta": ("0.1424", "1.2536", "0.1397"),
        "alpha": ("0.1653", "1.2960", "0.2016"),
    },
    "fits": {
        "EWG": {"p": "0.7672", "beta": "1.0210", "alpha": "1.3125", "aic": "64.9393", "bic": "71.5082"},
        "EW": {"beta": "1.3650", "alpha": "0.5596", "aic": "69.9762", "bic": "74.3555"},
        "GE": {"lam": "1.6714", "alpha": "0.9836", "aic": "66.7482", "bic": "71.1275"},
        "W": {"beta": "0.9366", "aic": "79.7124", "bic": "81.9020"},
    },
    "ratio": "7.0369",
}
PHOSPHORUS = {
    "tables": (3, 4),
    "ewg": {
        "p": ("0.2196", "0.9982", "0.1975"),
        "beta": ("0.3951", "8.3961", "0.3862"),
        "alpha": ("0.3862", "0.6153", "0.3810"),
    },
    "fits": {
        "EWG": {"p": "0.9999", "beta": "8.7544", "alpha": "0.4793", "aic": "-378.519", "bic": "-369.963"},
        "EW": {"beta": "9.6050", "alpha": "0.0510", "aic": "-79.468", "bic": "-73.761"},
        "GE": {"lam": "21.1327", "alpha": "10.6058", "aic": "-388.043", "bic": "-382.338"},
        "W": {"beta": "0.6596", "aic": "-0.0007", "bic": "2.8513"},
    },
    "ratio": "301.0515",
}


def likelihood(ledger: Ledger, fits: Mapping[str, gx.Fit], paper: Mapping[str, Any]) -> None:
    """Without a maximum, the criteria are those of the likelihood's supremum."""
    first, second = (f"Table {number}" for number in paper["tables"])
    for name, fit in fits.items():
        for key, text in paper["fits"][name].items():
            if key in ("aic", "bic"):
                ledger.calculated(second, f"{name} {key.upper()}", text, getattr(fit, key))
            elif fit.status == "ok":
                ledger.calculated(second, f"{name} {key}", text, fit.params[key])
            else:
                ledger.absent(second, f"{name} {key}", text, fit.status)
        if fit.status != "ok":
            ledger.notes.append(f"{second}, {name}: {fit.message}")
    for key, (text, _, _) in paper["ewg"].items():
        if fits["EWG"].status == "ok":
            ledger.calculated(first, f"s.e. of {key}", text, fits["EWG"].stderr[key])
        else:
            ledger.absent(first, f"s.e. of {key}", text, fits["EWG"].status)
    if "EW" in fits:
        test = gx.likelihood_ratio_test(fits["EW"], fits["EWG"])
        ledger.calculated(second, "likelihood ratio, EW in EWG", paper["ratio"], test.statistic)
        best = {key: min(fits, key=lambda name: getattr(fits[name], key)) for key in ("aic", "bic")}
        ledger.notes.append(f"{second}: AIC chooses {best['aic']}, and BIC {best['bic']}.")
        if test.status == "ok":
            ledger.notes.append(f"{second}: with p = 0 on the boundary, the p-value is {test.p_value:.4f}.")


def bayes(ledger: Ledger, x: gx.Sample, paper: Mapping[str, Any]) -> None:
    """The exact posterior under the paper's flat prior. The s.e. of an s.d. is that of a normal sample."""
    posterior = gx.quadrature(FAMILIES["EWG"], x, prior=gx.priors.flat())
    table = f"Table {paper['tables'][0]}"
    for key, (_, mean_text, sd_text) in paper["ewg"].items():
        if posterior.status != "ok":
            ledger.absent(table, f"posterior mean of {key}", mean_text, posterior.status)
            ledger.absent(table, f"posterior s.d. of {key}", sd_text, posterior.status)
            continue
        mean = usable(posterior.moment(key, 1))
        sd = math.sqrt(usable(posterior.moment(key, 2)) - mean**2)
        error = sd / math.sqrt(EFFECTIVE_DRAWS)
        ledger.random(table, f"posterior mean of {key}", mean_text, mean, error)
        ledger.random(table, f"posterior s.d. of {key}", sd_text, sd, error / math.sqrt(2))


def shapes(ledger: Ledger) -> None:
    """Figures 1 and 2. The values of p are the paper's, and those of the shapes ours."""
    for number, draw in ((1, gx.plots.density), (2, gx.plots.hazard)):
        with ledger.figure(f"figure-{number}", 2, 2) as axes:
            for ax, (alpha, beta) in zip(axes, ((0.5, 0.8), (0.2, 2.5), (3.0, 0.6), (2.0, 2.0))):
                family = FAMILIES["EWG"].fix(alpha=alpha, beta=beta)
                draw({f"p = {p}": family.fix(p=p) for p in (0.1, 0.3, 0.5, 0.7, 0.9)}, until=2.0, ax=ax)
                ax.set_title(f"α = {alpha:g}, β = {beta:g}")


def main(arguments: list[str] | None = None) -> Ledger:
    parser = options(__doc__)
    parser.add_argument("--phosphorus", metavar="FILE", help="the 128 values of Fonseca and Franca (2007)")
    given = parser.parse_args(arguments)
    ledger, examples = Ledger(given.out), [(gx.datasets.load("indomethacin"), INDOMETHACIN)]
    if given.phosphorus:
        try:
            x = gx.read(given.phosphorus)
        except gx.GexpError as error:
            parser.error(str(error))
        if x.failures != 128 or x.n != 128:
            parser.error(f"The phosphorus data are 128 exact values, and this file has {x.describe()}.")
        examples.append((x, PHOSPHORUS))
    else:
        ledger.notes.append("Tables 3 and 4 and Figure 4 need --phosphorus FILE.")
    names = list(FAMILIES)
    if given.quick:
        names = ["EWG"]
    for number, (x, paper) in enumerate(examples, 3):
        with warnings.catch_warnings(action="ignore", category=gx.StatusWarning):  # they become verdicts
            fits = {name: gx.mle(FAMILIES[name], x) for name in names}
            likelihood(ledger, fits, paper)
            if not given.quick:
                bayes(ledger, x, paper)
        if ledger.out:
            with ledger.figure(f"figure-{number}") as ax:
                gx.plots.density(fits, ax=ax).set_xlabel("Concentration")
    if ledger.out:
        shapes(ledger)
    return ledger.show()


if __name__ == "__main__":
    main()
