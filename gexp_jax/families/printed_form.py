"""A family's distribution function, or its density, as the tree that a paper would print."""

from collections.abc import Mapping

from gexp_jax.families.definition import Definition
from gexp_jax.families.documentation import PRINTED
from gexp_jax.language.parser import parse
from gexp_jax.language.syntax import Node, symbol

# The manual shows these two by their densities.
_BUILT_IN_CDFS = {"gamma": "gammainc(alpha, lam x)", "lognormal": "Phi((log(x) - mu)/sigma)"}
# V stands for the formula that the family was given by.
_CDF_FROM = {
    "cdf": "V",
    "sf": "1 - V",
    "cumulative_hazard": "1 - exp(-V)",
    "logcdf": "exp(V)",
    "logsf": "1 - exp(V)",
}
_DENSITY_FROM = {"pdf": "V", "logpdf": "exp(V)"}


def _filled(pattern: str, parts: Mapping[str, Node]) -> Node:
    return parse(pattern, "A pattern", parts).substituted(parts)


def _tree_of(text: str, definition: Definition) -> Node:
    return parse(text, "The family's formula", ["x", *definition.space.names])


def _generated_cdf(definition: Definition) -> Node | None:
    base, *settings = definition.arguments
    step, inner = definition.build.__name__, printed_cdf(base)
    if inner is None or definition.only_adds_claims:
        return inner
    if step == "_shifted":
        age = _filled("x - p", {"x": symbol("x"), "p": symbol(settings[0])})
        return inner.substituted({"x": age})
    if step == "_exponentiated":
        pattern = "G^p"
    elif step == "_cured":
        pattern = "(1 - p) G"
    elif step == "_compounded" and settings[1]:
        pattern = "G/(1 - p (1 - G))"
    elif step == "_compounded":
        pattern = "(1 - p) G/(1 - p G)"
    else:
        return None
    return _filled(pattern, {"G": inner, "p": symbol(settings[0])})


def _from_main_function(definition: Definition, patterns: Mapping[str, str]) -> Node | None:
    main = definition.main
    if main.text is None or main.role not in patterns:
        return None
    return _filled(patterns[main.role], {"V": _tree_of(main.text, definition)})


def printed_cdf(definition: Definition) -> Node | None:
    """The tree of the CDF; None if the family was written as code, or was given by its density."""
    key = str(definition.key)
    if key in _BUILT_IN_CDFS:
        return _tree_of(_BUILT_IN_CDFS[key], definition)
    if PRINTED.get(key, "").startswith("F(x) = "):
        return _tree_of(PRINTED[key].removeprefix("F(x) = "), definition)
    if isinstance(definition.arguments[0], Definition):
        return _generated_cdf(definition)
    return _from_main_function(definition, _CDF_FROM)


def printed_density(definition: Definition) -> Node | None:
    """The tree of the density; None unless the family was given by its density, as text."""
    printed = PRINTED.get(str(definition.key), "")
    if printed.startswith("f(x) = "):
        return _tree_of(printed.removeprefix("f(x) = "), definition)
    if definition.only_adds_claims:
        return printed_density(definition.arguments[0])
    if isinstance(definition.arguments[0], Definition):
        return None
    return _from_main_function(definition, _DENSITY_FROM)
