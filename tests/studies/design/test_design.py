import contextlib
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gexp_jax as gx
from gexp_jax.numerics.compiler.compilation import trace_counts
from gexp_jax.studies.design.design import KEYS
from gexp_jax.studies.run.planning import plan

BASE = {"truth": {"alpha": 2, "lam": 1}, "n": 20, "methods": ["mle", "lindley"]}


def design(**changes):
    return gx.Design(**{**BASE, **changes})


def plans_of(**changes):
    return [(cell.n, repr(cell.scheme)) for cell in design(**changes).cells]


def test_lists_multiply():
    grid = design(truth={"alpha": [1, 2], "lam": [1, 3]}, n=[10, 20], scheme={"kind": "type2", "r": [5, 8]})
    frame = grid.to_frame()
    assert len(frame) == len(frame.drop(columns="cell").drop_duplicates()) == 16
    assert repr(grid) == "Design(ge(alpha, lam): 16 cells of 1000 replicates; mle, lindley)"


@pytest.mark.parametrize(
    "scheme",
    [
        {"kind": "type2", "n": [15, 30], "r": [10, 25]},
        [{"kind": "type2", "n": 15, "r": 10}, {"kind": "Type2 ", "n": 30, "r": 25}],
        [(15, gx.schemes.type2(10)), (30, gx.schemes.type2(25))],
    ],
)
def test_n_pairs_with_r(scheme):
    assert plans_of(n=None, scheme=scheme) == [(15, "type2(r=10)"), (30, "type2(r=25)")]


def test_removal_patterns_bring_their_own_size():
    patterns = {"kind": "progressive", "removed": [[3, 0, 0], [0, 1, 1, 1]]}
    assert [n for n, _ in plans_of(scheme=["complete", patterns])] == [20, 6, 7]


def test_true_values_pair_in_a_list_of_tables_and_default_to_the_fixed_ones():
    cells = design(fix={"lam": 3}, truth=[{"alpha": 1}, {"alpha": 2, "lam": 4}]).cells
    assert [cell.truth for cell in cells] == [{"alpha": 1, "lam": 3}, {"alpha": 2, "lam": 4}]


@pytest.mark.parametrize(
    ("prior", "count"),
    [
        (["alpha=gamma(shape=2,rate=2)", "lam=gamma(shape=1,rate=1)"], 1),
        (["alpha=gamma(shape=2,rate=2)", "alpha=gamma(shape=1,rate=1)"], 2),
        (["reciprocal", "flat", "jeffreys", "gamma(shape=1,rate=1)"], 4),
        ([["alpha=flat"], ["lam=flat"]], 2),
        ([lambda alpha: -alpha, lambda lam: -lam], 2),
    ],
)
def test_a_list_of_priors_is_one_prior_only_if_it_names_different_parameters(prior, count):
    assert len(design(prior=prior).procedure.priors) == count


def test_losses_may_differ_by_target():
    losses = design(targets=["survival:0.5", "alpha"], losses={"survival:0.50": ["linex:2"]}).procedure.losses
    assert {t: list(own) for t, own in losses.items()} == {
        "alpha": ["squared"],
        "lam": ["squared"],
        "survival:0.5": ["linex:2"],
    }


