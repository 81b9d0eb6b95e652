from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gexp_jax as gx

RUN = Path(__file__).parents[1] / "storage" / "stored_run"
RESULT = gx.StudyResult.load(RUN)


def with_measures(values, flags=()):
    """A study of two cells and three methods, with these biases and MSEs."""
    rows = [
        {**RESULT.rows[0], "cell": cell, "method": "abc"[method], "bias": bias, "mse": mse, "flags": []}
        for (cell, method), (bias, mse) in zip(np.ndindex(2, 3), np.reshape(values, (6, 2)))
    ]
    rows[0]["flags"] = list(flags)
    return replace(RESULT, rows=tuple(rows))


@given(st.lists(st.integers(-3, 3), min_size=12, max_size=12))
def test_the_ranks_are_scipys(values):
    sums = stats.rankdata(abs(np.reshape(values, (2, 3, 2))), axis=1).sum(2)
    ranks = with_measures(values).ranks(["bias", "mse"])
    assert (
        ranks.sums.tolist() == sums.tolist()
        and ranks.by_cell.tolist() == stats.rankdata(sums, axis=1).tolist()
    )
    assert ranks.overall.tolist() == stats.rankdata(stats.rankdata(sums, axis=1).sum(0)).tolist()


def test_an_estimate_that_does_not_exist_is_last():
    ranks = with_measures(np.arange(12), ["does_not_exist"]).ranks("mse")
    assert ranks.by_cell.tolist() == [[3, 1, 2], [1, 2, 3]]
    with pytest.raises(gx.SpecificationError, match="no measure 'msee'"):
        RESULT.ranks("msee")


def test_the_command_prints_them(gexp):
    assert "Overall" in gexp("study", RUN, "--ranks").out and "Overall" not in gexp("study", RUN).out
    assert gexp("study", RUN, "--json").json["ranks"] == RESULT.ranks().rows
