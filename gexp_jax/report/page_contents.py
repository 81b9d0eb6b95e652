"""What the pages of `fit`, `compare` and `study` show."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from gexp_jax.assess.comparison import Comparison
from gexp_jax.data.sample import Sample
from gexp_jax.inference.analysis import Analysis
from gexp_jax.inference.bayes.machinery.posterior import Posterior
from gexp_jax.inference.bayes.sampling.chains import ChainPosterior
from gexp_jax.inference.bayes.sampling.draws import SampledPosterior
from gexp_jax.report import fit_tables
from gexp_jax.report.comparison_tables import Tests, estimates_table, plain_tables
from gexp_jax.report.figures import contours, diagnostics, inference, lifetimes, regression, studies
from gexp_jax.report.page import Page
from gexp_jax.report.rank_tables import rank_table
from gexp_jax.report.study_layout import panels
from gexp_jax.studies.summary.study_result import Row, StudyResult, scheme_label

Figures = Iterator[tuple[str, Callable[..., Any]]]

_MOST_STUDY_FIGURES = 36
_ON_THE_RANKING = "delta is the criterion less the winner's. An unranked family shows its best point."
_ON_THE_DISTANCES = (
    "ks, ad and cvm are the Kolmogorov-Smirnov, Anderson-Darling and Cramér-von Mises distances. w_star and "
    "a_star are W* and A* of Chen and Balakrishnan (1995)."
)
_FLAGS = {
    "outlier_dominated": "rest on a few extreme replicates (†), so their means are not to be trusted",
    "does_not_exist": "need an expectation that is infinite (‡)",
    "improper": "come from an improper posterior (‡)",
}


def _lifetime_figures(fits: Any, sample: Sample, level: float) -> Figures:
    yield "Fitted survival over the data.", partial(lifetimes.survival, fits, data=sample, level=level)
    yield "Fitted density over the data.", partial(lifetimes.density, fits, data=sample)
    yield "Fitted hazard rate.", partial(lifetimes.hazard, fits, level=level)
    yield "Probability plot: a good fit follows the diagonal.", partial(diagnostics.probability, fits)
    yield "Total time on test: concave for a rising hazard.", partial(diagnostics.ttt, fits)


def _fit_figures(analysis: Analysis, level: float) -> Figures:
    fit = analysis.fit
    if fit.model._needs_covariates:
        yield "Fitted survival over the data, by group.", partial(lifetimes.survival, fit)
        yield "Residuals: a good fit follows the diagonal.", partial(regression.residuals, fit)
    else:
        yield from _lifetime_figures({f"{fit.model.name}, mle": fit}, fit.data, level)
    for name in fit.model.parameters:
        yield f"Profile likelihood of {name}.", partial(inference.profile, fit, name, level=level)
    posteriors = {name: r for name, r in analysis.results.items() if isinstance(r, Posterior)}
    if len(fit.model.parameters) > 1 and not fit.likelihood.space.is_linked:
        yield "Joint confidence regions, by the likelihood ratio.", partial(contours.contours, fit)
        sampled = [p for p in posteriors.values() if isinstance(p, SampledPosterior)]
        for posterior in ([p for p in posteriors.values() if len(p.parameters) == 2] or sampled)[:1]:
            yield "Regions of highest posterior density.", partial(contours.contours, posterior)
    for target in dict.fromkeys(e.target for e in analysis.estimates if e.loss is not None):
        own = {e.method: posteriors[e.method] for e in analysis.estimates if e.loss and e.target == target}
        yield f"Posterior of {target}, prior {analysis.prior}.", partial(inference.marginals, own, target)
    for method, posterior in posteriors.items():
        for name in posterior.parameters if isinstance(posterior, ChainPosterior) else ():
            yield f"Trace of {name}, by {method}.", partial(inference.trace, posterior, name)


def fit_page(analysis: Analysis, level: float, warnings: Sequence[str]) -> Page:
    """The page of `gexp fit`."""
    tables = fit_tables.tables(analysis, level)
    summary = [f"{analysis.fit.data.describe()}.", f"{fit_tables.headline(analysis)}."]
    return Page(f"Fit of {analysis.fit.model}", summary, warnings, tables, [*_fit_figures(analysis, level)])


def comparison_page(comparison: Comparison, sample: Sample, reading: Sequence[str], tests: Tests) -> Page:
    """The page of `gexp compare`."""
    curves = {row.family: row.fit for row in comparison if row.fit is not None}
    ranking, statistics, *tested = plain_tables(comparison, tests)
    tables = [
        ranking._replace(notes=[_ON_THE_RANKING]),
        statistics._replace(notes=[_ON_THE_DISTANCES, *statistics.notes]),
        *tested,
        estimates_table(comparison, digits=6),
        *fit_tables.ridge_tables([*curves.values()]),
    ]
    warnings = [f"{row.family}: {row.status}. {row.message}" for row in comparison if row.status != "ok"]
    best = (
        f"Best by {comparison.criterion}: {comparison.best.family}." if comparison.best else "None is ranked."
    )
    figures = [*_lifetime_figures(curves, sample, 0.95)] if curves else []
    return Page(
        "Comparison of families", [f"{sample.describe()}.", best], [*reading, *warnings], tables, figures
    )


def _views(rows: Sequence[Row]) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Readable figures of one target's rows, as (words, axis, where)."""
    values = lambda get: list(dict.fromkeys(map(get, rows)))
    truths = {name: values(lambda row, name=name: row["truth"].get(name)) for name in rows[0]["truth"]}
    truths = {name: found for name, found in truths.items() if len(found) > 1 and None not in found}
    sizes, constants = (
        values(lambda row: row["n"]),
        [x for x in values(lambda row: row["loss"]) if ":" in (x or "")],
    )
    against = "n" if len(sizes) > 1 else next(iter(truths), "cell")
    truths.pop(against, None)
    # Only the ends of each list, or a grid would give hundreds of figures.
    for ends in itertools.product(*((min(found), max(found)) for found in truths.values())):
        where = dict(zip(truths, ends))
        words = "".join(f", at {name} = {value:g}" for name, value in where.items())
        yield f"against {against}{words}", against, where
        if len(constants) > 2:
            last = [row for row in rows if all(row["truth"].get(k) == v for k, v in where.items())][-1]
            place = f"n = {last['n']}, {scheme_label(last['scheme'])}{words}"
            yield f"against the loss constant, at {place}", "loss", {"cell": last["cell"]}


