"""Built-in families that stop at an edge which a wider one passes through."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from gexp_jax.families.definition import Definition


class WiderFamily(NamedTuple):
    edge: Mapping[str, float]  # a fit is there if any of these parameters runs to its value
    advice: str


_BY_KEY = {
    "gompertz": WiderFamily(
        {"b": 0.0},
        "The hazard may be falling, which this family does not allow: fit gx.SignedGompertz "
        "(signed-gompertz), whose b may be negative.",
    ),
    "generalized-gamma": WiderFamily(
        # On the way to the lognormal, lam leaves floating point long before the shapes are far out.
        {"alpha": math.inf, "beta": 0.0, "lam": math.inf},
        "This family ends at the lognormal: fit gx.PrenticeGamma (prentice-gamma), Prentice's generalized "
        "gamma, which goes on to a negative Q.",
    ),
}


def _keys(definition: Definition) -> list[str | None]:
    """The keys of the family, and of all that it was made from."""
    bases = [argument for argument in definition.arguments if isinstance(argument, Definition)]
    return [definition.key, *(key for base in bases for key in _keys(base))]


def _name_in_family(parameter: str) -> str:
    """`b`, for the coefficient `b[Intercept]` and for a group's `x_b`."""
    return parameter.partition("[")[0].rpartition("_")[2]


def wider_family_advice(definition: Definition, runaway: Mapping[str, float]) -> str:
    """Which wider family to fit, if the parameters have run to such an edge; otherwise an empty text."""
    reached = set()
    for name, end in runaway.items():
        if "[" in name:  # a regression coefficient acts on the log, since these parameters are all positive
            end = math.exp(end)
        reached.add((_name_in_family(name), end))
    wider = [_BY_KEY[key] for key in dict.fromkeys(_keys(definition)) if key in _BY_KEY]
    return " ".join(family.advice for family in wider if reached & family.edge.items())
