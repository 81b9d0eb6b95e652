"""The samples of a paper: a data set as it is read, and what each of its life tests leaves of it."""

import inspect
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gexp_jax.data import bundled_data
from gexp_jax.data.reading.read import read
from gexp_jax.data.sample import Sample
from gexp_jax.data.schemes.scheme_text import find_scheme
from gexp_jax.errors import SpecificationError, suggest
from gexp_jax.paper.outline import Places
from gexp_jax.paper.paper_file import DataSet, check_keys
from gexp_jax.report.command_warnings import collected_warnings
from gexp_jax.studies.design.design_values import under

_READING_KEYS = [
    key for key in inspect.signature(read).parameters if key not in ("source", "quiet", "covariates", "cause")
]
_TAKE_LISTS = ("ignore", "failure_codes")
_TAKE_ONLY_TEXT = ("encoding", "delimiter", "decimal", "layout")  # the others also take a column's number


def _check_reading(options: Mapping[str, Any]) -> None:
    check_keys(options, ("file", "name", "life_tests", *_READING_KEYS))
    for key, value in options.items():
        items = [value]
        if key in _TAKE_LISTS and isinstance(value, list):
            items = value
        for item in items:
            is_allowed_number = isinstance(item, int) and key not in _TAKE_ONLY_TEXT
            if not isinstance(item, str) and not is_allowed_number:
                raise SpecificationError(f"{key}: {item!r} is no text: put it in quotes.")


def is_bundled(data: DataSet, places: Places) -> bool:
    """A file of the user's comes before a bundled data set of the same name."""
    return data.file in bundled_data.names() and not os.path.isfile(places.source / data.file)


def _source(data: DataSet, places: Places) -> str | Path:
    if is_bundled(data, places):
        return data.file
    path = places.source / os.path.expanduser(data.file)
    if not os.path.exists(path):
        known = suggest(data.file, bundled_data.names())
        raise SpecificationError(
            f"file: There is no file {str(path)!r}, and no such bundled data set. {known}"
        )
    return path


def sample_of(data: DataSet, places: Places) -> tuple[Sample, list[str]]:
    """The data, and any warnings about how they were read."""
    with under(data.key), collected_warnings() as caught:
        _check_reading(data.reading)
        sample = read(_source(data, places), **data.reading, quiet=True)
    return sample, list(map(str, caught))


def samples_under_tests(data: DataSet, sample: Sample, seed: int, places: Places) -> dict[str, Sample]:
    """What each life test would have seen of the data, by label."""
    samples = {}
    for number, spec in enumerate(data.life_tests, 1):
        with under(f"{data.key}: life_tests: entry {number}"):
            samples[f"Test {number}"] = find_scheme(spec, places.source).apply(sample, key=seed)
    return samples
