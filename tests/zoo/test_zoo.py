"""Generators times bases, typed as printed, against mpmath. The quick run takes a few of the products.

With ZOO_COUNTS set to a file's name, each test adds to it how many numbers were not computable.
"""

import functools
import itertools
import json
import os
import warnings
import zlib

import mpmath as mp
import numpy as np
import pytest
from zoo_laws import BASES, DIGITS, GENERATORS, RANGES, Member, beside, partials

import gexp_jax as gx
from gexp_jax.families import function_values
from gexp_jax.model import point_values

SIXTH_DIGIT = 5e-7
REMOTE = -750  # the logarithm of a probability that no float can hold
QUICK = [("kumaraswamy", "weibull"), ("logarithmic", "lomax"), ("cosine", "gompertz")]
QUICK_QUANTILES = [("marshall_olkin", "weibull")]
QUICK_FITS = [("alpha_power", "lindley")]


def over_zoo(quick):
    pairs = itertools.product(GENERATORS, BASES)
    cases = [pytest.param(*pair, marks=() if pair in quick else pytest.mark.slow) for pair in pairs]
    return pytest.mark.parametrize(("generator", "base"), cases)


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(DIGITS):
        yield


@functools.cache
def member_and_family(generator, base):
    member = Member(GENERATORS[generator], BASES[base])
    names = gx.Family.from_cdf(member.text).parameters
    ranges = {name: gx.interval(*RANGES[name]) for name in names if name in RANGES}
    return member, gx.Family.from_cdf(member.text, **ranges)


def seeded(*names):
    return np.random.default_rng(zlib.crc32(" ".join(names).encode()))


def ordinary(name, rng):
    if name in RANGES:
        return float(rng.uniform(*np.clip(RANGES[name], -3, 3)))
    return float(np.exp(rng.uniform(-0.8, 0.8)))


def extreme(name, rng, generator):
    if name in ("p", "t"):
        (lower, upper), gap = RANGES[name], 10 ** -rng.uniform(1, 12)
        return float(rng.choice([lower + gap, upper - gap]))
    if name == "s":
        return float(rng.choice([-1, 1]) * 10 ** rng.uniform(-6, 4))
    # mpmath's incomplete functions take minutes at larger shapes.
    decades = 3 if generator in ("beta", "gamma", "second_gamma") else 14
    return float(10 ** rng.uniform(*{"c": (-1.5, 1.5), "lam": (-3, 3)}.get(name, (-decades, decades))))


def near_singularity(point, singular, gap, rng):
    ((name, place),) = singular.items()
    centre = point[place] if isinstance(place, str) else place
    if centre == 0 and name != "s":
        return {**point, name: gap or 1e-20}
    return {**point, name: centre + rng.choice([-1, 1]) * gap}


def trial_points(generator, family, rng, count):
    """`count` each of ordinary, extreme and, if there are any, nearly singular points."""
    names, singular = family.parameters, GENERATORS[generator].singular
    usual = [{name: ordinary(name, rng) for name in names} for _ in range(count)]
    points = [*usual, *({name: extreme(name, rng, generator) for name in names} for _ in range(count))]
    gaps = [0.0, *10 ** -rng.uniform(2, 14, count)] if singular else []
    return points + [near_singularity(point, singular, gap, rng) for point, gap in zip(usual, gaps)]


class Counts:
    """Compares numbers, and counts those that the compiled program, and then the referee, gave up on.

    Where terms cancel at a remote point, the referee may need millions of digits. It may give up there.
    """

    def __init__(self, **labels):
        self.labels, self.wrong = labels, []
        self.counts = {"numbers": 0, "not_computable": 0, "nan": 0, "remote_nan": 0}
        self.is_remote = False

    def compare(self, what, compiled, final, right, allowance=0.0):
        if not abs(right) < 1e300:
            return
        self.counts["numbers"] += 1
        self.counts["not_computable"] += bool(np.isnan(compiled))
        self.counts["remote_nan" if self.is_remote else "nan"] += bool(np.isnan(final))
        for ours in (compiled, final):
            if abs(ours - float(right)) > SIXTH_DIGIT * abs(right) + allowance + 1e-300:
                self.wrong.append((what, float(ours), float(right)))

    def finish(self, most_nan):
        path = os.environ.get("ZOO_COUNTS")
        if path:
            with open(path, "a") as file:
                print(json.dumps(self.labels | self.counts), file=file)
        assert self.wrong == []
        assert self.counts["numbers"] > 0
        assert self.counts["nan"] <= most_nan * self.counts["numbers"]


def without_referee(monkeypatch, module, call):
    """What a call gives under jit, but from the program that is compiled already."""
    with monkeypatch.context() as patch:
        patch.setattr(module, "is_eager", lambda: False)
        return call()


