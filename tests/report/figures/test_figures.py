"""Figures are checked by the numbers that they draw, against SciPy and closed forms."""

import io
from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import integrate, optimize, stats

import gexp_jax as gx
from gexp_jax.report.figures.surfaces import likelihood_surface, posterior_surface

UNIT = gx.GE.fix(alpha=1.0, lam=1.0)
CENSORED = gx.Sample([1.0, 2.0, 3.0, 4.0, 6.0], event=[1, 0, 1, 1, 0])  # Kaplan-Meier: 4/5, 8/15, 4/15
GROUPED = gx.Sample(lower=[0, 1, 2, 4], upper=[1, 2, 4, np.inf], count=[10, 5, 4, 1])
OVERLAPPING = gx.Sample(lower=[0, 1, 2], upper=[2, 3, 5])


def ge(alpha, lam):
    return stats.exponweib(alpha, 1, scale=1 / lam)


def line(ax, label):
    return next(found for found in ax.lines if found.get_label().startswith(label))


def legend(ax):
    return [text.get_text().replace("\n", " ") for text in ax.get_legend().get_texts()]


def band_at(ax, x):
    corners = ax.collections[0].get_paths()[0].vertices
    heights = corners[corners[:, 0] == x, 1]
    return heights.min(), heights.max()


def is_dotted(drawn):
    return drawn._unscaled_dash_pattern[1] == (1, 2.2)


def failed(result, status):
    code = np.int8(gx.Status(status).code)
    if isinstance(result, gx.Fit):
        return replace(result, optimum=result.optimum._replace(code=code))
    return replace(result, code=code)


@pytest.fixture(scope="module")
def fit(bearings):
    return gx.mle(gx.GE, bearings)


@pytest.fixture(scope="module")
def posterior(bearings):
    return gx.lindley(gx.GE, bearings, check=False)


def test_survival_over_kaplan_meier_with_a_band(fit, bearings, ax):
    assert gx.plots.survival(fit, ax=ax) is ax
    t, drawn = line(ax, "ge").get_data()
    assert drawn == pytest.approx(ge(5.28321119, 0.0322960910).sf(t), rel=1e-6)
    times, steps = line(ax, "Kaplan").get_data()
    assert steps == pytest.approx([np.mean(bearings.times > time) for time in times])
    point = fit.estimate(gx.survival(t[90]))
    assert band_at(ax, t[90]) == pytest.approx((point.lower, point.upper))


@pytest.mark.parametrize(
    ("figure", "exact"),
    [("density", ge(2.5, 0.3).pdf), ("hazard", lambda t: ge(2.5, 0.3).pdf(t) / ge(2.5, 0.3).sf(t))],
)
def test_a_family_with_no_data(figure, exact, ax):
    getattr(gx.plots, figure)(gx.GE.fix(alpha=2.5, lam=0.3), until=9.0, ax=ax)
    t, drawn = ax.lines[0].get_data()
    assert drawn == pytest.approx(exact(t)) and ax.get_xlim() == (0, 9) and ax.get_ylim()[1] > drawn.max()


def test_a_posterior_is_drawn_as_its_mean(posterior, ax):
    gx.plots.density(posterior, until=400.0, ax=ax)
    t, drawn = line(ax, "ge, lindley").get_data()
    beyond_50 = 1 - np.interp(50, t, integrate.cumulative_trapezoid(drawn, t, initial=0))
    assert beyond_50 == pytest.approx(0.67938, abs=2e-3)  # the exact posterior mean; the MLE gives 0.690


def test_censored_units_weigh_on_the_histogram_and_are_marked(ax):
    gx.plots.density(UNIT, data=CENSORED, bins=[0, 2, 4, 6], ax=ax)
    assert [bar.get_height() * 2 for bar in ax.patches] == pytest.approx([1 / 5, 8 / 15, 0])
    marks = line(gx.plots.survival(UNIT, data=CENSORED, ax=Figure().subplots()), "censored")
    assert marks.get_xydata() == pytest.approx(np.array([[2, 4 / 5], [6, 4 / 15]]))


