"""A program written against a release keeps working.

`interface-COMMIT.json` records a release. To record one, install it and run this file as a script.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import types
import warnings
from pathlib import Path

import numpy as np
import pytest
import typer.main

import gexp_jax as gx
from gexp_jax.cli.main import app, main

HERE = Path(__file__).parent
EXAMPLES = HERE.parents[1] / "examples"
RELEASES = sorted(HERE.glob("interface-*.json"))
TRUTH = {"alpha": 2.0, "lam": 0.5}

SCHEMES = {
    "complete": {},
    "type1": {"time": 3.0},
    "type2": {"r": 4},
    "progressive": {"removed": [1, 0, 1, 0]},
    "hybrid1": {"r": 4, "time": 3.0},
    "hybrid2": {"r": 4, "time": 3.0},
    "random": {"lam": 0.3},
    "grouped": {"edges": [1.0, 2.5, 4.0]},
}

# What users reach through a result, though its class has no public name.
RESULTS = {
    "em": (lambda x: gx.em(gx.EEG, x, iterations=2), "trace iterations"),
    "profile": (lambda x: gx.profile(gx.mle(gx.GE, x), "lam"), "values loglik interval to_frame"),
    "bootstrap": (
        lambda x: gx.bootstrap(gx.mle(gx.GE, x), key=0, replicates=4),
        "estimate bias fits failed to_frame",
    ),
    "cox_snell": (lambda x: gx.cox_snell(gx.mle(gx.GE, x)), "params bias estimate to_frame"),
    "lindley": (lambda x: gx.lindley(gx.GE, x), "fit ingredients"),
    "quadrature": (lambda x: gx.quadrature(gx.GE, x), "log_marginal_likelihood"),
    "importance": (lambda x: gx.importance(gx.GE, x, key=0), "draws weights diagnostics to_arviz"),
    "goodness_of_fit": (lambda x: gx.goodness_of_fit(gx.GE, x), None),
    "kaplan_meier": (gx.kaplan_meier, None),
    "compare": (lambda x: gx.compare([gx.GE], x), None),
    "compare[0]": (lambda x: gx.compare([gx.GE], x)[0], None),
    "likelihood_ratio_test": (lambda x: gx.likelihood_ratio_test(gx.GE.fix(alpha=1), gx.GE, x), None),
    "derive": (lambda x: gx.derive(gx.Exponential), None),
    **{
        f"schemes.{kind}": (
            lambda x, kind=kind: getattr(gx.schemes, kind)(**SCHEMES[kind]),
            "observe simulate",
        )
        for kind in SCHEMES
    },
}

COMMANDS = {
    "fit": ["fit", "ball-bearings", "--method", "mle,lindley,importance", "--interval", "equal_tailed"],
    "compare": ["compare", "ball-bearings", "--family", "ge,weibull"],
    "study": ["study", str(EXAMPLES / "kundu_gupta.toml"), "--replicates", "8", "--check", "0", "--quiet"],
    "verify": ["verify", str(EXAMPLES / "formulas" / "kundu-gupta-2008-known-alpha-printed.toml")],
}


def arguments(function):
    """Each argument's name, kind and default. Only plain defaults are compared by value."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None

    def plain(value):
        return repr(value) if isinstance(value, str | float | int | tuple | None) else "given"

    return [[p.name, p.kind.name, None if p.default is p.empty else plain(p.default)] for p in parameters]


def members(kind, prefix, names=None):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    inherited = {name for base in (str, Exception) if issubclass(kind, base) for name in dir(base)}
    inherited |= {"tree_flatten", "tree_unflatten"}
    names = names or sorted(name for name in {*dir(kind), *fields} - inherited if name[0] != "_")
    values = {name: getattr(kind, name, None) for name in names if hasattr(kind, name) or name in fields}
    return {f"{prefix}.{name}": arguments(v) if inspect.isroutine(v) else None for name, v in values.items()}


def public_names():
    found = {}
    for name in gx.__all__:
        value = getattr(gx, name)
        inside = isinstance(value, types.ModuleType)
        items = {f"{name}.{n}": getattr(value, n) for n in value.__all__} if inside else {name: value}
        for path, item in items.items():
            built_by_users = inspect.isroutine(item) or path in ("Sample", "Model", "Design")
            found[path] = arguments(item) if built_by_users else None
            if inspect.isclass(item):
                found |= members(item, path)
    return found


