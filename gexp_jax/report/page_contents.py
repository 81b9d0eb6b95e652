"""What the pages of `fit`, `compare` and `study` show."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from gexp_jax.assess.comparison import Comparison
from gexp_jax.data.sample import Sample
from gexp_jax.inference.analysis import Analysis
from gexp_jax.inference.bayes.machinery.posterior import Posterior
from gexp_jax.inference.bayes.sampling.chains import ChainPosterior
from gexp_jax.inference.bayes.sampling.draws import SampledPosterior
from gexp_jax.report import fit_tables
from gexp_jax.report.comparison_tables import Tests, estimates_table, plain_tables
from gexp_jax.report.figures import contours, diagnostics, inference, lifetimes, regression, studies
from gexp_jax.report.figures.fitted import Sources
from gexp_jax.report.page import Page
from gexp_jax.report.rank_tables import rank_table
from gexp_jax.report.study_layout import panels
from gexp_jax.status import Status
from gexp_jax.studies.summary.study_result import StudyResult
from gexp_jax.studies.summary.study_rows import Row, failure_count, scheme_label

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


def _lifetime_figures(fits: Sources, sample: Sample, level: float) -> Figures:
    yield "Fitted survival over the data.", partial(lifetimes.survival, fits, data=sample, level=level)
    yield "Fitted density over the data.", partial(lifetimes.density, fits, data=sample)
    yield "Fitted hazard rate.", partial(lifetimes.hazard, fits, level=level)
    yield "Probability plot: a good fit follows the diagonal.", partial(diagnostics.probability, fits)
    yield "Total time on test: concave for a rising hazard.", partial(diagnostics.ttt, fits)


def _joint_figures(analysis: Analysis, posteriors: Sequence[Posterior]) -> Figures:
    """Regions of the first two parameters: by the likelihood, and by one posterior that can give them."""
    yield "Joint confidence regions, by the likelihood ratio.", partial(contours.contours, analysis.fit)
    suitable = [posterior for posterior in posteriors if len(posterior.parameters) == 2]
    suitable += [posterior for posterior in posteriors if isinstance(posterior, SampledPosterior)]
    if suitable:
        yield "Regions of highest posterior density.", partial(contours.contours, suitable[0])


def _posterior_figures(analysis: Analysis, posteriors: Mapping[str, Posterior]) -> Figures:
    estimates = [e for e in analysis.estimates if e.loss is not None]
    for target in dict.fromkeys(e.target for e in estimates):
        by_method = {e.method: posteriors[e.method] for e in estimates if e.target == target}
        yield (
            f"Posterior of {target}, prior {analysis.prior}.",
            partial(inference.marginals, by_method, target),
        )
    for method, posterior in posteriors.items():
        if isinstance(posterior, ChainPosterior):
            for name in posterior.parameters:
                yield f"Trace of {name}, by {method}.", partial(inference.trace, posterior, name)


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
        yield from _joint_figures(analysis, list(posteriors.values()))
    yield from _posterior_figures(analysis, posteriors)


def fit_page(analysis: Analysis, level: float, warnings: Sequence[str]) -> Page:
    """The page of `gexp fit`."""
    tables = fit_tables.tables(analysis, level)
    summary = [f"{analysis.fit.data.describe()}.", f"{fit_tables.headline(analysis)}."]
    return Page(f"Fit of {analysis.fit.model}", summary, warnings, tables, [*_fit_figures(analysis, level)])


def _winner(comparison: Comparison) -> str:
    if comparison.best is None:
        return "None is ranked."
    return f"Best by {comparison.criterion}: {comparison.best.family}."


def comparison_page(comparison: Comparison, sample: Sample, reading: Sequence[str], tests: Tests) -> Page:
    """The page of `gexp compare`. `reading` has the warnings from reading the data."""
    fits = {row.family: row.fit for row in comparison if row.fit is not None}
    ranking, statistics, *tested = plain_tables(comparison, tests)
    tables = [
        ranking._replace(notes=[_ON_THE_RANKING]),
        statistics._replace(notes=[_ON_THE_DISTANCES, *statistics.notes]),
        *tested,
        estimates_table(comparison, digits=6),
        *fit_tables.ridge_tables([*fits.values()]),
    ]
    failures = [f"{row.family}: {row.status}. {row.message}" for row in comparison if row.status != Status.OK]
    figures = []
    if fits:
        figures = list(_lifetime_figures(fits, sample, 0.95))
    summary = [f"{sample.describe()}.", _winner(comparison)]
    return Page("Comparison of families", summary, [*reading, *failures], tables, figures)


class _StudyView(NamedTuple):
    """The end of a caption, and the arguments of `plots.study` that it describes."""

    words: str
    against: str
    where: dict[str, Any]


def _varying_truths(rows: Sequence[Row]) -> dict[str, tuple[float, float]]:
    """The least and the greatest true value of each parameter that varies."""
    ends = {}
    for name in rows[0]["truth"]:
        values = {row["truth"].get(name) for row in rows}
        if len(values) > 1 and None not in values:
            ends[name] = min(values), max(values)
    return ends


def _views(rows: Sequence[Row]) -> Iterator[_StudyView]:
    """Figures of one target's rows that each have few enough lines to be read."""
    truths = _varying_truths(rows)
    against = "n"
    if len({row["n"] for row in rows}) == 1:
        against = next(iter(truths), "cell")
    truths.pop(against, None)
    losses_with_constants = {row["loss"] for row in rows if row["loss"] and ":" in row["loss"]}
    # Only the ends of each list are drawn, or a grid would give hundreds of figures.
    for ends in itertools.product(*truths.values()):
        where = dict(zip(truths, ends))
        words = "".join(f", at {name} = {value:g}" for name, value in where.items())
        yield _StudyView(f"against {against}{words}", against, where)
        if len(losses_with_constants) > 2:
            *_, last = (row for row in rows if where.items() <= row["truth"].items())
            place = f"n = {last['n']}, {scheme_label(last['scheme'])}{words}"
            yield _StudyView(f"against the loss constant, at {place}", "loss", {"cell": last["cell"]})


