"""Schemes as a file or the command line gives them."""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gexp_jax.data.sample import Sample
from gexp_jax.data.schemes import constructors
from gexp_jax.data.schemes.scheme import Scheme
from gexp_jax.errors import DataError, SpecificationError, suggest
from gexp_jax.families.lookup import find_family, load_object
from gexp_jax.language.calls import read_call
from gexp_jax.numerics.arguments import one_of, plain_number


def scheme_of_kind(kind: str, arguments: dict[str, Any], folder: Path | None = None) -> Scheme:
    """The scheme that a file's table describes. Any files that it names are looked for in `folder`."""
    if kind == "random":
        family = find_family(arguments.pop("family", "exponential"), folder)
        params = {name: plain_number(value, name) for name, value in arguments.items()}
        return constructors.random(family, **params)
    if kind == "by_group":
        column = arguments.pop("column", "group")
        schemes = {level: find_scheme(spec, folder) for level, spec in arguments.items()}
        return constructors.by_group(column, schemes)
    _check_keys(kind, arguments)
    if any(_is_nested_list(arguments.get(name)) for name in ("removed", "edges")):
        raise SpecificationError(
            "The lists nest too deeply: give a list of numbers, or a list of such lists."
        )
    return constructors.BY_KIND[kind](**arguments)


def _check_keys(kind: str, arguments: Mapping[str, Any]) -> None:
    parameters = inspect.signature(constructors.BY_KIND[kind]).parameters
    for name in arguments:
        if name not in parameters:
            valid = ["kind", "n", *parameters]
            raise SpecificationError(f"{kind} has no key {name!r}. {suggest(name, valid)}")
    required = [name for name, parameter in parameters.items() if parameter.default is parameter.empty]
    missing = [name for name in required if name not in arguments]
    if missing:
        raise SpecificationError(f"{kind} needs {' and '.join(missing)}.")


def _is_nested_list(value: object) -> bool:
    return isinstance(value, list | tuple) and any(isinstance(item, list | tuple | Mapping) for item in value)


def table_of_scheme(text: str) -> dict[str, Any]:
    """`type2(20)` or `type2(r=20)` as the table that a file would hold."""
    name, given, named = read_call(text, "type2(r=20) or plan(stop=min(X8, 0.4), removed=[2, 0, 1])")
    kind = one_of(name, constructors.BY_KIND, "kind of scheme")
    names = list(inspect.signature(constructors.BY_KIND[kind]).parameters)
    if len(given) > len(names):
        raise SpecificationError(
            f"{kind} takes {', '.join(names) or 'no arguments'}, and {text!r} gives more."
        )
    return {"kind": kind, **dict(zip(names, given)), **named}


def find_scheme(spec: Any, folder: Path | None = None) -> Scheme:
    """The scheme that is given as text, as a table with the key `kind`, or as `FILE.py:NAME`."""
    if isinstance(spec, str):
        spec = _read_text(spec, folder)
    if isinstance(spec, Mapping) and "kind" in spec:
        arguments = dict(spec)
        return scheme_of_kind(one_of(arguments.pop("kind"), constructors.BY_KIND, "kind"), arguments, folder)
    if not isinstance(spec, Scheme):
        raise SpecificationError(f'{spec!r} is no scheme: write it as in "type2(r=20)".')
    return spec


def _read_text(text: str, folder: Path | None) -> Any:
    if ".py:" in text and "(" not in text:
        return load_object(text.strip(), folder)
    return table_of_scheme(text)


def observed_under(scheme: Scheme, sample: Sample, n: int | None) -> Sample:
    """A file's sample as that of a scheme.

    If the file holds only failure times, the censored units that the scheme implies are added. If it holds
    censored units too, they must be those.
    """
    has_only_failures = set(sample.rows) == {"exact"} and not sample.is_truncated
    if getattr(scheme, "binomial", None):
        if has_only_failures:
            raise DataError("The withdrawals were random, so the file needs a column removed.")
        return scheme._built(sample)
    if not _is_settled_by_failure_times(scheme):
        return scheme._built(sample)
    size = n or getattr(scheme, "n", None)
    if has_only_failures:
        return _observe(scheme, sample, sample.times, size)
    implied = _observe(scheme, sample, np.sort(sample.times), size or scheme._size_of(sample.n))
    if _bounds_of_units(implied) != _bounds_of_units(sample):
        raise DataError(
            f"The censored units of the data are not those that {scheme} leaves with these failures."
        )
    return scheme._built(sample)


def _arguments_of_observe(scheme: Scheme) -> set[str]:
    if not hasattr(scheme, "observe"):
        return set()
    return set(inspect.signature(scheme.observe).parameters)


def _is_settled_by_failure_times(scheme: Scheme) -> bool:
    arguments = _arguments_of_observe(scheme)
    return "times" in arguments and "event" not in arguments


def _observe(scheme: Any, sample: Sample, times: np.ndarray, size: float | None) -> Sample:
    if "n" not in _arguments_of_observe(scheme):
        scheme.check_size(size or len(sample))
        return scheme.observe(times)
    if size is None:
        raise SpecificationError(f"{scheme} needs the number of units on test: give --n.")
    scheme.check_size(size)
    return scheme.observe(times, n=size)


def _bounds_of_units(sample: Sample) -> list[list[float]]:
    table = sample.table()
    bounds = np.column_stack([table["lower"], table["upper"]])
    return sorted(np.repeat(bounds, table["count"].astype(int), axis=0).tolist())
