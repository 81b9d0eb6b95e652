"""Both sides of each known limit."""

import numpy as np
import pytest
from scipy import stats

import gexp_jax as gx

EW1 = gx.EW.fix(lam=1.0)
FIVE = gx.datasets.load("achcar-5")


def exists(post, target, loss=None):
    """Whether the expectation is judged finite. Lindley's own value may still be out of range."""
    status = post.estimates([(target, loss)])[0].status
    assert status in ("ok", "undefined", "does_not_exist")
    return status != "does_not_exist"


@pytest.mark.parametrize("name", ["achcar-5", "ball-bearings"])
def test_moments_of_alpha_end_at_the_tail_index(name):
    x = gx.datasets.load(name).times
    post, limit = gx.lindley(gx.GE, x), x.sum() / x.min() - len(x)
    assert exists(post, "alpha", gx.losses.entropy(-0.97 * limit))
    assert not exists(post, "alpha", gx.losses.entropy(-1.03 * limit))


def test_clustered_data_have_no_mean_of_alpha():
    assert not exists(gx.lindley(gx.GE, [1.0, 1.1, 1.15, 1.2, 1.3]), "alpha")
    assert exists(gx.lindley(gx.GE, [1.0, 1.2, 1.3, 1.4, 1.5]), "alpha")


def test_linex(bearings):
    post = gx.lindley(gx.GE, bearings)
    assert exists(post, "alpha", "linex:25") and not exists(post, "alpha", "linex:-1e-6")
    with pytest.warns(gx.StatusWarning, match="as alpha goes to infinity.*absolute loss"):
        assert np.isnan(post.estimate("alpha", "linex:-2").value)
    with_rate = gx.lindley(gx.GE, bearings, prior=gx.priors.gamma(shape=2, rate=0.5))
    assert exists(with_rate, "alpha", "linex:-0.49") and not exists(with_rate, "alpha", "linex:-0.51")
    five = gx.lindley(gx.GE, FIVE)
    assert exists(five, "lam", "linex:-0.52") and not exists(five, "lam", "linex:-0.55")


@pytest.mark.parametrize("n", [5, 23, 1500])
def test_the_mean_of_one_over_lam_never_exists_under_the_reciprocal_prior(n):
    x = stats.exponweib(2, 1).ppf((np.arange(5) + 0.5) / 5)
    post = gx.lindley(gx.GE, gx.Sample(x, count=n / 5))
    assert post.status == "ok" and exists(post, "lam") and exists(post, "alpha")
    assert not exists(post, "lam", "entropy:1") and not exists(post, "lam", "precautionary")
    if n == 23:
        assert not exists(post, "mean") and exists(post, "lam", "absolute")


def test_a_gamma_prior_on_lam_needs_shape_above_one(bearings):
    for shape, expected in ((0.8, False), (1.2, True)):
        post = gx.lindley(gx.GE, bearings, prior=gx.priors.gamma(shape=shape, rate=0.5))
        assert exists(post, "lam", "entropy:1") is expected


def test_linex_limits_with_one_unknown():
    x = np.array([0.3, 0.6, 0.9, 1.4, 2.0])
    q = -np.log(-np.expm1(-x)).sum()
    post = gx.lindley(gx.GE.fix(lam=1), x, prior=gx.priors.gamma(shape=3, rate=3))
    assert exists(post, "alpha", gx.losses.linex(-0.99 * (3 + q))) and not exists(
        post, "alpha", gx.losses.linex(-1.01 * (3 + q))
    )
    # exp(-c H) = R^c, and R falls like alpha as alpha goes to 0: the limit is -(n + shape).
    assert exists(post, "cumulative_hazard:0.5", "linex:-7.5") and not exists(
        post, "cumulative_hazard:0.5", "linex:-8.5"
    )
    counts = np.array([7, 6, 4, 2, 1])
    limit = 2 - counts[:4] @ np.log(-np.expm1(-np.arange(1.0, 5)))
    post = gx.lindley(
        gx.GE.fix(lam=1),
        gx.schemes.grouped([1, 2, 3, 4]).observe(counts),
        prior=gx.priors.gamma(shape=2, rate=2),
    )
    assert exists(post, "alpha", gx.losses.linex(-0.99 * limit)) and not exists(
        post, "alpha", gx.losses.linex(-1.01 * limit)
    )


@pytest.mark.filterwarnings("ignore::gexp_jax.errors.StatusWarning")
@pytest.mark.slow
def test_linex_of_the_weibull_shape_when_all_times_are_below_one():
    post = gx.quadrature(
        EW1, np.linspace(0.1, 0.95, 12), prior=gx.priors.nassar_eissa(shape=3, mean=4), nodes=65
    )
    low, high = (post.estimates([("beta", loss)])[0] for loss in ("linex:-0.24", "linex:-0.26"))
    assert low.status != "does_not_exist" and high.status == "does_not_exist"


def test_a_posterior_needs_two_distinct_values():
    assert gx.lindley(gx.GE, [1.0, 3.0]).status == "ok"
    with pytest.warns(gx.StatusWarning, match="improper"):
        post = gx.lindley(gx.GE, [2.0])
    assert post.estimates()[0].status == "improper"


def test_ew_is_improper_under_the_reciprocal_prior_and_weak_is_the_remedy(bearings):
    with pytest.warns(gx.StatusWarning, match="improper.*beta goes to infinity.*`weak`"):
        assert gx.lindley(gx.EW, bearings).fit.status == "ok"
    assert gx.lindley(gx.EW, bearings, prior="weak").status == "ok"


@pytest.mark.slow
def test_times_below_one_make_the_flat_ewg_posterior_improper():
    x = stats.fisk(4, scale=0.13).ppf((np.arange(66) + 0.5) / 66)
    with pytest.warns(gx.StatusWarning, match="improper"):
        assert gx.quadrature(gx.EWG.fix(lam=1), x, prior="flat").status == "improper"


def test_real_parameters_have_student_tails():
    """With three observations mu is t with 2 degrees of freedom, and 1 / sigma² is Gamma(1)."""
    post = gx.lindley(gx.Lognormal, [1.0, 2.0, 5.0])
    assert exists(post, "mu") and not exists(post, lambda mu: mu**2)
    assert exists(post, "sigma", "entropy:-1.8") and not exists(post, "sigma", "entropy:-2.2")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gexp_jax.errors.StatusWarning")
def test_an_expectation_that_one_remote_node_carries_is_not_ok(bearings):
    """The median is near 2^(-1/alpha) for a small alpha, so the mean of its reciprocal is infinite."""
    family = gx.Family.from_cdf("(G + G^2)/2", G="ge")
    posterior = gx.quadrature(family, bearings, prior="weak", check=False, nodes=49)
    assert posterior.estimate("median", gx.losses.entropy(1)).status != "ok"
