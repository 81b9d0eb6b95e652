"""Nassar and Eissa (2004), Bayesian estimation for the exponentiated Weibull model.

The paper's theta is our alpha, and its alpha our beta. Its H is the cumulative hazard in Table 3, and the
hazard in Tables 4 and 5. It has no figures: --out draws its tables.
"""

from typing import Any

import numpy as np
from verdicts import STUDIES, Ledger, options, printed

import gexp_jax as gx

# By the ending of a study file's name: the paper's tables that it holds, and what is changed in it here.
TABLES = {"1_to_3": ("1", "2", "3"), "4": ("4a", "4b"), "5": ("5a", "5b")}
FULL_RUNS: dict[str, dict[str, Any]] = {"1_to_3": {"replicates": 5000}, "4": {}, "5": {}}
QUICK = {
    "scheme": {"kind": "type2", "n": 15, "r": 10},
    "methods": "quadrature",
    "targets": [],
    "losses": "squared",
}


def true_values(ledger: Ledger) -> None:
    known, unknown = {"alpha": 1.2156, "beta": 3.0, "lam": 1.0}, {"alpha": 0.4811, "beta": 1.1678, "lam": 1.0}
    ledger.calculated("Section 5", "R(0.5), Tables 1 to 3", "0.9259", gx.EW.sf(0.5, **known))
    ledger.calculated("Section 5", "H(0.5) as -log R", "0.0769", gx.EW.cumulative_hazard(0.5, **known))
    ledger.calculated("Section 5", "R(0.5), Tables 4 and 5", "0.3889", gx.EW.sf(0.5, **unknown))
    ledger.calculated("Section 5", "H(0.5) as the hazard", "1.4018", gx.EW.hazard(0.5, **unknown))


def information_bound(ledger: Ledger) -> None:
    """The Bayes estimates differ from the MLE by O(1/n), so at n = 200 they cannot be far below this."""
    family = gx.EW.fix(lam=1.0)
    information = gx.expected_information(family, {"alpha": 0.4811, "beta": 1.1678}, n=200)
    for name, sd in zip(family.parameters, np.sqrt(np.diag(np.linalg.inv(information)))):
        ledger.notes.append(f"The Cramer-Rao bound on the s.d. of {name} at n = 200 is {sd:.3f}.")


def main(arguments: list[str] | None = None) -> Ledger:
    given = options(__doc__).parse_args(arguments)
    ledger = Ledger(given.out)
    true_values(ledger)
    runs = FULL_RUNS
    if given.quick:
        runs = {"1_to_3": QUICK}
    for file, changes in runs.items():
        result = gx.study(STUDIES / f"nassar_eissa_{file}.toml", check=0, **changes)
        ledger.study(result, [line for line in printed("nassar_eissa") if line["table"] in TABLES[file]])
        for row in result.rows:
            if row["method"] == "mle" and row["target"] == "alpha" and row["failed"]:
                share, r = row["failed"] / row["replicates"], row["scheme"].get("r", row["n"])
                ledger.notes.append(f"At n = {row['n']}, r = {r}, {share:.1%} of the samples gave no MLE.")
        if ledger.out:
            targets = dict.fromkeys(row["target"] for row in result.rows)
            with ledger.figure(f"tables-{file.replace('_', '-')}", 2, 2, width=6) as axes:
                for ax, target in zip(axes, targets):
                    gx.plots.study(result, target, ax=ax)
                for ax in axes[len(targets) :]:
                    ax.remove()
    if not given.quick:
        information_bound(ledger)
    return ledger.show()


if __name__ == "__main__":
    main()
