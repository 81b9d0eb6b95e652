"""The bundled data sets."""

from gexp_jax.data.datasets import load, names, source

__all__ = ["load", "names", "source"]
