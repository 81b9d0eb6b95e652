"""Lifetimes from files."""

import sys
from typing import Any

from gexp_jax.data import datasets
from gexp_jax.data.sample import Sample
from gexp_jax.data.text import read_text


def read_named(source: str, **options: Any) -> Sample:
    """A bundled data set or a file with the standard columns."""
    if source in datasets.names():
        sample = datasets.load(source)
    else:
        header, *rows = (line.split(",") for line in read_text(source).split())
        sample = Sample(
            **{name: [cell or "nan" for cell in cells] for name, cells in zip(header, zip(*rows))}
        )
    print(f"Read {source}: {sample.describe()}.", file=sys.stderr)
    return sample
