"""The simulation study. It is stored beside the paper, so that it resumes and extends as any study does."""

import functools
from collections.abc import Sequence
from pathlib import Path

from gexp_jax.paper.contents import Content, Job, TableBlock
from gexp_jax.paper.outline import Places, fingerprint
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
    procedure = design.procedure
    contenders = [(e.method, e.prior, e.loss) for e in procedure.estimators]
    return sum(contenders.count(each) == len(procedure.targets) for each in set(contenders)) > 1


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
    return Content(
        [TableBlock.of(name, table) for name, table in zip(names, tables, strict=True)], [_fact(design)]
    )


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
    unused = _OF_THE_TABLES if design.procedure.bayesian else (*_OF_THE_TABLES, "prior")
    simulated = {key: value for key, value in keys.items() if key not in unused}
    identity = fingerprint({"family": inputs["family"], "fix": inputs.get("fix"), **simulated}, places.source)
    return Job(names, functools.partial(_study, design, names, places.runs / identity, inputs["digits"]))
