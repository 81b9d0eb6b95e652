"""Formula files: reading their settings, and writing TOML."""

import inspect
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gexp_jax.bundled_examples import example_or_path, examples
from gexp_jax.data.reading.text import read_toml
from gexp_jax.errors import SpecificationError, suggest
from gexp_jax.families.catalogue import BY_NAME
from gexp_jax.families.family import Family
from gexp_jax.formulas.problem.setting import Setting, make_setting

_KEYS = [*(key for key in inspect.signature(make_setting).parameters if key != "folder"), "at", "formulas"]


def is_file(source: Any) -> bool:
    """Whether the first argument of `verify` or `derive` names a formula file, rather than a family."""
    if isinstance(source, str):
        return source.lower().endswith(".toml") or source in examples("formulas")
    return isinstance(source, os.PathLike)


def checked_keys(given: Mapping[str, Any]) -> dict[str, Any]:
    """Settings under their lower-case names."""
    table: dict[str, Any] = {}
    for key, value in given.items():
        name = key.strip().lower()
        if name not in _KEYS:
            raise SpecificationError(
                f"There is no setting {key!r}; a formula goes under [formulas]. {suggest(name, _KEYS)}"
            )
        if name in table:
            raise SpecificationError(f"The setting {name} is given twice: keep one.")
        table[name] = value
    return table


def read_file(path: Any) -> dict[str, Any]:
    """The settings and the formulas of a file, with the `folder` in which its FILE.py:NAME is looked for."""
    path = example_or_path(path, "formulas")
    table = checked_keys(read_toml(os.fspath(path)))
    formulas = table.get("formulas")
    # In TOML, a setting that is written below [formulas] becomes a formula.
    if isinstance(formulas, Mapping):
        for key in formulas:
            if key in _KEYS and key not in ("log_prior", "target"):
                raise SpecificationError(f"{key} is a setting: move it above the line [formulas] in {path}.")
    if "family" not in table:
        raise SpecificationError(f'{path} names no family: start it with a line such as family = "ge".')
    return {**table, "folder": Path(path).parent}


def settings_of(source: Any, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of a file or of a family, overridden by those of the call."""
    if is_file(source):
        return read_file(source) | checked_keys(settings)
    return {"family": source} | checked_keys(settings)


def _family_in_file(family: Family, has_fixed: bool) -> str | dict[str, Any]:
    """How a formula file names a family: by its built-in name, by its text, or by a place to fill in."""
    definition = family.definition
    if family.name in BY_NAME and BY_NAME[family.name].definition == definition:
        return family.name
    is_plain_text = definition.main.text and definition.main is definition.arguments[0]
    if not is_plain_text or has_fixed:
        return "FILE.py:NAME"
    table: dict[str, Any] = {definition.main.role: definition.main.text}
    if not definition.support.is_usual:
        table["support"] = list(definition.support)
    return table


def header(given: Mapping[str, Any], setting: Setting) -> str:
    """The lines of a formula file that say which family, in which symbols, under which scheme."""
    family, fix = given["family"], dict(given.get("fix") or {})
    if isinstance(family, Family):
        fix |= {name: float(value) for name, value in family.fixed.items()}
        family = _family_in_file(family, has_fixed=bool(fix))
    table = {
        "family": family,
        "scheme": setting.kind,
        "parameters": setting.parameters,
        "known": setting.known,
        "where": given.get("where"),
        "fix": fix,
        "ranges": given.get("ranges"),
    }
    if setting.kind == "plan" and setting.scheme:
        table["scheme"] = repr(setting.scheme)
    if setting.time != "x":
        table["time"] = setting.time
    return "\n".join(toml_line(key, value) for key, value in table.items() if value)


def toml_line(key: str, value: Any) -> str:
    """`key = value`, for text, numbers, lists and tables."""
    if not re.fullmatch("[A-Za-z0-9_]+", key):
        key = _toml(key)
    return f"{key} = {_toml(value)}"


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(toml_line(str(key), item) for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if isinstance(value, int | float):
        return str(value)
    return json.dumps(str(value), ensure_ascii=False)
