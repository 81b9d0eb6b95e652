import json
import os
import re
import signal
import subprocess
import sys

import pytest


def by_key(document):
    return {(e["method"], e["target"], e["loss"]): e for e in document["estimates"]}


def test_the_main_job(gexp):
    run = gexp("fit", "ball-bearings", "--method", "mle,lindley", "--json")
    document, found = run.json, by_key(run.json)
    assert run.code == 0 and (document["family"], document["n"], document["status"]) == ("ge", 23, "ok")
    assert (document["loglik"], document["aic"]) == pytest.approx((-112.97622094, 229.95244189), rel=1e-10)
    assert [e["value"] for e in found.values()] == pytest.approx(
        [5.28321119, 0.0322960910, 5.34777546, 0.0317782475], rel=2e-9
    )
    alpha = found["mle", "alpha", None]
    assert (alpha["stderr"], alpha["lower"], alpha["upper"]) == pytest.approx(
        (2.049221, 2.47024, 11.29944), rel=1e-5
    )


def test_methods_stand_side_by_side(gexp):
    run = gexp(
        "fit", "ball-bearings", "--method", "lindley,quadrature", "--method", "mle", "--target", "survival:50"
    )
    assert ["alpha", "squared", "5.34777546", "5.34596536", "5.28321119"] in [
        line.split() for line in run.out.splitlines()
    ]


def test_fixed_values_priors_losses_and_intervals(gexp):
    options = [
        "--fix",
        "lam=0.03",
        "--prior",
        "alpha=gamma(shape=2, rate=3)",
        "--loss",
        "entropy:-1",
        "--interval",
        "equal_tailed",
    ]
    document = gexp("fit", "ball-bearings", "--method", "mle,quadrature", *options, "--json").json
    mle, bayes = document["estimates"]
    assert document["prior"] == "alpha=gamma(shape=2,rate=3)" and document["fixed"] == {"lam": 0.03}
    assert (
        bayes["value"] == pytest.approx(25 / (3 + 23 / mle["value"]))
        and bayes["lower"] < bayes["value"] < bayes["upper"]
    )


@pytest.mark.slow
def test_a_sampler_is_seeded_and_reports_its_diagnostics(gexp):
    def fit(seed):
        options = "--method", "gibbs", "--target", "survival:50", "--seed", seed, "--json"
        return gexp("fit", "ball-bearings", *options).json

    first = fit(1)
    assert first == fit(1) != fit(2) and first["diagnostics"]["gibbs"]["rhat"]["alpha"] < 1.01


def test_an_unusable_estimate_has_no_value_and_exits_1(gexp):
    run = gexp("fit", "ball-bearings", "--method", "lindley", "--loss", "linex:-1", "--json")
    assert run.code == 1 and "as alpha goes to infinity" in run.err
    assert [(e["value"] is None, e["status"]) for e in run.json["estimates"]] == [
        (True, "does_not_exist"),
        (False, "ok"),
    ]


def test_a_users_family_and_file(gexp, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import gexp_jax as gx\nmine = gx.Family.from_logsf(lambda x, r: -r * x, r=gx.positive)\n"
    )
    (tmp_path / "data.csv").write_text("time,event\n1,1\n2,1\n5,0\n")
    document = gexp("fit", tmp_path / "data.csv", "--family", f"{tmp_path / 'mine.py'}:mine", "--json").json
    assert document["family"] == "mine" and document["estimates"][0]["value"] == pytest.approx(2 / 8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--family", "weibul"], "Did you mean 'weibull'"),
        (["--family", "none.py:f"], "no file"),
        (["--fix", "lambda=1"], "Did you mean 'lam'"),
        (["--fix", "lam"], "NAME=NUMBER"),
        (["--fix", "lam=1,alpha=2"], "Every parameter"),
        (["--method", "lindly"], "Did you mean 'lindley'"),
        (["--method", "em"], "gx.geometric"),
        (["--target", "survival"], "needs a number"),
        (["--target", "quantile:2"], "in (0, 1)"),
        (["--loss", "linex:0"], "nonzero"),
        (["--loss", "linux:2"], "linex:C"),
        (["--level", "95"], "between 0 and 1"),
        (["--prior", "jefreys"], "Did you mean 'jeffreys'"),
        (["--prior", "alpha=gamma(2,2)"], "name each argument"),
        (["--prior", "alpha=gamma(shape=2,scale=2)"], "scale"),
        (["--prior", "alpha=gamma(shape=-1,rate=2)"], "shape = -1"),
        (["--prior", "beta=gamma(shape=1,rate=2)"], "no free parameter 'beta'"),
        (["--prior", "alpha=gamma(shape=1,rate="], "cannot be read"),
        (["--prior", "alpha=gamma(shape=open('f'),rate=1)"], "no prior 'open'"),
        (["--prior", "jeffreys", "--prior", "alpha=flat"], "joint prior"),
        (["--prior", "flat", "--prior", "weak"], "two priors"),
        (["--prior", "nassar_eissa(shape=3,mean=4)"], "alpha and beta"),
    ],
)
def test_bad_input_exits_2_with_its_cause(gexp, options, message):
    run = gexp("fit", "ball-bearings", *options)
    assert (run.code, run.out) == (2, "") and message in run.err


