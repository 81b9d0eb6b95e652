"""Anything that holds lifetimes, as a `Sample`."""

from typing import Any

from gexp_jax.data.sample import Sample


def as_sample(data: Any) -> Sample:
    """A `Sample` from a sample, a list, an array or a Series."""
    return data if isinstance(data, Sample) else Sample(data)
