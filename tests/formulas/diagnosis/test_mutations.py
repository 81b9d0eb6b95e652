"""Seeded single slips in correct formulas. SymPy tells whether one changes a value."""

import random
import re

import pytest
import sympy

import gexp_jax as gx
from gexp_jax.language.parser import parse
from gexp_jax.language.syntax import Node, joined, number

FILES = [
    "kundu-gupta-2008-printed",
    "achcar-2015-corrected",
    "nassar-eissa-2004-corrected",
    "chung-kang-2014-corrected",
    "pazira-nasiri-2010-printed",
]
KINDS = ("sign", "coefficient", "exponent", "dropped factor")


class Anything(dict):
    """As symbols: all but the functions."""

    def __contains__(self, name):
        return name not in ("e", "ln", "log", "exp", "psi", "psi'", *self.keys())


def tree(formulas, name):
    entry = formulas[name]
    functions = {"sum": 1} | {key.partition("(")[0]: 1 for key in formulas if "(" in key}
    return parse(entry["formula"] if isinstance(entry, dict) else entry, name, Anything(functions), functions)


def with_text(formulas, name, text):
    entry = formulas[name]
    return {**formulas, name: {**entry, "formula": text} if isinstance(entry, dict) else text}


def slips(body, kind, rng):
    for path, node in body.walk():
        parts = node.parts(node.op) if node.op in ("add", "mul") else []
        for position, (sign, part) in enumerate(parts):
            before, after = parts[:position], parts[position + 1 :]
            if kind == "sign" and node.op == "add":
                yield body.replaced(path, joined("add", [*before, ("+-"[sign == "+"], part), *after]))
            if kind == "dropped factor" and node.op == "mul":
                yield body.replaced(path, joined("mul", before + after))
            if kind == "coefficient" and part.op == "number":
                yield body.replaced((*path, position), number(float(part.text) + rng.choice([1, 2])))
            elif kind == "coefficient" and node.op == "add":
                doubled = joined("mul", [("*", number(rng.choice([2, 3]))), *part.parts("mul")])
                yield body.replaced((*path, position), doubled)
        if kind == "exponent" and node.op == "pow":
            exponent = node.args[1]
            if exponent.op == "number":
                yield body.replaced((*path, 1), number(float(exponent.text) + rng.choice([-1, 1])))
            else:
                yield body.replaced((*path, 1), Node("add", (exponent, number(1)), "+" + rng.choice("+-")))


def as_sympy(body):
    """With every symbol free, and `sum` or a user's function as an unknown function."""
    text = re.sub(r"\bpsi'", "trigamma", str(body)).replace("^", "**")
    names = {name: sympy.Symbol(name) for name in re.findall(r"\b[A-Za-z_]\w*\b(?!\()", text)}
    text = re.sub(r"\blambda\b", "lambda_", text)
    functions = {
        "ln": sympy.log,
        "psi": sympy.digamma,
        "sum": sympy.Function("total"),
        "A": sympy.Function("A"),
    }
    return sympy.sympify(text, {**functions, **names, "lambda_": sympy.Symbol("lambda")})


def changes_value(old, new, rng):
    difference = as_sympy(old) - as_sympy(new)
    difference = difference.replace(
        lambda e: isinstance(e, sympy.core.function.AppliedUndef), lambda e: 7 * e.args[0] + 1
    )
    point = {
        symbol: sympy.Float(rng.uniform(0.2, 0.8), 30) for symbol in sorted(difference.free_symbols, key=str)
    }
    return abs(complex(difference.xreplace(point))) > 1e-20


def mutation_run(load, files, count, seed):
    """The slips that change a value, those of them that were missed, and those traced to another formula."""
    rng, sheets = random.Random(seed), [load(name) for name in files]
    pool = [(sheet, name) for sheet in sheets for name in sheet[1]]
    made, missed, astray = set(), [], []
    while len(made) < count:
        (family, formulas, settings), name = rng.choice(pool)
        body = tree(formulas, name)
        options = list(slips(body, KINDS[len(made) % len(KINDS)], rng))
        wrong = rng.choice(options) if options else body
        if (name, wrong) in made or wrong == body or not changes_value(body, wrong, rng):
            continue
        made.add((name, wrong))
        result = gx.verify(family, with_text(formulas, name, str(wrong)), **settings)
        if result.ok:
            missed.append(f"{name} = {wrong}")
        elif result.root_causes != (name.partition("(")[0],):
            astray.append(f"{name} = {wrong}: {result.root_causes}")
    return missed, astray


def test_slips_in_a_short_appendix_are_caught_and_traced(load):
    assert mutation_run(load, FILES[:1], 40, seed=1) == ([], [])


@pytest.mark.slow
def test_slips_in_all_five_papers_are_caught_and_traced(load):
    missed, astray = mutation_run(load, FILES, 240, seed=2)
    print(f"240 slips: {len(missed)} missed, {len(astray)} traced to another formula", *astray, sep="\n")
    assert not missed
    assert len(astray) <= 0.05 * 240


REWRITES = [sympy.expand, sympy.together, sympy.factor_terms]


@pytest.mark.parametrize("name", [FILES[0], FILES[3], pytest.param(FILES[2], marks=pytest.mark.slow)])
def test_equal_rewrites_raise_no_alarm(load, name):
    family, formulas, settings = load(name)
    changed = 0
    for rewrite in REWRITES:
        rewritten = formulas
        for key in formulas:
            old = as_sympy(tree(formulas, key))
            new = rewrite(old)
            changed += new != old
            rewritten = with_text(rewritten, key, str(new).replace("total(", "sum("))
        gx.assert_formulas(family, rewritten, **settings)
    assert changed >= 10
