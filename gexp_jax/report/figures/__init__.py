"""Figures of fits, posteriors and studies. `gexp_jax.plots` exports them."""
