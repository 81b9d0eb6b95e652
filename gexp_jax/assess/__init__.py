"""Goodness of fit and model comparison."""
