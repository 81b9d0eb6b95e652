"""Numerical building blocks with no statistics in them. Importing them turns on float64."""

import os

import jax

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)
