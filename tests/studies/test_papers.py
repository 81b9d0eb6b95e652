"""The papers' tables, against the bands in which a run of 1000 replicates falls about 99.7% of the time.

paper_bands.csv was computed without JAX: from 100,000 replicates or more, and for Pazira and Nasiri (2010)
as the exact value ± 3 standard errors. Entries that rest on a few extreme replicates are left out. `cell` is
alpha for Kundu and Gupta (2008), and the number of failures elsewhere.
"""

import csv
from pathlib import Path

import pytest

import gexp_jax as gx
from gexp_jax.numerics.compiler.compilation import trace_counts

EXAMPLES = Path(__file__).parents[2] / "examples"
BANDS = list(csv.DictReader((Path(__file__).parent / "paper_bands.csv").read_text().splitlines()))


def outside_the_bands(name, rows):
    """The entries that miss, and how many were compared."""

    def cell(row):
        return row["truth"]["alpha"] if name == "kundu_gupta" else row["scheme"].get("r", row["n"])

    found = {(row["n"], cell(row), row["target"], row["loss"] or ""): row for row in rows}
    pairs = [
        (band, found[key][band["measure"]])
        for band in BANDS
        if band["study"] == name
        and (key := (int(band["n"]), float(band["cell"]), band["target"], band["loss"])) in found
    ]
    return [pair for pair in pairs if not float(pair[0]["lower"]) <= pair[1] <= float(pair[0]["upper"])], len(
        pairs
    )


@pytest.fixture(scope="module")
def kundu_gupta():
    before = trace_counts.copy()
    return gx.study(EXAMPLES / "kundu_gupta.toml"), trace_counts - before


def test_kundu_and_guptas_tables(kundu_gupta):
    rows = kundu_gupta[0].rows
    assert outside_the_bands("kundu_gupta", rows) == ([], 185)
    assert not any(row["failed"] or row["nonexistent"] for row in rows)


def test_all_24_cells_share_their_compiled_code(kundu_gupta):
    assert all(kundu_gupta[1][name] <= 1 for name in ("_draw", "first_stage", "_answer", "_follow_tails"))


def test_the_mle_of_alpha_is_flagged_at_n_15_and_not_at_75(kundu_gupta):
    flags = {(r["n"], r["truth"]["alpha"], r["method"], r["target"]): r["flags"] for r in kundu_gupta[0].rows}
    assert flags[15, 3.0, "mle", "alpha"] == ["outlier_dominated"]
    assert not any(found for key, found in flags.items() if key[0] == 75 or key[3] == "lam")


@pytest.mark.parametrize("file", sorted(EXAMPLES.glob("[knp]*_*.toml")), ids=lambda file: file.stem)
def test_every_papers_file_is_a_design(file):
    assert len(gx.Design.from_file(file).cells) in (4, 6, 24)


def test_some_cells_of_pazira_and_nasiris_table_1():
    changes = {"n": [6, 20], "losses": ["squared", "linex:1.5"], "check": 0}
    rows = gx.study(EXAMPLES / "pazira_nasiri_1.toml", **changes).rows
    assert outside_the_bands("pazira_nasiri_1", rows) == ([], 12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "entries"),
    [
        ("nassar_eissa_1_to_3", 108),
        ("nassar_eissa_4", 91),
        ("nassar_eissa_5", 71),
        ("pazira_nasiri_1", 108),
        ("pazira_nasiri_2", 108),
    ],
)
def test_whole_tables(name, entries):
    rows = gx.study(EXAMPLES / f"{name}.toml", check=0).rows
    assert outside_the_bands(name, rows) == ([], entries)
    assert not any("not_converged" in row["statuses"] for row in rows)
    # The chance that the MLE does not exist: from a grid search, and (1 - 1/e)^6.
    chance = {"nassar_eissa_5": 0.209, "pazira_nasiri_2": 0.0638}.get(name)
    if chance is not None:
        assert (
            abs(rows[0]["statuses"]["no_finite_maximum"] / 1000 - chance)
            < 3 * (chance * (1 - chance) / 1000) ** 0.5
        )


@pytest.mark.slow
def test_lindley_is_close_to_the_exact_bayes_estimator():
    result = gx.study(EXAMPLES / "kundu_gupta_exact.toml", check=0)
    assert outside_the_bands("kundu_gupta", [r for r in result.rows if r["method"] != "quadrature"]) == (
        [],
        185,
    )
    assert not any(row["failed"] for row in result.rows)
    pairs = [d for d in result.differences if d["baseline_method"] == "lindley" and d["n"] == 75]
    assert len(pairs) == 12
    assert all(abs(d["mean_difference"]) / d["truth"][d["target"]] < 5 / 75**2 for d in pairs)
