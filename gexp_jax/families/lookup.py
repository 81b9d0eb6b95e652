"""Families given as text: a built-in name, a formula, or `FILE.py:NAME`."""

import inspect
import math
import re
import runpy
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from gexp_jax.errors import GexpError, SpecificationError, suggest
from gexp_jax.families.catalogue import BY_NAME
from gexp_jax.families.composition import MOST_BASES, BaseLaw, compose, is_base
from gexp_jax.families.definition import UNNAMED
from gexp_jax.families.family import Family
from gexp_jax.families.generators import exponentiate, geometric, shifted
from gexp_jax.families.life_test_generators import cure, step_stress
from gexp_jax.families.several_laws import competing, groups
from gexp_jax.families.stating import LEFT_SIDES, define, is_text
from gexp_jax.language.calls import read_call, split_outside_brackets
from gexp_jax.language.parser import symbols_in
from gexp_jax.language.written_values import as_range, as_table, as_text, checked_name
from gexp_jax.numerics.constraints import Constraint, interval, nonnegative, positive, real, unit_interval


def load_object(spec: str, folder: Path | None = None) -> object:
    """Runs the user's `FILE.py`, relative to `folder`, and returns its variable NAME."""
    file, _, name = spec.rpartition(":")
    path = (folder or Path()) / file
    if not path.is_file():
        raise SpecificationError(f"There is no file {str(path)!r} for {spec!r}. Write FILE.py:NAME.")
    try:
        variables = runpy.run_path(str(path))
    except GexpError:
        raise
    except Exception as error:
        raise SpecificationError(f"Running {file} failed: {type(error).__name__}: {error}") from error
    if name not in variables:
        public = [key for key in variables if not key.startswith("_")]
        raise SpecificationError(f"{file} defines no {name!r}. {suggest(name, public)}")
    return variables[name]


_ROLES = {**{role: role for role in LEFT_SIDES}, "survival": "sf"}
_SETTINGS = ("ranges", "support", "name")
_NAMED_RANGES = {
    "real": real,
    "positive": positive,
    "nonnegative": nonnegative,
    "unit_interval": unit_interval,
}
_PAIR = re.compile(r"([\[(])([^,]+),([^,]+)([\])])")


def typed_entries(spec: Any) -> tuple[str, Any, dict[str, Any]]:
    """The role, the formula and the other settings of a table such as { cdf = "...", support = [0, 1] }."""
    entries = {key.lower(): value for key, value in as_table(spec, "family").items()}
    roles = [key for key in entries if key not in _SETTINGS]
    if len(roles) != 1 or roles[0] not in _ROLES:
        raise SpecificationError(
            f"A family typed as text has one of {', '.join(_ROLES)}, and may have {', '.join(_SETTINGS)}, "
            "as in "
            f'family = {{ cdf = "1 - (1 + x^c)^(-k)" }}. This one has {", ".join(entries) or "nothing"}.'
        )
    text = entries.pop(roles[0])
    return _ROLES[roles[0]], text, {**entries, "ranges": as_table(entries.get("ranges"), "ranges")}


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.strip()


def read_range(name: str, value: Any) -> Constraint:
    """A range by its name, as text such as "(0, 1]", or as a list of two numbers, which is open."""
    if isinstance(value, Constraint):
        return value
    if isinstance(value, str) and value.strip().lower() in _NAMED_RANGES:
        return _NAMED_RANGES[value.strip().lower()]
    role = f"The range of {name}"
    if not isinstance(value, str):
        return interval(*as_range(value, role))
    found = _PAIR.fullmatch(value.strip())
    if not found:
        raise SpecificationError(
            f"{role} is {value!r}: write (0, 1), [0, 1), (0, 1], [0, 1] or one of {', '.join(_NAMED_RANGES)}."
        )
    opening, *ends, closing = found.groups()
    lower, upper = as_range([_number_or_name(end) for end in ends], role)
    closed_upper = closing == "]" and math.isfinite(upper)  # [0, inf] is a common way to write [0, inf)
    return interval(lower, upper, closed_lower=opening == "[", closed_upper=closed_upper)