@settings(max_examples=12)
@given(st.lists(st.floats(1e-3, 1e3), min_size=1, max_size=30))
def test_a_complete_samples_histogram_has_area_one(times):
    bars = gx.plots.density(UNIT, data=times, ax=Figure().subplots()).patches
    assert sum(bar.get_height() * bar.get_width() for bar in bars) == pytest.approx(1)


def test_grouped_data_are_known_only_at_their_edges(ax):
    gx.plots.survival(UNIT, data=GROUPED, ax=ax)
    assert line(ax, "observed").get_xydata() == pytest.approx(np.array([[1, 0.5], [2, 0.25], [4, 0.05]]))
    bars = gx.plots.density(UNIT, data=GROUPED, ax=Figure().subplots()).patches
    assert [bar.get_height() for bar in bars] == pytest.approx([0.5, 0.25, 0.1])


def test_truncated_data_meet_the_conditional_curve(bearings, ax):
    sample = gx.Sample(bearings.times[3:], entry=np.full(20, 35.0))
    fit = gx.mle(gx.GE, bearings)
    gx.plots.survival(fit, data=sample, ax=ax)
    t, drawn = line(ax, "ge").get_data()

    def conditional(*params):
        return ge(*params).sf(t[60]) / ge(*params).sf(35)

    point = np.array(list(fit.params.values()))
    assert drawn[60] == pytest.approx(conditional(*point)) and "given survival to 35" in ax.get_ylabel()
    slope = optimize.approx_fprime(point, lambda p: stats.logistic.ppf(conditional(*p)), 1e-7 * point)
    width = np.diff(stats.logistic.ppf(band_at(ax, t[60])))
    assert width == pytest.approx(2 * 1.959964 * np.sqrt(slope @ fit.covariance @ slope), rel=1e-4)


def test_overlapping_intervals_are_never_drawn_as_if_exact(ax):
    assert "Turnbull" in legend(gx.plots.survival(UNIT, data=OVERLAPPING, ax=ax))[0]
    for figure in (gx.plots.probability, gx.plots.ttt):
        with pytest.raises(gx.DataError, match="overlap"):
            figure(UNIT, data=OVERLAPPING, ax=ax)
    with pytest.raises(gx.DataError, match="exact failure times"):
        gx.plots.ttt(GROUPED, ax=ax)


def test_probability_plots():
    x, positions = np.array([0.2, 0.5, 1.0, 3.0]), np.array([1, 3, 5, 7]) / 8

    def drawn(kind):
        return gx.plots.probability(UNIT, data=x, kind=kind, ax=Figure().subplots()).lines[0].get_data()

    assert np.array(drawn("pp")) == pytest.approx(np.array([positions, stats.expon.cdf(x)]))
    assert np.array(drawn("qq")) == pytest.approx(np.array([stats.expon.ppf(positions), x]))
    assert np.array(drawn("weibull")) == pytest.approx(np.array([x, -np.log1p(-positions)]))


def test_total_time_on_test(ax):
    x = np.array([1.0, 2.0, 4.0, 8.0])
    classical = np.append(0, np.cumsum(x) + x * [3, 2, 1, 0]) / x.sum()
    assert np.array(gx.plots.ttt(x, ax=ax).lines[0].get_data()) == pytest.approx(
        np.array([np.arange(5) / 4, classical])
    )
    u, scaled = line(gx.plots.ttt(UNIT, data=CENSORED, ax=Figure().subplots()), "ge").get_data()
    assert scaled == pytest.approx(u, abs=1e-4)  # a constant hazard, under censoring too


def test_the_profile_is_the_closed_form(fit, bearings, ax):
    lam, drawn = line(gx.plots.profile(fit, "lam", ax=ax), "ge").get_data()
    alpha = -23 / np.log1p(-np.exp(-np.outer(bearings.times, lam))).sum(0)
    assert drawn == pytest.approx(ge(alpha, lam).logpdf(bearings.times[:, None]).sum(0))
    assert line(ax, "95% interval").get_ydata()[0] == pytest.approx(fit.loglik - stats.chi2.ppf(0.95, 1) / 2)