@over_zoo(QUICK)
def test_values_are_right_or_nan(generator, base, monkeypatch):
    (member, family), rng = member_and_family(generator, base), seeded(generator, base, "values")
    points = trial_points(generator, family, rng, 30)
    times = np.array([10 ** rng.uniform(-6, 2.5) / point["lam"] for point in points])
    columns = {name: np.array([point[name] for point in points]) for name in family.parameters}
    names = ("logpdf", "logcdf", "logsf")

    def ours():
        return np.array([getattr(family, name)(times, **columns) for name in names]).T

    counts = Counts(generator=generator, base=base, kind="values")
    for x, point, *rows in zip(times, points, without_referee(monkeypatch, function_values, ours), ours()):
        try:
            right = member.logs(x, beside(point))
        except OverflowError:
            continue
        counts.is_remote = min(right) < REMOTE
        for name, compiled, final, own in zip(names, *rows, right):
            counts.compare((name, x, point), compiled, final, own, 1e-8 * (name == "logpdf"))
    counts.finish(most_nan=0.02)


@pytest.mark.filterwarnings("ignore:A quantile of .* is NaN")
@over_zoo(QUICK_QUANTILES)
def test_quantiles_have_the_right_tails(generator, base):
    """In a remote tail that the formula cancels away, a quantile may be NaN."""
    (member, family), rng = member_and_family(generator, base), seeded(generator, base, "quantiles")
    point = {name: ordinary(name, rng) for name in family.parameters}
    levels = np.array([1e-30, 1e-9, 0.01, 0.3, 0.5, 0.9, 1 - 1e-9])
    times = np.asarray(family.quantile(levels, **point))
    assert np.isfinite(times[2:-1]).all()
    for level, time in zip(levels, times):
        if 0 < time < np.inf:
            _, below, above = member.logs(time, beside(point))
            assert float(below - above) == pytest.approx(np.log(level) - np.log1p(-level), abs=SIXTH_DIGIT)


def typical_size(right, index):
    """A mixed derivative, or a score, that is far below the pure ones beside it need not have six digits."""
    degree = max(len(index), 2)
    return float(mp.fprod(abs(right[(j,) * degree]) ** (1 / degree) for j in index))


@over_zoo(QUICK)
def test_derivatives_are_right_or_nan(generator, base, monkeypatch):
    (member, family), rng = member_and_family(generator, base), seeded(generator, base, "derivatives")
    counts, failed = Counts(generator=generator, base=base, kind="derivatives"), [1, 1, 0]
    for point in trial_points(generator, family, rng, 4):
        times = np.array([0.2, 1.9, 0.8]) * np.exp(rng.uniform(-0.5, 0.5, 3)) / point["lam"]
        try:
            right = partials(functools.partial(member.loglik, times, failed), point, 3)
        except OverflowError:
            continue
        ours = functools.partial(gx.loglik_derivatives, family, gx.Sample(times, event=failed), point)
        results = without_referee(monkeypatch, point_values, ours), ours()
        counts.is_remote = right[()] < REMOTE
        for index, own in right.items():
            compiled, final = (np.asarray(result[len(index)])[index] for result in results)
            counts.compare(
                (index, times, point), compiled, final, own, 1e-9 * typical_size(right, index) + 1e-25
            )
    counts.finish(most_nan=0.1)


@pytest.mark.parametrize("censored", [False, True])
@over_zoo(QUICK_FITS)
def test_a_fit_is_a_true_maximum_or_says_that_it_is_none(generator, base, censored):
    (member, family), rng = member_and_family(generator, base), seeded(generator, base, "fits")
    truth = {name: ordinary(name, rng) for name in family.parameters}
    times = np.asarray(family.sample(int(rng.integers(1000)), 40, **truth))
    end = np.quantile(times, 0.8) if censored else np.inf
    times, failed = np.minimum(times, end), times < end
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gx.StatusWarning)
        fit = gx.mle(family, gx.Sample(times, event=failed))
    loglik, point = functools.partial(member.loglik, times, failed), fit.params
    counts = Counts(generator=generator, base=base, kind="fits", status=str(fit.status))

    with mp.workdps(DIGITS + int(np.log10(max(1, *point.values())))):  # a ridge may end near 1e260
        counts.compare(("loglik", point), fit.loglik, fit.loglik, loglik(beside(point)), 1e-7)
    assert fit.is_local or fit.loglik >= loglik(beside(truth)) - 1e-7
    if fit.status == "ok":
        right, span = partials(loglik, point, 2), range(len(point))
        covariance = (-mp.matrix([[right[min(i, j), max(i, j)] for j in span] for i in span])) ** -1
        step = covariance * mp.matrix([right[j,] for j in span])
        for j, name in enumerate(point):
            sd = mp.sqrt(covariance[j, j])
            counts.compare(name, point[name], point[name], point[name] + step[j], 1e-7 * float(sd))
            counts.compare(f"stderr of {name}", fit.stderr[name], fit.stderr[name], sd)
    counts.finish(most_nan=0)
