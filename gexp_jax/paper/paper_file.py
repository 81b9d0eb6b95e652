"""A paper file, with its keys, types and sizes checked. What the values mean is checked by each part."""

import os
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from gexp_jax.data.reading.text import name_of, read_toml
from gexp_jax.errors import SpecificationError, suggest
from gexp_jax.numerics.arguments import whole_number
from gexp_jax.studies.design.design_values import entries_of, listed, table, under

KEYS = (
    "title",
    "family",
    "fix",
    "rivals",
    "values",
    "plot",
    "plot_until",
    "study",
    "data",
    "methods",
    "targets",
    "prior",
    "bayes",
    "appendix",
    "level",
    "resamples",
    "bootstrap",
    "seed",
    "digits",
    "captions",
)
_DEFAULTS = {"title": "", "digits": 4, "seed": 0, "level": 0.95, "resamples": 200, "bootstrap": 0}
_WHOLE_NUMBERS = {  # the least and the most
    "digits": (2, 10),
    "seed": (0, 2**63 - 1),
    "resamples": (20, 100_000),
    "bootstrap": (0, 100_000),
}

# Each limit is many times what a paper has, and keeps a slip from starting days of work.
MOST_VALUES = 200
_MOST_ENTRIES = {
    "rivals": 50,
    "values": MOST_VALUES,
    "plot": MOST_VALUES,
    "data": 50,
    "methods": 30,
    "targets": 50,
}
_MOST_LIFE_TESTS = 30
_LONGEST_NAME, _LONGEST_CAPTION = 200, 1000
_DEEPEST = 30  # tables within tables
_LONGEST_SLUG = 40


class DataSet(NamedTuple):
    """`key` names it in messages, and `slug` in file names. `reading` has the options of `gx.read`."""

    key: str
    name: str
    slug: str
    file: str
    reading: Mapping[str, Any]
    life_tests: list[Any]


class PaperFile(NamedTuple):
    """`entries` has the file's keys, with the defaults."""

    name: str
    folder: Path
    entries: Mapping[str, Any]
    data: list[DataSet]
    captions: Mapping[str, str]


def check_keys(entries: Iterable[str], valid: Collection[str]) -> None:
    """Refuses an unknown key. It may be meant for the top level: TOML gives a key to the heading above it."""
    for key in entries:
        if key not in valid and key in KEYS:
            raise SpecificationError(f"{key} belongs at the top level: move it above the first [heading].")
        if key not in valid:
            raise SpecificationError(f"There is no key {key!r}. {suggest(key, valid)}")


def checked_text(value: Any, longest: int = _LONGEST_NAME) -> str:
    if not isinstance(value, str):
        raise SpecificationError(f"{value!r} is no text: put it in quotes.")
    if len(value) > longest:
        raise SpecificationError(f"The text has {len(value):,} characters, and the limit is {longest:,}.")
    return value.strip()


def slugs(names: Iterable[str], fallback: str) -> list[str]:
    """Distinct names for files and labels, of small letters, digits and hyphens only."""
    found: list[str] = []
    for name in names:
        plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
        stem = re.sub(r"[^a-z0-9]+", "-", plain)[:_LONGEST_SLUG].strip("-") or fallback
        slug, copies = stem, 1
        while slug in found:
            copies += 1
            slug = f"{stem}-{copies}"
        found.append(slug)
    return found


def _limited(value: Any, most: int) -> list[Any]:
    entries = listed(value, empty=True)
    if len(entries) > most:
        raise SpecificationError(f"The list has {len(entries):,} entries, and the limit is {most}.")
    return entries


def _check_plain(value: Any, depth: int = 0) -> None:
    if depth > _DEEPEST:
        raise SpecificationError(
            f"Its lists and tables nest more than {_DEEPEST} levels, which is the limit."
        )
    if isinstance(value, Mapping | list):
        for item in entries_of(value):
            _check_plain(item, depth + 1)
    elif not isinstance(value, str | int | float):
        raise SpecificationError(f"{value} is a date or a time: if it is text, put it in quotes.")


def _data_set(spec: Any, key: str) -> DataSet:
    if isinstance(spec, str):
        spec = {"file": spec}
    entries = table(spec, '{ file = "ball-bearings" }')
    if "file" not in entries:
        raise SpecificationError('The key file is missing: write file = "mine.csv", or a bundled name.')
    with under("file"):
        file = checked_text(entries.pop("file"), _LONGEST_CAPTION)
    with under("name"):
        name = checked_text(entries.pop("name", Path(file).stem[:_LONGEST_NAME]))
    with under("life_tests"):
        life_tests = _limited(entries.pop("life_tests", []), _MOST_LIFE_TESTS)
    return DataSet(key, name, "", file, entries, life_tests)


def _data_sets(specs: list[Any]) -> list[DataSet]:
    found = []
    for number, spec in enumerate(specs, 1):
        with under(f"data {number}"):
            found.append(_data_set(spec, f"data {number}"))
    names = slugs((data.name for data in found), "data")
    return [data._replace(slug=slug) for data, slug in zip(found, names)]


def _captions(spec: Any) -> dict[str, str]:
    captions = table(spec, '{ properties = "Some properties." }')
    for name, caption in captions.items():
        with under(name):
            captions[name] = checked_text(caption, _LONGEST_CAPTION)
    return captions


def _checked_entries(given: Mapping[str, Any]) -> dict[str, Any]:
    check_keys(given, KEYS)
    if "family" not in given:
        raise SpecificationError(
            'family: It is missing. Write family = { cdf = "1 - (1 + x/s)^(-a)" }, or a name.'
        )
    entries: dict[str, Any] = {**_DEFAULTS, **given}
    for key, value in entries.items():
        with under(key):
            _check_plain(value)
            if key in _MOST_ENTRIES:
                entries[key] = _limited(value, _MOST_ENTRIES[key])
            elif key in _WHOLE_NUMBERS:
                entries[key] = whole_number(value, key, *_WHOLE_NUMBERS[key])
            elif key in ("study", "bayes", "fix"):
                entries[key] = table(value, f"{key} = {{ name = value }}")
            elif key == "title":
                entries[key] = checked_text(value, _LONGEST_CAPTION)
    if "bayes" in entries and "prior" not in entries:
        raise SpecificationError('bayes: It needs a prior. Write prior = "weak" at the top level.')
    return entries


def read_paper_file(path: str) -> PaperFile:
    given, name = read_toml(path), name_of(path)
    with under(name):
        entries = _checked_entries(given)
        with under("captions"):
            captions = _captions(entries.get("captions", {}))
        data = _data_sets(entries.get("data", []))
    return PaperFile(name, Path(os.path.expanduser(path)).parent, entries, data, captions)
