"""`gexp fit`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gexp_jax.cli import report_option
from gexp_jax.cli.data_options import DataArgument, with_data
from gexp_jax.cli.options import (
    FAMILY_HELP,
    Fix,
    Json,
    TableFormat,
    checked_format,
    parse_fixed,
    split_commas,
)
from gexp_jax.cli.output import notify, print_json
from gexp_jax.errors import SpecificationError

if TYPE_CHECKING:
    from gexp_jax.data.sample import Sample
    from gexp_jax.inference.analysis import Analysis

_METHODS = (
    "mle (default), spacings, minimum_distance, moments, em, cox_snell, profile, bootstrap, lindley, "
    "tierney_kadane, quadrature, importance, gibbs, metropolis, nuts. Separate several with commas."
)
_PRIORS = (
    "reciprocal (default), flat, weak, jeffreys, jeffreys_conditional, copula(alpha=1,lam=2,delta=0.5), "
    "nassar_eissa(shape=3,mean=4); or, for one parameter, alpha=gamma(shape=2,rate=2). May be repeated."
)
_TARGETS = (
    "What to estimate besides the parameters: survival:50, hazard:50, cumulative_hazard:50, quantile:0.1, "
    "median, mean, "
    "future_failure:2/10, next_failure:1, stress_strength, cumulative_incidence:50[cause=wear], or a "
    "property such as skewness, gini or mean_residual_life:50. Covariates follow in brackets, as in "
    "median[age=60,arm=b]."
)
_LOSSES = (
    "squared (default), absolute, linex:2, entropy:1, precautionary, root_mean_square, pinball:0.9, "
    "balanced:0.3:linex:2."
)
_SEARCHES = "auto, global, local for the highest interior maximum, or nearest for one climb from --start."
_SCHEME = (
    "How the test was run, as 'type2(r=20)' or 'plan(stop=min(X8, 0.4))'. If the data are only failure "
    "times, the censored units are added."
)

_SAME_NAME = (
    "search",
    "start",
    "draws",
    "chains",
    "burn_in",
    "thin",
    "target_acceptance",
    "collapse",
    "nodes",
    "tolerance",
    "coordinates",
)
# The option of the methods that each flag sets.
_OPTIONS = {
    **{name: name for name in _SAME_NAME},
    "distance": "minimum_distance.kind",
    "positions": "minimum_distance.positions",
    "moments": "moments.kind",
    "resamples": "bootstrap.replicates",
    "bootstrap_kind": "bootstrap.kind",
    "bootstrap_interval": "bootstrap.interval",
}


def _option(meaning: str) -> Any:
    return typer.Option(help=meaning, rich_help_panel="Options of the methods")


def _print(analysis: "Analysis", level: float, format: str) -> None:
    from gexp_jax.report import fit_tables
    from gexp_jax.report.tables.markup import as_csv
    from gexp_jax.report.tables.table_formats import written
    from gexp_jax.report.tables.terminal import print_tables, print_text

    headline = fit_tables.headline(analysis)
    tables = fit_tables.tables(analysis, level)
    if format == "terminal":
        print_text(headline)
        print()
        print_tables(tables)
    elif format == "csv":
        print(as_csv(fit_tables.numbers(analysis)), end="")
    else:  # these are pasted elsewhere, so they must carry their own warnings
        tables[0] = tables[0]._replace(notes=[f"{headline}.", *analysis.warnings])
        print(written(tables, format), end="")


def _under_scheme(sample: "Sample", scheme: str | None, n: int | None) -> "Sample":
    from gexp_jax.data.schemes.scheme_text import find_scheme, observed_under

    if scheme is not None:
        return observed_under(find_scheme(scheme), sample, n)
    if n is not None:
        raise SpecificationError("--n needs --scheme, to say when the other units were censored.")
    return sample


def _method_names(given: list[str] | None) -> list[str]:
    names = [name.lower().replace("-", "_") for name in split_commas(given)]
    if not names:
        return ["mle"]
    return names


def _warnings_of_unused_flags(flags: Sequence[str], analysis: "Analysis") -> list[str]:
    """For each flag that belongs to none of the methods that were run."""
    from gexp_jax.inference.analysis import options_of
    from gexp_jax.inference.methods import METHODS

    warnings = []
    for flag in reversed(flags):
        methods = [name for name, method in METHODS.items() if options_of(method, {_OPTIONS[flag]: True})]
        if not analysis.results.keys() & methods:
            warnings.append(
                f"--{flag.replace('_', '-')} was not used: it is for --method {', '.join(methods)}."
            )
    return warnings


@with_data
def fit(
    data: DataArgument,
    context: typer.Context,
    family: Annotated[str, typer.Option(help=f"The family: {FAMILY_HELP}")] = "ge",
    fix: Fix = None,
    formula: Annotated[
        list[str] | None,
        typer.Option(help="A parameter's covariates, as 'lam ~ age + C(arm)'. May be repeated."),
    ] = None,
    scheme: Annotated[str | None, typer.Option(help=_SCHEME)] = None,
    n: Annotated[int | None, typer.Option("--n", help="The units on test, if --scheme needs them.")] = None,
    method: Annotated[list[str] | None, typer.Option(help=_METHODS)] = None,
    prior: Annotated[list[str] | None, typer.Option(help=_PRIORS)] = None,
    target: Annotated[list[str] | None, typer.Option(help=_TARGETS)] = None,
    loss: Annotated[list[str] | None, typer.Option(help=_LOSSES)] = None,
    level: Annotated[float, typer.Option(help="The level of intervals.")] = 0.95,
    interval: Annotated[str | None, typer.Option(help="Add credible intervals: equal_tailed or hpd.")] = None,
    seed: Annotated[int, typer.Option(help="The seed of the samplers.")] = 0,
    search: Annotated[str | None, _option(_SEARCHES)] = None,
    start: Annotated[list[str] | None, _option("Starting values, as alpha=2,lam=0.5.")] = None,
    draws: Annotated[int | None, _option("Draws for each chain of a sampler.")] = None,
    chains: Annotated[int | None, _option("Chains of gibbs, metropolis or nuts.")] = None,
    burn_in: Annotated[int | None, _option("Sweeps of each chain before the first draw.")] = None,
    thin: Annotated[int | None, _option("Keep one sweep in so many.")] = None,
    target_acceptance: Annotated[
        float | None, _option("For nuts; raise it if there are divergences.")
    ] = None,
    collapse: Annotated[bool | None, _option("Whether gibbs integrates out a conjugate exponent.")] = None,
    nodes: Annotated[int | None, _option("Quadrature nodes for each parameter.")] = None,
    tolerance: Annotated[float | None, _option("The relative error that quadrature accepts.")] = None,
    coordinates: Annotated[str | None, _option("For tierney_kadane: natural or unconstrained.")] = None,
    distance: Annotated[
        str | None, _option("For minimum_distance: cvm (default), ad, rtad, ltad, ls, wls or percentile.")
    ] = None,
    positions: Annotated[
        str | None, _option("For ls, wls and percentile: mean (default), benard, blom or hazen.")
    ] = None,
    moments: Annotated[str | None, _option("For moments: raw (default), or l for L-moments.")] = None,
    resamples: Annotated[int | None, _option("For the bootstrap; 1000 by default.")] = None,
    bootstrap_kind: Annotated[str | None, _option("nonparametric (default), or parametric.")] = None,
    bootstrap_interval: Annotated[str | None, _option("percentile (default), basic, t or bca.")] = None,
    format: TableFormat = "terminal",
    json: Json = False,
    report: report_option.Report = None,
) -> None:
    """Fit a family to data by one method, or by several side by side."""
    from gexp_jax.families.lookup import find_family
    from gexp_jax.inference.analysis import analyse
    from gexp_jax.model.regression.regression_model import with_formulas
    from gexp_jax.report import fit_tables

    kind = checked_format(format, json)
    path = report_option.checked(report)
    flags = [name for name in _OPTIONS if context.params[name] not in (None, (), [])]
    options = {_OPTIONS[name]: context.params[name] for name in flags}
    if start:
        options["start"] = parse_fixed(start, "--start")
    model = with_formulas(find_family(family), formula).fix(**parse_fixed(fix))
    analysis = analyse(
        model,
        _under_scheme(data.read(model), scheme, n),
        _method_names(method),
        prior=prior or None,
        targets=split_commas(target),
        losses=split_commas(loss),
        level=level,
        interval=interval,
        seed=seed,
        options=options,
    )
    warnings = _warnings_of_unused_flags(flags, analysis)
    if analysis.prior is None and (prior or loss or interval):
        warnings.append("--prior, --loss and --interval need a Bayesian --method, so they were not used.")
    warnings += analysis.warnings
    for message in warnings:
        notify(f"warning: {message}")
    warnings = [*data.warnings, *warnings]
    if json:
        print_json({**fit_tables.document(analysis), "warnings": warnings})
    else:
        _print(analysis, level, kind)
    if path:
        from gexp_jax.report.page_contents import fit_page

        report_option.save(path, fit_page(analysis, level, warnings), context)
    if not all(estimate.usable for estimate in analysis.estimates):
        raise typer.Exit(1)