def split_bases(spec: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """A typed family's table without the bases of its generator, such as G = "weibull", and those bases."""
    entries = as_table(spec, "family")
    others = {key: value for key, value in entries.items() if key.lower() not in (*_ROLES, *_SETTINGS)}
    bases = {key: value for key, value in others.items() if is_base(key, value)}
    return {key: value for key, value in entries.items() if key not in bases}, bases


def _is_bare_cdf(text: str, letters: Iterable[str]) -> bool:
    return not is_written_out(text) and not {"x", "t", *letters}.isdisjoint(symbols_in(text))


def _unwrapped(text: str) -> str:
    """A base with settings of its own is put in brackets: G=(cdf=H^a; H=weibull)."""
    text = text.strip()
    is_wrapped = text.startswith("(") and text.endswith(")") and is_formula(text[1:])
    if is_wrapped:
        return text[1:-1]
    return text


def find_bases(
    specs: Mapping[str, Any], folder: Path | None = None, depth: int = 0
) -> dict[str, BaseLaw | str]:
    """The bases of a generator by letter. The bare text of a CDF stays text, as it may use the others."""
    if depth >= MOST_BASES:
        raise SpecificationError(f"The generators nest more than {MOST_BASES} levels, which is the limit.")
    found: dict[str, BaseLaw | str] = {}
    for letter, spec in specs.items():
        if is_text(spec):
            spec = _unwrapped(as_text(spec, f"The base {letter}"))
        if isinstance(spec, str) and _is_bare_cdf(spec, specs):
            found[letter] = spec
        elif isinstance(spec, str | Mapping | Family):
            family = find_family(spec, folder, depth + 1)
            found[letter] = BaseLaw(family.definition, family.fixed)
        else:
            raise SpecificationError(f"The base {letter} must be a Family, such as gx.Weibull, or text.")
    return found


def _read_support(text: str) -> list[float | str] | str:
    """The two ends in a text such as "(0, k)". Any other text is left for `Support.checked` to refuse."""
    found = _PAIR.fullmatch(text.strip())
    if found is None:
        return text
    return [_number_or_name(end) for end in found.group(2, 3)]


def _from_table(spec: Mapping[str, Any], folder: Path | None, depth: int) -> Family:
    entries, bases = split_bases(spec)
    role, text, settings = typed_entries(entries)
    ranges = {
        checked_name(name, "ranges"): read_range(name, value) for name, value in settings["ranges"].items()
    }
    support = settings.get("support")
    if isinstance(support, str):
        support = _read_support(support)
    text = as_text(text, f"The family's {role}")
    if bases:
        family = Family._of_law(compose(role, text, support, ranges, find_bases(bases, folder, depth)))
    else:
        family = Family(define(role, text, support, ranges), {})
    if "name" in settings:
        return family.named(str(settings["name"]).strip())
    return family


def is_formula(text: str) -> bool:
    """Whether a text starts like `cdf=`."""
    key, equals, _ = text.partition("=")
    return bool(equals) and key.strip().lower() in _ROLES


def _is_range(text: str) -> bool:
    pair = _PAIR.fullmatch(text)
    return text.lower() in _NAMED_RANGES or (pair is not None and not re.search(r"[(=]", text[1:]))


def table_of_formula(text: str) -> dict[str, Any]:
    """`cdf=...; p=(0,1); support=(0,1); G=weibull` as the table that a file would hold."""
    table: dict[str, Any] = {"ranges": {}}
    for position, part in enumerate(part for part in split_outside_brackets(text, ";") if part.strip()):
        key, equals, value = (piece.strip() for piece in part.partition("="))
        names_a_base = is_base(key, value) and not _is_range(value)
        if position == 0 or names_a_base or key in ("support", "name"):
            place = table
        else:
            place = table["ranges"]
        if not equals or key in place:
            raise SpecificationError(
                f"{part.strip()!r} cannot be read, or is given twice. After the formula write settings such "
                "as ; p=(0,1); mu=real; support=(0,1); G=weibull; name=mine."
            )
        place[key] = value
    return table


_GENERATORS: dict[str, Callable[..., Family]] = {
    make.__name__: make for make in (exponentiate, geometric, shifted, cure, step_stress, competing, groups)
}


def _takes_family(generator: str, argument: str) -> bool:
    if generator in ("competing", "groups"):
        return argument not in ("shared", "column")
    return argument == "base"


def _generated(text: str, folder: Path | None, depth: int) -> Family:
    """The family of a text such as `cure(weibull)` or `competing(wear=weibull, shock=exponential)`."""
    name, given, named = read_call(text, "cure(weibull) or competing(wear=weibull, shock=exponential)")
    generator = _GENERATORS[name]
    try:
        inspect.signature(generator).bind(*given, **named)
    except TypeError as error:
        raise SpecificationError(f"{text!r} cannot be read: {error}.") from None
    for key in named:
        if _takes_family(name, key):
            named[key] = find_family(named[key], folder, depth)
    if given:
        given[0] = find_family(given[0], folder, depth)
    return generator(*given, **named)


def is_written_out(text: str) -> bool:
    """Whether a text is a family, and so cannot be the name of a file."""
    return (
        text.lower() in BY_NAME
        or ".py:" in text
        or is_formula(text)
        or ("(" in text and text.partition("(")[0] in _GENERATORS)
    )


def find_family(spec: str | Family | Mapping[str, Any], folder: Path | None = None, depth: int = 0) -> Family:
    """The family that `spec` names or writes out. `depth` counts the generators that it is a base of."""
    if isinstance(spec, Family):
        return spec
    if isinstance(spec, Mapping):
        return _from_table(spec, folder, depth)
    text = str(spec).strip()
    name = text.lower().replace("_", "-")
    if name in BY_NAME:
        return BY_NAME[name]
    if is_formula(text):
        return _from_table(table_of_formula(text), folder, depth)
    if text.partition("(")[0].strip().lower() in _GENERATORS:
        return _generated(text, folder, depth)
    if ".py:" not in text:
        raise SpecificationError(
            f'There is no family {text!r}. {suggest(text, BY_NAME)} For your own, write "cdf=FORMULA" or '
            "FILE.py:NAME."
        )
    family = load_object(text, folder)
    if not isinstance(family, Family):
        raise SpecificationError(
            f"{text} is of type {type(family).__name__}: make it with gx.Family.from_..."
        )
    return named_after(family, text)


def named_after(family: Family, spec: str) -> Family:
    """A family from `FILE.py:NAME`, under that NAME unless it has one of its own."""
    if family.definition.name != UNNAMED:
        return family
    return family.named(spec.strip().rpartition(":")[2])