def test_likelihood_contours_lie_at_the_chi_square_cut(fit, bearings, ax):
    gx.plots.contours(fit, "lam", "alpha", levels=[0.9], ax=ax)
    lam, alpha = ax.collections[0].get_paths()[0].vertices.T
    ratio = 2 * (fit.loglik - ge(alpha, lam).logpdf(bearings.times[:, None]).sum(0))
    assert ratio == pytest.approx(stats.chi2.ppf(0.9, 2), abs=0.03) and ax.get_xlabel() == "λ"


def test_posterior_regions_hold_their_mass(posterior, bearings):
    surface = posterior_surface(posterior, (0, 1), np.array([0.9, 0.5]))
    alpha, lam = np.meshgrid(np.linspace(0.3, 40, 400), np.linspace(0.004, 0.08, 200))
    log_density = ge(alpha, lam).logpdf(bearings.times[:, None, None]).sum(0) - np.log(alpha * lam)
    mass = np.exp(log_density) / np.exp(log_density).sum()
    assert [mass[log_density >= cut].sum() for cut in surface.cuts] == pytest.approx([0.9, 0.5], abs=0.01)


def test_a_marginal_density(posterior, ax):
    gx.plots.marginals(posterior, "alpha", limits=(0, 30), ax=ax)
    alpha, height = ax.lines[0].get_data()
    assert integrate.trapezoid([height, alpha * height], alpha) == pytest.approx([1, 5.346], rel=0.02)


@pytest.mark.parametrize("figure", ["survival", "density", "hazard", "ttt"])
def test_a_fit_without_a_maximum_is_dotted_and_named(figure, fit, ax):
    getattr(gx.plots, figure)(failed(fit, "no_finite_maximum"), ax=ax)
    assert is_dotted(line(ax, "ge (no_finite_maximum")) and not ax.collections


def test_what_has_no_meaning_is_not_drawn(fit, posterior, ax):
    improper = failed(posterior, "improper")
    gx.plots.marginals(
        {"a": improper, "b": failed(posterior, "not_converged")}, "alpha", limits=(0, 30), ax=ax
    )
    assert legend(ax) == ["a (improper: not drawn)", "b (not_converged)"]
    assert not len(ax.lines[0].get_xdata()) and is_dotted(ax.lines[1])
    assert not len(line(gx.plots.survival(improper, ax=Figure().subplots()), "ge").get_xdata())
    for result in (improper, failed(fit, "not_converged")):
        empty = gx.plots.contours(result, ax=Figure().subplots())
        assert not empty.has_data() and result.status in empty.texts[0].get_text()


def test_a_boundary_fit_is_named_and_has_no_band(fit, ax):
    gx.plots.hazard(failed(fit, "boundary"), ax=ax)
    assert legend(ax) == ["ge (boundary)"] and not ax.collections


@pytest.mark.parametrize("label", [r"$\oops{$", "_hidden", r"a\$b$ $c$", "50% & <b>"])
def test_users_text_stays_text(label, ax):
    gx.plots.hazard({label: UNIT}, until=1.0, ax=ax).legend()  # a legend made anew is safe too
    file = io.StringIO()
    with mpl.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(file, format="svg")
    assert (
        label.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;") + "</text>" in file.getvalue()
    )


