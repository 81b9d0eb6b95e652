"""The estimators that papers set beside the MLE, on the generators of the zoo, against mpmath."""

import functools

import mpmath as mp
import numpy as np
import pytest
from scipy import stats
from zoo_laws import BASES, GENERATORS, RANGES, Member, beside, partials

import gexp_jax as gx

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::gexp_jax.errors.StatusWarning")]

VALUES = {"a": 1.7, "b": 1.3, "c": 1.6, "lam": 0.8, "t": 0.4, "p": 0.3, "s": -0.7}
N = 24
RANKS = np.arange(1, N + 1)
BASE_OF = dict(zip(GENERATORS, ["lindley", "lomax", "gompertz"] * 9))
# These multiply the base's hazard, which a parameter of the other two bases does as well.
BASE_OF |= dict.fromkeys(["exponentiated_generalized", "two_stages"], "lindley")
# The Lindley has only its rate, which is known, and these generators add no parameter.
BASE_OF |= dict.fromkeys(["sine", "arctangent"], "weibull")
# On the Gompertz, its parameter and that of the base would enter only as their product.
BASE_OF["half_logistic"] = "weibull"
# With these, mpmath takes many minutes over the quantiles.
INCOMPLETE_FUNCTIONS = ("beta", "gamma", "second_gamma")
PAIRS = [pair for pair in BASE_OF.items() if pair[0] not in INCOMPLETE_FUNCTIONS]


def family_and_sample(generator, base):
    """The base's rate is known. The sample lies near the family's quantiles, so that each estimate exists."""
    member = Member(GENERATORS[generator], BASES[base])
    names = gx.Family.from_cdf(member.text).parameters
    family = gx.Family.from_cdf(member.text, **{n: gx.interval(*RANGES[n]) for n in names if n in RANGES})
    family = family.fix(lam=VALUES["lam"])
    levels = (RANKS - 0.4 + 0.05 * np.sin(RANKS)) / (N + 0.2)
    return member, family, np.asarray(family.quantile(levels, **{n: VALUES[n] for n in family.parameters}))


def quantile(member, params, level, near):
    def excess(log_time):
        return member.logs(mp.exp(log_time), params)[1] - mp.log(level)

    return mp.exp(mp.findroot(excess, (mp.log(near), mp.log(near) + 0.01)))


def distance(kind, member, times, free):
    params = {**free, "lam": mp.mpf(VALUES["lam"])}
    if kind == "percentile":
        levels = [mp.mpf(int(i)) / (N + 1) for i in RANKS]
        return mp.fsum((x - quantile(member, params, q, x)) ** 2 for x, q in zip(times, levels))
    _, below, above = zip(*(member.logs(x, params) for x in times))
    total = 2 * mp.fsum(map(mp.exp, below))
    if kind == "ltad":
        return total - mp.fdot((2 * RANKS - 1).tolist(), below) / N
    return -total - mp.fdot((2 * (N - RANKS) + 1).tolist(), above) / N


def newton_step(function, point):
    found, span = partials(function, point, 2), range(len(point))
    hessian = mp.matrix([[found[min(i, j), max(i, j)] for j in span] for i in span])
    return np.array((hessian**-1 * mp.matrix([found[j,] for j in span])).tolist(), float).ravel()


def l_moment(member, params, order, times):
    def integrand(log_time):
        density, below, _ = member.logs(mp.exp(log_time), params)
        return mp.exp(2 * log_time + density) * mp.legendre(order - 1, 2 * mp.exp(below) - 1)

    knots = np.log([times[0], times[N // 2], times[-1]])
    last = 1 if member.base is BASES["gompertz"] else 5  # its survival underflows twice over
    reach = [knots[-1] + last] + [knots[-1] + 60] * (member.base is BASES["lomax"])
    return float(mp.quad(integrand, [knots[0] - 30, knots[0] - 4, *knots, *reach], maxdegree=4))


@pytest.mark.parametrize(("generator", "base"), PAIRS)
def test_estimates_solve_their_equations(generator, base):
    member, family, times = family_and_sample(generator, base)
    fits = {kind: gx.minimum_distance(family, times, kind=kind) for kind in ("rtad", "ltad", "percentile")}
    solved = {kind: fit.params for kind, fit in fits.items() if fit.status == "ok"}
    assert solved
    with mp.workdps(90):  # two differences of 1e-30 leave 30 digits
        for kind, point in solved.items():
            step = newton_step(functools.partial(distance, kind, member, times), point)
            assert np.all(abs(step) < 1e-6 * np.abs(list(point.values()))), kind

    fit, orders = gx.moments(family, times, kind="l"), range(1, len(family.parameters) + 1)
    if fit.status == "ok":
        with mp.workdps(25):
            params = {**beside(fit.params), "lam": mp.mpf(VALUES["lam"])}
            exact = [l_moment(member, params, order, times) for order in orders]
        assert exact == pytest.approx(stats.lmoment(times, list(orders), standardize=False), rel=1e-6)
