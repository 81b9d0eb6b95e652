"""Priors. The public ones are gathered in `gexp_jax.priors`."""
