"""Lifetime families, the generators that compose them, and their properties."""
