"""Families named by text: a built-in name, or `FILE.py:NAME`."""

import runpy
from pathlib import Path

from gexp_jax.errors import GexpError, SpecificationError, suggest
from gexp_jax.families.catalogue import BY_NAME
from gexp_jax.families.family import Family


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


def find_family(spec: str | Family, folder: Path | None = None) -> Family:
    """The family that `spec` names."""
    if isinstance(spec, Family):
        return spec
    text = str(spec).strip()
    if text.lower() in BY_NAME:
        return BY_NAME[text.lower()]
    if ".py:" not in text:
        raise SpecificationError(
            f"There is no family {text!r}. {suggest(text, BY_NAME)} For your own, write FILE.py:NAME."
        )
    family = load_object(text, folder)
    if not isinstance(family, Family):
        raise SpecificationError(
            f"{text} is of type {type(family).__name__}: make it with gx.Family.from_..."
        )
    return family.named(text.rpartition(":")[2]) if family.name == "custom" else family
