"""What cannot be traced says so in one sentence. Nothing here is compiled under the trace."""

import jax
import numpy as np
import pytest

import gexp_jax as gx

LAW = gx.Exponential
TIMES = np.arange(1.0, 9.0)
DOSE = {"dose": [0, 1] * 4}
REGRESSION = gx.regression(LAW, lam="dose")
TRUTH = {"lam[Intercept]": 0.0, "lam[dose]": 0.5}
GROUPS = gx.groups(a=LAW, b=LAW, shared="lam")


def grouped(times, group):
    return gx.loglik(GROUPS, gx.Sample(times, covariates={"group": group}), {"lam": 1.0})


# Each takes a traced number and a known bootstrap. Some need no traced argument to fail under jit.
UNTRACEABLE = {
    "expected_test": lambda s, _: gx.expected_test(LAW, {"lam": s}, n=3),
    "expected_test of constants": lambda s, _: gx.expected_test(LAW, {"lam": 1.0}, n=3),
    "simulate": lambda s, _: gx.simulate(REGRESSION, TRUTH, DOSE, key=0),
    "a dict of samples": lambda s, _: gx.loglik(GROUPS, {"a": s * TIMES, "b": TIMES}, {"lam": 1.0}),
    "a group": lambda s, _: grouped(TIMES, s * np.tile([1, 2], 4)),
    "given": lambda s, _: gx.survival(1.0, given={"dose": s}),
    "a table as given": lambda s, _: gx.mean(given={"dose": s * TIMES}),
    "balanced": lambda s, _: gx.losses.balanced("squared", s),
    "spacings of a regression": lambda s, _: gx.spacings(REGRESSION, gx.Sample(s * TIMES, covariates=DOSE)),
    "bootstrap": lambda s, known: gx.bootstrap(known.fit, key=0),
    "a bootstrap's estimate": lambda s, known: known.estimate("lam", level=s),
    "a bootstrap's bias": lambda s, known: known.bias(gx.survival(s)),
    "compare": lambda s, _: gx.compare([gx.GE], TIMES, fix={"alpha": s}),
    "goodness_of_fit": lambda s, _: gx.goodness_of_fit(LAW, TIMES, params={"lam": s}),
    "likelihood_ratio_test": lambda s, _: gx.likelihood_ratio_test(LAW.fix(lam=s), LAW, TIMES),
    "residuals": lambda s, known: gx.residuals(known.fit),
    "a level of kaplan_meier": lambda s, _: gx.kaplan_meier(TIMES, level=s),
    "a time of kaplan_meier": lambda s, _: gx.kaplan_meier(TIMES)(s),
    "a time of turnbull": lambda s, _: gx.turnbull(TIMES)(s),
}


@pytest.fixture(scope="module")
def known():
    return gx.bootstrap(gx.mle(LAW, TIMES), key=0, replicates=4)


@pytest.mark.parametrize("name", UNTRACEABLE)
def test_what_needs_known_values_says_so(name, known):
    with pytest.raises(gx.GexpError, match="cannot be traced"):
        jax.eval_shape(lambda s: UNTRACEABLE[name](s, known), 0.5)


def test_a_traced_sample_size_is_refused():
    with pytest.raises(gx.SpecificationError, match="whole number"):
        jax.eval_shape(lambda n: gx.expected_information(LAW, {"lam": 1.0}, n=n), 3)


def test_the_times_of_groups_can_be_traced_in_one_sample():
    assert jax.eval_shape(lambda s: grouped(s * TIMES, ["a", "b"] * 4), 0.5).shape == ()


def test_under_grad_alone_a_call_with_known_arguments_still_runs(known):
    slope = jax.grad(lambda s: s * known.bias("lam"))(0.5)
    assert slope == pytest.approx(known.bias("lam"))
