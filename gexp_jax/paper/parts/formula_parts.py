"""The parts that are formulas: the distribution, its rivals, and the appendix of derivatives."""

import functools
from typing import Any

from gexp_jax.errors import SpecificationError
from gexp_jax.families.family import Family
from gexp_jax.formulas.derivation import score_and_information
from gexp_jax.formulas.problem.setting import make_setting
from gexp_jax.paper.contents import Content, Job, Passage
from gexp_jax.paper.outline import Places
from gexp_jax.paper.parts.settings import Inputs, family_of, rivals_of
from gexp_jax.report.equations import CDF, DENSITY, displayed, domain_of, equations_of
from gexp_jax.report.tables.typeset import as_latex
from gexp_jax.studies.design.design_values import under

_WORDS = {CDF: "distribution function", DENSITY: "density"}
_DATA = {
    "complete": r"The failure times are $x_1, \dots, x_n$.",
    "type1": r"Of $n$ units, $r$ fail at the times $x_i$ before the test stops at $T$.",
    "type2": r"Of $n$ units, the first $r$ fail at the times $x_1 \le \dots \le x_r$.",
    "progressive": r"Of $n$ units, $r$ fail at the times $x_i$, and $R_i$ leave at the $i$th failure.",
}


def _definition(family: Family, *, with_density: bool) -> str:
    equations = equations_of(family, with_density=with_density)
    opening = f"The {as_latex(family.name)} distribution is defined {domain_of(family)}."
    if not equations:
        return f"{opening} It was given as code."
    lead = "It has"
    names = [_WORDS[left] for left in equations if left in _WORDS]
    if names:
        lead += f" the {' and '.join(names)}"
    return f"{opening} {lead}\n{displayed(equations)}"


def _distribution(family: Family) -> Content:
    passage = Passage("distribution", _definition(family, with_density=True))
    if all(f"{left} &=" in passage.latex for left in (CDF, DENSITY)):
        return Content([passage])
    return Content([passage], warnings=["The CDF or the density has no formula to typeset."])


def distribution(inputs: Inputs, places: Places) -> Job:
    return Job([], functools.partial(_distribution, family_of(inputs, places)))


def _rivals(families: list[Family]) -> Content:
    definitions = [_definition(rival, with_density=False) for rival in families]
    return Content([Passage("rivals", "\n".join(definitions))])


def rivals(inputs: Inputs, places: Places) -> Job:
    return Job([], functools.partial(_rivals, rivals_of(inputs, places)))


def _with_product_density(family: Family) -> Family:
    """A typed family with its density written as a product. The log is then a sum, with short derivatives."""
    density = equations_of(family, with_density=True).get(DENSITY)
    if family.definition.key or density is None:
        return family
    return family.with_functions(logpdf=f"log({density})")


def _appendix(family: Family, scheme: Any) -> Content:
    try:
        setting = make_setting(_with_product_density(family), scheme=scheme)
        formulas = score_and_information(setting)
    except SpecificationError as error:
        passage = Passage("appendix", "The derivatives of this family have no symbolic form here.")
        return Content([passage], warnings=[str(error)])
    data = _DATA.get(setting.kind, f"The data are those of the scheme {as_latex(setting.kind)}.")
    return Content([Passage("appendix", f"{data} {formulas.strip()}")])


def appendix(inputs: Inputs, places: Places) -> Job:
    family = family_of(inputs, places)
    scheme = inputs["appendix"]
    if scheme is True:
        scheme = "complete"
    with under("appendix"):
        make_setting(family, scheme=scheme)  # refuses an unknown scheme
    return Job([], functools.partial(_appendix, family, scheme))