def test_a_new_figure_changes_no_setting_and_styles_go_on():
    from matplotlib import pyplot

    pyplot.close(pyplot.figure())  # the first figure settles the back end
    before = dict(mpl.rcParams)
    ax = gx.plots.hazard(UNIT.fix(lam=2.0), until=1.0, ax=gx.plots.hazard(UNIT.fix(lam=9.0), until=5.0))
    assert dict(mpl.rcParams) == before and ax.lines[0].get_color() != ax.lines[1].get_color()
    assert ax.get_xlim() == (0, 5) and ax.get_ylim()[1] > 9
    pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit, ax: gx.plots.survival(gx.GE, ax=ax), "free parameters"),
        (lambda fit, ax: gx.plots.survival(fit.data, ax=ax), "data="),
        (lambda fit, ax: gx.plots.survival([], ax=ax), "nothing to draw"),
        (
            lambda fit, ax: gx.plots.survival([fit, gx.mle(gx.GE, fit.data.rescaled(2))], ax=ax),
            "different data",
        ),
        (lambda fit, ax: gx.plots.survival(fit, level=95, ax=ax), "between 0 and 1"),
        (lambda fit, ax: gx.plots.hazard(fit, until=-1, ax=ax), "until"),
        (lambda fit, ax: gx.plots.hazard(fit, ax=ax.figure), "one matplotlib Axes"),
        (lambda fit, ax: gx.plots.density(fit, bins=[2, 1], ax=ax), "increasing edges"),
        (lambda fit, ax: gx.plots.density(fit, data=GROUPED, bins=3, ax=ax), "own cells"),
        (lambda fit, ax: gx.plots.probability(fit, kind="q", ax=ax), "qq"),
        (lambda fit, ax: gx.plots.probability(UNIT, ax=ax), "needs observations"),
        (lambda fit, ax: gx.plots.contours(fit, "lam", "lam", ax=ax), "two different"),
        (lambda fit, ax: gx.plots.profile(fit, "lambda", ax=ax), "Did you mean 'lam'"),
        (lambda fit, ax: gx.plots.marginals(fit, "lam", ax=ax), "posteriors"),
        (lambda fit, ax: gx.plots.trace(fit, "lam", ax=ax), "gx.gibbs"),
        (lambda fit, ax: gx.plots.study(fit, ax=ax), "gx.study"),
    ],
)
def test_bad_input(draw, message, fit, ax):
    with pytest.raises(gx.GexpError, match=message):
        draw(fit, ax)


def test_results_show_in_a_notebook(fit, posterior, bearings):
    results = [fit, fit.estimate("lam"), posterior, gx.profile(fit, "lam"), gx.kaplan_meier(bearings)]
    for result in results:
        assert result._repr_html_().count("<tr") == min(len(result.to_frame()), 41) + 1


def test_traces_and_histograms_of_draws(bearings, ax):
    known = gx.gibbs(gx.GE.fix(lam=0.03), bearings, key=0, check=False)
    gx.plots.trace(known, "alpha", ax=ax)
    assert np.array_equal([chain.get_ydata() for chain in ax.lines], known.draws["alpha"])
    assert "not_converged" in gx.plots.trace(failed(known, "not_converged"), "alpha", ax=ax).get_title("left")
    bars = gx.plots.marginals(known, "alpha", histogram=True, limits=(1, 9), ax=Figure().subplots()).patches[
        0
    ]
    exact = stats.gamma(23, scale=-1 / np.log1p(-np.exp(-0.03 * bearings.times)).sum())
    assert bars.get_data().values == pytest.approx(np.diff(exact.cdf(bars.get_data().edges)) / 0.2, abs=0.05)


@pytest.mark.slow
def test_a_credible_band(bearings, ax):
    gx.plots.survival(gx.quadrature(gx.GE, bearings, check=False), until=50.0, ax=ax)
    assert band_at(ax, 50.0) == pytest.approx((0.521, 0.817), abs=1e-3)


@pytest.mark.slow
def test_a_third_parameter_is_profiled_or_integrated_out():
    spread = np.linalg.inv([[1, 0.5, 0.6], [0.5, 2, 0.3], [0.6, 0.3, 1]])

    def normal(data, a, b, c):
        gap = [a - data[0], b - data[1], c - data[2]]
        return -sum(spread[i, j] * gap[i] * gap[j] for i in range(3) for j in range(3)) / 2

    model, levels = gx.Model(normal, a=gx.real, b=gx.real, c=gx.real), np.array([0.9, 0.5])
    profiled = likelihood_surface(gx.mle(model, np.zeros(3)), (0, 1), levels)
    pair = stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 2]])

    def exact(s):
        return pair.logpdf(np.stack(np.meshgrid(s.x, s.y, indexing="ij"), -1)) - pair.logpdf([0, 0])

    assert profiled.heights == pytest.approx(exact(profiled), abs=1e-6)
    drawn = posterior_surface(gx.importance(model, np.zeros(3), key=0, check=False), (0, 1), levels)
    mass = np.exp(exact(drawn)) / np.exp(exact(drawn)).sum()
    assert [mass[drawn.heights >= cut].sum() for cut in drawn.cuts] == pytest.approx(levels, abs=0.03)
