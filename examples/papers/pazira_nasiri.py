"""Pazira and Nasiri (2010), Estimations on the generalized exponential distribution using grouped data.

The paper's theta is our alpha. We read the unlabelled last column of Table 2 as the mean length of the MLE's
95% interval; ours uses the observed information, and the paper's eq. 10 the expected.
"""

from collections.abc import Mapping
from typing import Any

from verdicts import STUDIES, Ledger, options, printed

import gexp_jax as gx

TABLES = {"ungrouped": "1", "grouped": "2"}
QUICK = {"n": 6, "losses": "squared"}


def figures(ledger: Ledger, results: Mapping[str, gx.StudyResult], quick: bool) -> None:
    with ledger.figure("densities") as ax:  # the shapes are our choice
        shapes = {f"α = {alpha:g}": gx.GE.fix(alpha=alpha, lam=1.0) for alpha in (0.5, 1.0, 2.0, 5.0, 10.0)}
        gx.plots.density(shapes, ax=ax).set_ylim(0, 1.2)
    losses = ["squared"]
    if not quick:
        losses += ["precautionary", "linex:1", "linex:-1"]
    for number, result in enumerate(results.values(), 1):
        with ledger.figure(f"figure-{number}", width=6) as ax:
            gx.plots.study(result, measure="mse", where={"loss": losses}, ax=ax)
        if not quick:
            with ledger.figure(f"figure-{number + 3}", width=6) as ax:
                gx.plots.study(result, measure="mse", against="loss", where={"n": 20}, ax=ax)
    with ledger.figure("figure-3", width=6.5) as ax:
        gx.plots.study(
            results,
            measure="mse",
            where={"method": results["grouped"].rows[1]["method"], "loss": losses[:3]},
            ax=ax,
        )


def main(arguments: list[str] | None = None) -> Ledger:
    given = options(__doc__).parse_args(arguments)
    ledger, results = Ledger(given.out), {}
    names = list(TABLES)
    changes: dict[str, Any] = {"replicates": 10_000}
    if given.quick:
        names, changes = ["grouped"], QUICK
    for name in names:
        table = TABLES[name]
        results[name] = result = gx.study(STUDIES / f"pazira_nasiri_{table}.toml", check=0, **changes)
        ledger.study(result, [line for line in printed("pazira_nasiri") if line["table"] == table])
        mle, bayes = result.rows[:2]
        ledger.notes.append(
            f"At n = 6, {name}: the posterior mean has MSE {bayes['mse']:.4f} (s.e. "
            f"{bayes['mse_mcse']:.4f}), and {mle['failed'] / mle['replicates']:.1%} have no MLE."
        )
    if ledger.out:
        figures(ledger, results, given.quick)
    return ledger.show()


if __name__ == "__main__":
    main()