def result_members():
    found, x = {}, gx.datasets.load("ball-bearings")
    with warnings.catch_warnings(action="ignore"):
        for name, (make, documented) in RESULTS.items():
            found |= members(type(make(x)), f"{name}()", documented and documented.split())
    return found


def flags():
    group = typer.main.get_command(app)
    return sorted(
        f"{name} {flag}"
        for name, command in {"gexp": group, **group.commands}.items()
        for parameter in command.params
        for flag in parameter.opts
    )


def paths(document, prefix=""):
    if isinstance(document, list):
        return set().union(*(paths(item, f"{prefix}[]") for item in document))
    if isinstance(document, dict):
        return set().union(*({f"{prefix}.{k}"} | paths(v, f"{prefix}.{k}") for k, v in document.items()))
    return set()


def json_keys(command):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        main([*COMMANDS[command], "--json"])
    return sorted(paths(json.loads(out.getvalue())))


def draws(kind):
    """What a seed gives: alone, in a batch, and in a study."""
    scheme = getattr(gx.schemes, kind)(**SCHEMES[kind])
    samples = [
        scheme.simulate(gx.GE, TRUTH, n=6, key=7),
        scheme.simulate(gx.EWG, {**TRUTH, "beta": 1.5, "p": 0.4}, n=6, key=7, replicates=3)[2],
        gx.Design("ge", truth=TRUTH, n=6, scheme=scheme, seed=7).sample(0, 5),
    ]
    return [[repr(float(v)) for column in sample.table().values() for v in column] for sample in samples]


def record():
    return {
        "names": public_names(),
        "results": result_members(),
        "flags": flags(),
        "json": {command: json_keys(command) for command in COMMANDS},
        "draws": {kind: draws(kind) for kind in SCHEMES},
    }


def breaks(old, new):
    """Why a call that fitted the old arguments may not fit the new ones."""

    def positional(listed):
        return [a[0] for a in listed if a[1].startswith("POSITIONAL")]

    now = {argument[0]: argument for argument in new}
    found = [
        f"{a[0]} changed" for a in old if now.get(a[0]) != a and (a[2] or now.get(a[0], [])[:2] != a[:2])
    ]
    found += ["the order changed"] * (positional(new)[: len(positional(old))] != positional(old))
    added = [a for a in new if a[0] not in {b[0] for b in old}]
    return found + [f"{a[0]} is required" for a in added if a[2] is None and not a[1].startswith("VAR")]


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


@pytest.mark.parametrize(("part", "current"), [("names", public_names), ("results", result_members)])
def test_every_name_is_still_there_and_takes_the_same_arguments(released, part, current):
    now = current()
    assert set(released[part]) - set(now) == set()
    faults = {name: breaks(old, now[name] or []) for name, old in released[part].items() if old}
    assert {name: fault for name, fault in faults.items() if fault} == {}


def test_the_comparison_of_arguments_sees_each_kind_of_break():
    old = arguments(lambda a, b=1, *, c=2: None)
    assert breaks(old, arguments(lambda a=0, b=1, d=0, *, c=2, e=3: None)) == []
    for changed in (
        lambda a, *, b=1, c=2: None,
        lambda a, d=0, b=1, *, c=2: None,
        lambda a, b=1, *, c=3: None,
        lambda x, b=1, *, c=2: None,
        lambda a, b=1, *, c=2, d: None,
    ):
        assert breaks(old, arguments(changed))


def test_every_flag_is_still_there(released):
    assert set(released["flags"]) - set(flags()) == set()


@pytest.mark.parametrize("command", COMMANDS)
def test_every_json_key_is_still_there(released, command):
    assert set(released["json"][command]) - set(json_keys(command)) == set()


@pytest.mark.parametrize("kind", SCHEMES)
def test_a_seed_gives_the_same_samples(released, kind):
    for now, then in zip(draws(kind), released["draws"][kind], strict=True):
        np.testing.assert_allclose(np.array(now, float), np.array(then, float), rtol=1e-12)


if __name__ == "__main__":
    sections = [
        f' "{name}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in part.items())
        + "\n }"
        if isinstance(part, dict)
        else f' "{name}": {json.dumps(part)}'
        for name, part in record().items()
    ]
    print("{\n" + ",\n".join(sections) + "\n}")
