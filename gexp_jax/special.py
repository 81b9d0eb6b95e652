"""Special functions for writing your own family; their derivatives hold in both tails."""

from gexp_jax.numerics.special import log1mexp, log1mexp_exp

__all__ = ["log1mexp", "log1mexp_exp"]