def _study_figures(result: StudyResult, measures: Sequence[str]) -> Figures:
    for target in dict.fromkeys(row["target"] for row in result.rows):
        for words, against, where in _views([row for row in result.rows if row["target"] == target]):
            for measure in measures:
                draw = partial(studies.study, result, target, measure=measure, against=against, where=where)
                yield f"{target}: {measure.replace('_', ' ')} {words}.", draw


def _study_warnings(rows: Sequence[Row]) -> list[str]:
    counts = {words: sum(flag in row["flags"] for row in rows) for flag, words in _FLAGS.items()}
    counts["have replicates that failed, which the tables count"] = sum(
        failure_count(row) > 0 for row in rows
    )
    return [f"{count} of {len(rows)} entries {words}." for words, count in counts.items() if count]


def study_page(result: StudyResult, show: Sequence[str] | None, digits: int) -> Page:
    """The page of `gexp study`."""
    manifest = result.manifest
    if not show:
        show = list(manifest["show"])
    measures = list(dict.fromkeys(name.removesuffix("_mcse") for name in show))
    tables = panels(result, show, digits)
    ranks = result.ranks(measures)
    if len(ranks.methods) > 1:
        tables.append(rank_table(ranks))

    size = f"{len(manifest['cells'])} cells of {result.rows[0]['replicates']} replicates"
    summary = [f"{size}; seed {manifest['design']['seed']}."]
    figures = list(itertools.islice(_study_figures(result, measures), _MOST_STUDY_FIGURES + 1))
    if len(figures) > _MOST_STUDY_FIGURES:
        summary.append(
            f"Only the first {_MOST_STUDY_FIGURES} figures are drawn; gx.plots.study draws any other."
        )
    title = f"Simulation study of {manifest['design']['family']}"
    return Page(
        title, summary, _study_warnings(result.rows), tables, figures[:_MOST_STUDY_FIGURES], wide=True
    )
