"""Maximum likelihood and Lindley's approximation over a batch, compilation apart."""

import ctypes
import functools
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import PEERS, MissingPeerError, Row, agree, fit_in_r, once, timed
from scipy import stats

import gexp_jax as gx

GE_TRUTH, REPLICATES = {"alpha": 2.0, "lam": 1.0}, 2**16
GE_LABEL = f"GE, n = 50, batch of {REPLICATES}, MLE and Lindley"


def draw(family: gx.Family, truth: dict[str, float], n: int, replicates: int) -> np.ndarray:
    return np.asarray(family.sample(1, (replicates, n), **truth))


def mle_and_lindley(family: gx.Family, x: np.ndarray) -> np.ndarray:
    post = gx.lindley(family, gx.batch(x))
    return np.stack([*post.fit.params.values(), *(estimate.value for estimate in post.estimates())], axis=1)


@functools.cache
def built_in_ge() -> tuple[np.ndarray, float, np.ndarray]:
    """The samples, our microseconds for one, and our results."""
    x = draw(gx.GE, GE_TRUTH, 50, REPLICATES)
    seconds, results = timed(lambda: mle_and_lindley(gx.GE, x), 9)
    return x, seconds / len(x) * 1e6, results


def against_c() -> Iterator[Row]:
    if not shutil.which("gcc"):
        raise MissingPeerError("gcc is not installed")
    x, ours, expected = built_in_ge()
    for flags in ("-O2", "-Ofast -march=native"):
        with tempfile.TemporaryDirectory() as folder:
            # Linked apart, since linking with -Ofast would change this process's floating-point mode.
            code, library = Path(folder, "ge.o"), Path(folder, "ge.so")
            subprocess.run(
                ["gcc", *flags.split(), "-fPIC", "-c", PEERS / "ge_lindley.c", "-o", code], check=True
            )
            subprocess.run(["gcc", "-shared", code, "-o", library, "-lm"], check=True)
            fit_all, found = ctypes.CDLL(str(library)).fit_all, np.empty_like(expected, order="C")
        call = functools.partial(fit_all, x.ctypes, len(x), 50, found.ctypes)
        yield Row(
            GE_LABEL,
            f"C, {flags}",
            ours,
            timed(call, 9)[0] / len(x) * 1e6,
            "µs",
            agree(expected, found, 1e-6),
        )


def _plain_jax(x: Any) -> Any:
    """What a JAX user would write first: Newton with `jax.hessian`, and dense third derivatives."""

    def loglik(theta: Any) -> Any:
        return jnp.sum(
            jnp.log(theta[0] * theta[1]) - theta[1] * x + (theta[0] - 1) * jnp.log(-jnp.expm1(-theta[1] * x))
        )

    def newton(state: Any) -> Any:
        def in_logs(u: Any) -> Any:
            return loglik(jnp.exp(u))

        step = jnp.linalg.inv(jax.hessian(in_logs)(state[0])) @ jax.grad(in_logs)(state[0])
        return state[0] - jnp.clip(step, -1, 1), abs(step).max(), state[2] + 1

    start = jnp.log(jnp.array([(x.mean() / x.std()) ** 2, 1.15 / x.std()]))
    theta = jnp.exp(jax.lax.while_loop(lambda s: (s[1] > 1e-8) & (s[2] < 30), newton, (start, jnp.inf, 0))[0])
    covariance = jnp.linalg.inv(-jax.hessian(loglik)(theta))
    pull = -1 / theta + jnp.einsum("jkl,kl->j", jax.jacfwd(jax.hessian(loglik))(theta), covariance) / 2
    return jnp.concatenate([theta, theta + covariance @ pull])


def against_plain_jax() -> Iterator[Row]:
    x, ours, expected = built_in_ge()
    plain, some = jax.jit(jax.vmap(_plain_jax)), 2**14
    seconds, found = timed(lambda: np.asarray(plain(x[:some])), 3)
    yield Row(
        GE_LABEL, "plain jit(vmap)", ours, seconds / some * 1e6, "µs", agree(expected[:some], found, 1e-6)
    )


@functools.cache
def scipy_loop() -> tuple[float, np.ndarray]:
    """The seconds for one fit, and the estimates."""
    x = built_in_ge()[0][:100]
    seconds, fits = once(lambda: np.array([stats.exponweib.fit(row, fc=1, floc=0) for row in x]))
    return seconds / len(x), np.stack([fits[:, 0], 1 / fits[:, 3]], axis=1)


