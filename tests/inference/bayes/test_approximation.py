"""The warning that an expansion is likely to be far off."""

import warnings

import numpy as np
import pytest

import gexp_jax as gx
from gexp_jax.numerics.compiler.compilation import trace_counts


@pytest.mark.slow
def test_lindley_warns_on_ew_and_keeps_its_status(bearings, gexp):
    with pytest.warns(gx.AccuracyWarning, match="7.586 for the posterior mean of alpha.*quadrature"):
        posterior = gx.lindley(gx.EW, bearings, prior="weak")
    assert posterior.status == "ok" and posterior.estimate("alpha").status == "ok"
    run = gexp("fit", "ball-bearings", "--family", "ew", "--prior", "weak", "--method", "lindley", "--json")
    assert run.code == 0 and run.err.count("far off") == 1 and "far off" in run.json["warnings"][0]
    with warnings.catch_warnings(action="error"):
        gx.lindley(gx.GE, bearings)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", [gx.lindley, gx.tierney_kadane])
def test_the_warning_finds_the_far_and_spares_the_near(method):
    rng, gaps, warned = np.random.default_rng(0), [], []
    cases = [
        (
            gx.GE,
            {"alpha": 2.0, "lam": 1.0},
            lambda: gx.priors.gamma(shape=rng.uniform(1, 6), rate=rng.uniform(0.3, 6)),
        ),
        (gx.EW, {"alpha": 2.0, "beta": 1.5, "lam": 1.0}, gx.priors.weak),
        (gx.EEG.fix(lam=1), {"alpha": 2.0, "p": 0.6}, gx.priors.weak),
    ]
    for family, truth, make_prior in cases:
        for seed in range(100):
            x, prior = np.asarray(family.sample(seed, 32, **truth))[: rng.integers(5, 33)], make_prior()
            posterior, exact = (
                method(family, x, prior=prior),
                gx.quadrature(family, x, prior=prior, nodes=49, check=False),
            )
            if posterior.status == "ok":
                sd = [exact.variance(name).value ** 0.5 for name in family.parameters]
                gaps.append(
                    np.max(
                        [abs(a.unchecked - b.value) for a, b in zip(posterior.estimates(), exact.estimates())]
                        / np.array(sd)
                    )
                )
                warned.append("far off" in posterior.message)
    gaps, warned = np.array(gaps), np.array(warned)
    far, near = warned[gaps > 0.5], warned[gaps < 0.1]
    print(f"{len(gaps)} cases: warned on {far.sum()} of {len(far)} far, and {near.sum()} of {len(near)} near")
    assert len(gaps) >= 200 and far.sum() >= 0.9 * len(far) and near.mean() <= 0.05


def test_the_approximations_share_their_intervals_programs_and_agree_with_a_curve(bearings):
    first, second = gx.lindley(gx.Weibull, bearings), gx.tierney_kadane(gx.Weibull, bearings)
    for target in ("beta", "hazard:40"):
        first.interval(target, kind="hpd")
    before = trace_counts.copy()
    ends = second.interval("hazard:60", kind="hpd")
    assert sum((trace_counts - before).values()) <= 1  # its own third derivatives
    curve = second.interval(gx.hazard([60.0]), kind="hpd")  # a curve takes one program
    assert (ends.lower, ends.upper) == pytest.approx((curve.lower[0], curve.upper[0]), rel=1e-9)
