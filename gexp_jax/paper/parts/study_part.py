"""The simulation study. It is stored beside the paper, so that it resumes and extends as any study does."""

import collections
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from gexp_jax.paper.contents import Content, Job, TableBlock
from gexp_jax.paper.input_digest import digest_of_inputs
from gexp_jax.paper.outline import Places
from gexp_jax.paper.paper_file import check_keys, slugs
from gexp_jax.paper.parts.settings import Inputs, family_of
from gexp_jax.report.rank_tables import rank_table
from gexp_jax.report.study_layout import panels
from gexp_jax.studies import run_study
from gexp_jax.studies.design.design import KEYS, Design
from gexp_jax.studies.design.design_values import under

_STUDY_KEYS = [key for key in KEYS if key not in ("family", "fix", "formula", "covariates")]
_FROM_THE_TOP = ("seed", "level", "prior")
_OF_THE_TABLES = ("replicates", "show", "keep")  # a stored run serves for any value of these
_RANKS = "study-ranks"


def _has_ranks(design: Design) -> bool:
    """Whether at least two estimators can be ranked, which needs an estimate of every target."""
    procedure = design.procedure
    targets_covered = collections.Counter((e.method, e.prior, e.loss) for e in procedure.estimators)
    return sum(count == len(procedure.targets) for count in targets_covered.values()) > 1


def _fact(design: Design) -> str:
    procedure = design.procedure
    fact = (
        f"The simulation study has {design.replicates} replicates a cell, with the seed {procedure.seed}. "
        "Every method was applied to the same samples."
    )
    if any(chosen.search == "nearest" for chosen in procedure.methods):
        fact += " An estimate that is the end of one climb was started at the true values."
    return fact


def _study(design: Design, names: Sequence[str], run: Path, digits: int) -> Content:
    result = run_study.study(design, out=run)
    tables = panels(result, design.show, digits)
    if _has_ranks(design):
        tables.append(rank_table(result.ranks()))
    blocks = [TableBlock.of(name, table) for name, table in zip(names, tables, strict=True)]
    return Content(blocks, [_fact(design)])


def _directory_of_run(inputs: Inputs, keys: Mapping[str, Any], design: Design, places: Places) -> Path:
    """It is named after the keys that decide the estimates, so that a changed design starts a new run."""
    deciding = {key: value for key, value in keys.items() if key not in _OF_THE_TABLES}
    if not design.procedure.bayesian:
        deciding.pop("prior", None)
    family = {"family": inputs["family"], "fix": inputs.get("fix")}
    return places.runs / digest_of_inputs(family | deciding, places.source)


def study(inputs: Inputs, places: Places) -> Job:
    family = family_of(inputs, places)
    defaults = {"show": ["bias", "mse"], **{key: inputs[key] for key in _FROM_THE_TOP if key in inputs}}
    keys = defaults | inputs["study"]
    with under("study"):
        check_keys(keys, _STUDY_KEYS)
        design = Design(family, **keys, folder=places.source)
    ranks, *names = slugs([_RANKS, *(f"study-{target}" for target in design.procedure.targets)], "study")
    if _has_ranks(design):
        names.append(ranks)
    run = _directory_of_run(inputs, keys, design, places)
    return Job(names, functools.partial(_study, design, names, run, inputs["digits"]))