def against_scipy() -> Iterator[Row]:
    (_, ours, expected), (seconds, found) = built_in_ge(), scipy_loop()
    yield Row(
        GE_LABEL, "SciPy loop, MLE only", ours, seconds * 1e6, "µs", agree(expected[:100, :2], found, 1e-3)
    )


def users_ge() -> Iterator[Row]:
    x, built_in, expected = built_in_ge()
    family = gx.Family.from_cdf("(1 - exp(-lam x))^alpha", alpha=gx.positive, lam=gx.positive)
    seconds, found = timed(lambda: mle_and_lindley(family, x))
    yield Row(
        "the same, typed as printed",
        "built-in GE",
        seconds / len(x) * 1e6,
        built_in,
        "µs",
        agree(found, expected, 1e-6),
    )


def _no_lower(fits: gx.Fit, theirs: np.ndarray) -> str:
    """`optim` may stop short, so the check is that it is never higher, and sometimes the same."""
    gap = fits.loglik[: len(theirs)] - theirs[:, 0]
    if np.nanmin(gap) < -1e-5 or np.nanquantile(gap, 0.05) > 1e-4:
        raise SystemExit(
            f"The log-likelihoods differ: by {np.nanmin(gap)} at least, {np.nanmedian(gap)} typically."
        )
    return f"R lower by over 1e-3 in {np.mean(~(gap < 1e-3)):.1%}"


def censored_ew() -> Iterator[Row]:
    family, replicates = gx.EW.fix(lam=1), 2**13
    batch = gx.schemes.type2(80).simulate(
        family, {"alpha": 0.4811, "beta": 1.1678}, n=100, key=1, replicates=replicates
    )
    theirs, logliks = fit_in_r("ew", np.asarray(batch.data.rows["exact"].time)[:1000])
    requests = [
        (t, loss) for t in ("alpha", "beta", "survival:0.5", "hazard:0.5") for loss in ("squared", "linex:2")
    ]

    def estimate() -> gx.Fit:
        post = gx.lindley(family, batch, prior=gx.priors.nassar_eissa(shape=3, mean=4))
        post.estimates(requests)
        return post.fit

    seconds, fits = timed(estimate, 3)
    label = f"EW, Type II (100, 80), batch of {replicates}, MLE and 8 Lindley estimates"
    yield Row(
        label, "R optim, MLE only", seconds / replicates * 1e6, theirs * 1e6, "µs", _no_lower(fits, logliks)
    )


def _against_optim(
    label: str, family: gx.Family, truth: dict[str, float], n: int, peer: str, count: int = 2**13
) -> Row:
    x = draw(family, truth, n, count)
    theirs, logliks = fit_in_r(peer, x[:500])
    seconds, fits = timed(lambda: jax.block_until_ready(gx.mle(family, gx.batch(x))), 2)
    return Row(
        f"{label}, n = {n}, batch of {count}, MLE",
        "R optim",
        seconds / len(x) * 1e6,
        theirs * 1e6,
        "µs",
        _no_lower(fits, logliks),
    )


def ew_and_ewg() -> Iterator[Row]:
    for count in (2**13, 2**11):
        truth = {"alpha": 2, "beta": 1.5, "lam": 1.0}
        yield _against_optim("EW, three parameters", gx.EW, truth, 50, "ew3", count)
    indomethacin = {"alpha": 1.3125, "beta": 1.0211, "p": 0.7672}
    yield _against_optim("EWG, lam known", gx.EWG.fix(lam=1), indomethacin, 100, "ewg")
    yield _against_optim("EWG, four parameters", gx.EWG, {**indomethacin, "lam": 1}, 100, "ewg4", 2**11)


def typed_families() -> Iterator[Row]:
    for name, cdf, truth in (
        ("Lomax", "1 - (1 + x/s)^(-a)", {"a": 2.0, "s": 1.0}),
        ("Gompertz", "1 - exp(-(a/b) (exp(b x) - 1))", {"a": 0.5, "b": 1.0}),
        ("Chen", "1 - exp(l (1 - exp(x^b)))", {"l": 0.5, "b": 0.8}),
    ):
        yield _against_optim(f"{name} typed as printed", gx.Family.from_cdf(cdf), truth, 50, name.lower())
