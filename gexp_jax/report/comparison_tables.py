"""The tests of fit that go with a comparison of families."""

from collections.abc import Mapping
from typing import Any

from gexp_jax.assess.comparison import Comparison
from gexp_jax.assess.goodness import GoodnessOfFit, goodness_of_fit, has_edf
from gexp_jax.assess.resampling import cells_of
from gexp_jax.data.sample import Sample
from gexp_jax.families.family import Family
from gexp_jax.report.terminal import TextTable, number

_KINDS = {"p_exact": "exact", "p_asymptotic": "asymptotic", "p_bootstrap": "bootstrap"}


def tests_of(comparison: Comparison, sample: Sample, replicates: int, seed: int) -> dict[str, GoodnessOfFit]:
    """For each ranked family, if the sample allows a test."""
    if not has_edf(sample) and cells_of(sample) is None:
        return {}
    bootstrap: dict[str, Any] = {"key": seed, "replicates": replicates} if replicates else {}
    fits = {
        row.family: row.fit
        for row in comparison
        if row.rank and row.fit and isinstance(row.fit.model, Family)
    }
    return {name: goodness_of_fit(fit, **bootstrap) for name, fit in fits.items() if not fit.model._variables}


def p_values(result: GoodnessOfFit | None) -> dict[str, dict[str, float]]:
    """By test, and then by kind."""
    tests = {} if result is None else result._tests()
    found = {
        name: {kind: p for key, kind in _KINDS.items() if (p := getattr(test, key)) is not None}
        for name, test in tests.items()
    }
    return {name: own for name, own in found.items() if own}


def p_value_table(tests: Mapping[str, GoodnessOfFit]) -> TextTable:
    """Its title says what the p-values are worth, and how to get better ones."""
    found = {
        family: {f"{name} {kind}": p for name, own in p_values(result).items() for kind, p in own.items()}
        for family, result in tests.items()
    }
    columns = list(dict.fromkeys(key for own in found.values() for key in own))
    title = "Tests of fit: the statistic, and p-values." * bool(tests)
    if "ks exact" in columns:
        title += " The exact and asymptotic ones treat the parameters as known, so they are too large."
    if tests and not any(key.endswith("bootstrap") for key in columns):
        title += " --bootstrap 999 gives p-values that allow for the fitting and for censoring."
    first = lambda family: next(iter(tests[family]._tests().items()))
    rows = [
        [family, number(first(family)[1].statistic, 4), *(number(own.get(key), 4) for key in columns)]
        for family, own in found.items()
    ]
    return TextTable(
        title.strip(), ["family", *[first(family)[0] for family in tests][:1], *columns], rows, 1
    )