def test_a_cell_is_known_by_its_contents_alone():
    one, other = design().cells[0], design(truth={"alpha": [1, 2.0]}, fix={"lam": 1.0}, n=[5, 20.0]).cells[3]
    assert one.id == other.id != design(n=21).cells[0].id


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"replicate": 5}, "no key 'replicate'. Did you mean 'replicates'"),
        ({"family": "weibul"}, "family: .*Did you mean 'weibull'"),
        ({"methods": ["lindly"]}, "methods: .*Did you mean 'lindley'"),
        ({"methods": [{"name": "gibbs", "draw": 5}]}, "methods: .*Did you mean 'draws'"),
        ({"methods": ["mle", "MLE"]}, "methods: mle is given twice"),
        ({"methods": []}, "methods: The list is empty"),
        ({"truth": {"alpha": 1, "lambda": 1}}, "truth: .*Did you mean 'lam'"),
        ({"truth": {"alpha": 1}}, "truth: The true value of lam is missing"),
        ({"truth": {"alpha": [1, -1], "lam": 1}}, "truth: alpha = -1 is outside"),
        ({"truth": {"alpha": "2", "lam": 1}}, "truth: alpha = '2'.*without quotes"),
        ({"truth": {"alpha": [1, 1.0], "lam": 1}}, "truth: .* is given twice"),
        ({"truth": "prior"}, "truth: .*improper"),
        ({"truth": None}, "truth: .*missing"),
        ({"prior": "jefreys"}, "prior: .*Did you mean 'jeffreys'"),
        ({"prior": "alfa=flat"}, "prior: .*Did you mean 'alpha'"),
        ({"losses": ["squard"]}, "losses: .*Did you mean 'squared'"),
        ({"losses": {"alpa": "squared"}}, "losses: .*Did you mean 'alpha'"),
        ({"targets": ["survivl:1"]}, "targets: .*Did you mean 'survival'"),
        ({"targets": [lambda alfa: alfa]}, "targets: .*Did you mean 'alpha'"),
        ({"fix": {"lamb": 1}}, "fix: .*Did you mean 'lam'"),
        ({"scheme": {"kind": "typ2"}}, "scheme: .*Did you mean 'type2'"),
        ({"scheme": {"kind": "type2"}}, "scheme: type2 needs r"),
        ({"scheme": {"kind": "type1", "tim": 1}}, "scheme: .*Did you mean 'time'"),
        ({"scheme": {"kind": "type2", "r": 21}}, "scheme: .*r must be at most n"),
        ({"scheme": {"kind": "type2", "n": [9, 8], "r": [1, 2, 3]}}, "scheme: .*n has 2 and r has 3"),
        ({"scheme": {"kind": "progressive", "removed": [1, 1]}}, "n: No scheme uses n = 20"),
        ({"n": None}, "n: .*missing"),
        ({"n": [10, 2.5]}, "n = 2.5"),
        ({"n": 10**9}, "n = 1000000000: the limit"),
        ({"replicates": 0}, "replicates = 0"),
        ({"seed": -1}, "seed = -1"),
        ({"seed": "1"}, "seed = '1'.*without quotes"),
        ({"level": 95}, "level = 95"),
        ({"keep": "undefind"}, "keep: .*Did you mean 'undefined'"),
        ({"show": ["rsme"]}, "show: .*Did you mean"),
        ({"truth": {"alpha": range(1, 10**4), "lam": range(1, 10**4)}}, "truth: .*99,980,001 cells"),
        ({"losses": [f"linex:{c}" for c in range(1, 2000)]}, "limits are 2,000 estimates"),
        ({"generator": lambda key, n: key}, r"generator: It must take \(key, n, alpha, lam\)"),
        ({"generator": "gamma", "shared": ["beta"]}, "shared: "),
    ],
)
def test_a_mistake_names_its_key_before_anything_is_computed(changes, message):
    before = sum(trace_counts.values())
    with pytest.raises(gx.GexpError, match=message):
        gx.study(**{**BASE, **changes})
    assert sum(trace_counts.values()) == before


def test_a_key_below_a_table_header_is_explained(tmp_path):
    file = tmp_path / "study.toml"
    file.write_text("n = 5\n[truth]\nalpha = 1\nlam = 1\nseed = 3\n")
    with pytest.raises(gx.SpecificationError, match=re.escape("study.toml: truth: seed belongs at the top")):
        gx.Design.from_file(file)


WORDS = st.sampled_from(
    ["", "kind", "n", "r", "name", "alpha", "type2", "grouped", "edges", "mle", "prior", "a.py:b"]
)
JUNK = st.recursive(
    WORDS | st.booleans() | st.sampled_from([0, -1, 2, 2.5, 10**400, float("nan"), float("inf")]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=5,
)


@pytest.mark.parametrize("key", KEYS)
@settings(max_examples=40)
@given(value=JUNK)
def test_whatever_a_file_holds_gives_a_design_or_the_packages_error(key, value):
    with contextlib.suppress(gx.GexpError):
        assert design(**{key: value}).cells


def test_sizes_share_a_shape_unless_padding_costs_more_than_compiling():
    grid = design(n=[15, 25, 50, 75])

    def shapes(replicates):
        return {(p.layout, p.chunk) for p in plan(grid.procedure, grid.cells, replicates, None)}

    assert shapes(1000) == shapes(2000) == {((("exact", 75),), 1024)}
    assert shapes(600) == {((("exact", 75),), 600)}
    assert shapes(10**7) == {(None, 8192)}
