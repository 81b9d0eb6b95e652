"""Priors from an object, a dict, a function, or text such as `alpha=gamma(shape=2,rate=2)`."""

import ast
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from gexp_jax.errors import GexpError, SpecificationError, suggest
from gexp_jax.language.calls import split_outside_brackets
from gexp_jax.model.priors.dependent import copula, nassar_eissa
from gexp_jax.model.priors.independent import Independent, MarginalPrior, as_marginal, flat, gamma, reciprocal
from gexp_jax.model.priors.jeffreys import jeffreys, jeffreys_conditional
from gexp_jax.model.priors.prior import FunctionPrior, Prior, hyperparameter
from gexp_jax.model.priors.weak import weak

PriorLike = Prior | Mapping[str, Any] | Callable[..., Any] | str | Sequence[str] | None


_LONGEST = 1000
"""The most characters in the text of one prior."""


def _from_numpyro(class_name: str, **lower_bounds: float) -> Callable[..., MarginalPrior]:
    """A function that makes this NumPyro distribution from named hyperparameters, each above its bound."""

    def make(**given: float) -> MarginalPrior:
        import numpyro.distributions

        if set(given) != set(lower_bounds):
            raise TypeError(f"it takes {' and '.join(lower_bounds)}")
        values = {
            name: float(hyperparameter(given[name], name, bound)) for name, bound in lower_bounds.items()
        }
        if class_name == "Uniform" and values["lower"] >= values["upper"]:
            raise TypeError("lower must be below upper")
        arguments = ",".join(f"{name}={value:.12g}" for name, value in values.items())
        text = f"{class_name.lower()}({arguments})"
        return as_marginal(getattr(numpyro.distributions, class_name)(*values.values()), text, text)

    return make


def exponential(*, rate: float) -> MarginalPrior:
    return gamma(shape=1, rate=rate)


_BY_NAME: dict[str, Callable[..., Prior]] = {
    "reciprocal": reciprocal,
    "flat": flat,
    "weak": weak,
    "jeffreys": jeffreys,
    "jeffreys_conditional": jeffreys_conditional,
    "gamma": gamma,
    "copula": copula,
    "nassar_eissa": nassar_eissa,
    "exponential": exponential,
    "beta": _from_numpyro("Beta", a=0, b=0),
    "uniform": _from_numpyro("Uniform", lower=-math.inf, upper=-math.inf),
    "normal": _from_numpyro("Normal", mean=-math.inf, sd=0),
    "lognormal": _from_numpyro("LogNormal", mu=-math.inf, sigma=0),
}


def _constructor(node: ast.expr) -> Callable[..., Prior]:
    name = ast.unparse(node)
    if isinstance(node, ast.Name):
        name = name.lower()
    if name not in _BY_NAME:
        raise SpecificationError(f"There is no prior {name!r}. {suggest(name, _BY_NAME)}")
    return _BY_NAME[name]


def _build(node: ast.expr) -> Prior:
    """Reads `name` or `name(key=value, ...)`. None of the text is executed."""
    if not isinstance(node, ast.Call):
        return _constructor(node)()
    make = _constructor(node.func)
    if node.args:
        raise TypeError(
            "name each argument, as in gamma(shape=2,rate=2), since authors differ on their order"
        )
    return make(**{str(keyword.arg): _argument(keyword) for keyword in node.keywords})


def _argument(keyword: ast.keyword) -> Any:
    """The name of a parameter, another prior, or a constant."""
    if keyword.arg == "given" and isinstance(keyword.value, ast.Name):
        return keyword.value.id
    if isinstance(keyword.value, ast.Name | ast.Call):
        return _build(keyword.value)
    return ast.literal_eval(keyword.value)


def _split_off_parameter(text: str) -> tuple[str | None, str]:
    """The parameter that a text names before `=`, or None; and the prior's own text."""
    parts = [part.strip() for part in split_outside_brackets(text, "=", 1)]
    if len(parts) == 2 and parts[1] and parts[0].partition("[")[0].isidentifier():
        return parts[0], parts[1]
    return None, text.strip()


def _parse_one(text: str) -> tuple[str | None, Prior]:
    if len(text) > _LONGEST:
        raise SpecificationError(f"A prior may be {_LONGEST} characters long, and this one has {len(text)}.")
    parameter, expression = _split_off_parameter(text)
    try:
        return parameter, _build(ast.parse(expression, mode="eval").body)
    except GexpError:
        raise
    except TypeError as error:  # the arguments do not suit the prior
        reason = str(error)
    except (SyntaxError, ValueError, MemoryError, RecursionError):
        reason = "write NAME, or PARAMETER=NAME(key=value,...)"
    raise SpecificationError(f"The prior {text!r} cannot be read: {reason}.")


def _parse(texts: Sequence[str]) -> Prior:
    parsed = [_parse_one(part) for text in texts for part in text.split(";") if part.strip()]
    unnamed = [prior for name, prior in parsed if name is None]
    named = {name: as_marginal(prior, name) for name, prior in parsed if name is not None}
    if len(unnamed) > 1 or len(named) + len(unnamed) < len(parsed):
        raise SpecificationError(f"{'; '.join(texts)} gives a parameter two priors: keep one.")
    rest: Prior = reciprocal()
    if unnamed:
        rest = unnamed[0]
    if not named:
        return rest
    if not isinstance(rest, MarginalPrior):
        raise SpecificationError(
            f"{rest.label} is a joint prior: it cannot be mixed with priors of single parameters."
        )
    return Independent(named, rest)


def _marginal_in_dict(spec: Any, name: str) -> MarginalPrior:
    if isinstance(spec, str):
        spec = _parse([spec])
    return as_marginal(spec, name)


def as_prior(spec: PriorLike) -> Prior:
    """The prior that `spec` describes; `reciprocal` by default, and for parameters that a dict leaves out."""
    if spec is None:
        return reciprocal()
    if isinstance(spec, Prior):
        return spec
    if isinstance(spec, str):
        return _parse([spec])
    if isinstance(spec, Mapping):
        return Independent(
            {name: _marginal_in_dict(value, name) for name, value in spec.items()}, reciprocal()
        )
    if isinstance(spec, Sequence) and all(isinstance(text, str) for text in spec):
        return _parse(spec)
    if hasattr(spec, "log_prob"):
        return as_marginal(spec, "every parameter")
    if not callable(spec):
        raise SpecificationError(
            f"{spec!r} is no prior. Give one from gx.priors, a dict by parameter, or a function."
        )
    if any(spec is make for make in _BY_NAME.values()):  # such as gx.priors.weak, without its brackets
        return spec()
    return FunctionPrior(spec)