def _study_figures(result: StudyResult, show: Sequence[str]) -> Figures:
    for target in dict.fromkeys(row["target"] for row in result.rows):
        for words, against, where in _views([row for row in result.rows if row["target"] == target]):
            for measure in dict.fromkeys(name.removesuffix("_mcse") for name in show):
                draw = partial(studies.study, result, target, measure=measure, against=against, where=where)
                yield f"{target}: {measure.replace('_', ' ')} {words}.", draw


def study_page(result: StudyResult, show: Sequence[str] | None, digits: int) -> Page:
    """The page of `gexp study`."""
    rows, show, design = result.rows, show or result.manifest["show"], result.manifest["design"]
    tables = panels(result, show, digits)
    ranks = result.ranks([name.removesuffix("_mcse") for name in show])
    if len(ranks.methods) > 1:
        tables.append(rank_table(ranks))
    counts = {words: sum(flag in row["flags"] for row in rows) for flag, words in _FLAGS.items()}
    counts["have replicates that failed, which the tables count"] = sum(
        r["failed"] + r["kept"] > 0 for r in rows
    )
    warnings = [f"{count} of {len(rows)} entries {words}." for words, count in counts.items() if count]
    summary = [
        f"{len(result.manifest['cells'])} cells of {rows[0]['replicates']} replicates; seed {design['seed']}."
    ]
    figures = list(itertools.islice(_study_figures(result, show), _MOST_STUDY_FIGURES + 1))
    if len(figures) > _MOST_STUDY_FIGURES:
        summary.append(
            f"Only the first {_MOST_STUDY_FIGURES} figures are drawn; gx.plots.study draws any other."
        )
    title = f"Simulation study of {design['family']}"
    return Page(title, summary, warnings, tables, figures[:_MOST_STUDY_FIGURES], wide=True)