def python(*arguments, **environment):
    inherited = {key: value for key, value in os.environ.items() if not key.startswith(("JAX_", "GEXP_"))}
    done = subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, env={**inherited, **environment}
    )
    assert done.returncode == 0, done.stderr
    return done


def test_help_does_not_import_jax():
    for arguments in (["--help"], ["fit", "--help"]):
        imported = {
            line.split("|")[-1].strip()
            for line in python("-X", "importtime", "-m", "gexp_jax", *arguments).stderr.splitlines()
        }
        assert "typer" in imported and not imported & {"jax", "numpy"}


def test_importing_turns_on_float64_and_does_nothing_else():
    script = (
        "import os, sys, jax; before = dict(jax.config.values), dict(os.environ)\n"
        "import gexp_jax as gx; gx.GE, gx.mle, gx.nuts, gx.priors, gx.losses, gx.schemes, gx.numpyro_factor\n"
        "changed = [key for key, value in jax.config.values.items() if value != before[0].get(key, value)]\n"
        "print(changed, os.environ == before[1])\n"
        "print([n for n in 'blackjax numpyro optax pandas sympy matplotlib'.split() if n in sys.modules])\n"
        "jax.config.update('jax_num_cpu_devices', 2)  # fails once a back end has started"
    )
    assert python("-c", script).stdout.splitlines() == ["['jax_enable_x64'] True", "[]"]


def test_a_users_choice_of_float32_stands():
    fit = "gx.mle(gx.GE, gx.datasets.load('ball-bearings'))"
    script = f"import gexp_jax as gx; a = {fit}.params['alpha']; print(a.dtype, a)"
    dtype, alpha = python("-c", script, JAX_ENABLE_X64="0").stdout.split()
    assert dtype == "float32" and float(alpha) == pytest.approx(5.283211, rel=1e-4)


@pytest.mark.slow
def test_the_command_keeps_its_programs(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)

    def fit():
        return python("-m", "gexp_jax", "fit", "ball-bearings", "--json", GEXP_CACHE=str(tmp_path))

    first, entries = fit(), {file: file.read_bytes() for file in tmp_path.glob("*/*.program")}
    assert entries and fit().stdout == first.stdout
    assert entries == {file: file.read_bytes() for file in tmp_path.glob("*/*.program")}


def test_an_old_code_page_shows_an_escape_for_what_it_lacks():
    family = "cdf=1 - exp(-λ x)"
    run = python("-m", "gexp_jax", "fit", "ball-bearings", "--family", family, PYTHONIOENCODING="cp1252")
    assert run.returncode == 0 and "\\u03bb" in run.stdout


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
@pytest.mark.slow
def test_a_terminal_sees_progress_and_ctrl_c_stops_a_long_chain():
    import pty

    ours, theirs = pty.openpty()
    # Python leaves SIGINT ignored if it inherits that, as it does from a background job.
    start = "import signal as s, sys; s.signal(s.SIGINT, s.default_int_handler); sys.argv[0] = 'gexp'\n"
    start += "from gexp_jax.cli.main import main; main()"
    command = [sys.executable, "-c", start, "fit", "ball-bearings", "--method", "gibbs", "--draws", "5000000"]
    with subprocess.Popen(
        command, stderr=theirs, stdout=subprocess.PIPE, env={**os.environ, "TERM": "xterm"}
    ) as process:
        os.close(theirs)
        try:
            seen = b""
            while not re.search(rb"gibbs: [\d,]+ of 5,000,200 sweeps, [\d:]+ left", seen):
                seen += os.read(ours, 4096)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=20)[0] == b"" and process.returncode == 130
        finally:
            process.kill()
            os.close(ours)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["ge", "cdf=(1 - exp(-lam x))^alpha"])
def test_float32_gets_one_warning_and_tolerances_that_it_can_meet(family):
    methods = "mle,lindley,tierney_kadane,quadrature,importance,gibbs,metropolis,nuts"
    command = "fit", "ball-bearings", "--family", family, "--method", methods, "--interval", "hpd", "--json"
    run = python("-m", "gexp_jax", *command, JAX_ENABLE_X64="0")
    assert run.returncode == 0 and run.stderr.count("warning") == 1 and "float32" in run.stderr
    alphas = [e["value"] for e in json.loads(run.stdout)["estimates"] if e["target"] == "alpha"]
    assert alphas[:4] == pytest.approx([5.2832, 5.3478, 5.3553, 5.3460], rel=1e-3)
    assert alphas[4:] == pytest.approx([5.346] * 4, rel=0.03)


def test_nearest_climbs_from_the_start_and_says_so(gexp):
    words = "fit", "ball-bearings", "--search", "nearest", "--start", "alpha=2,lam=0.02"
    document = gexp(*words, "--json").json
    assert document["nearest"]
    assert document["loglik"] == pytest.approx(-112.97622094, rel=1e-10)
    assert "one climb" in gexp(*words).out
