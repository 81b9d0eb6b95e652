"""Samples, censoring schemes, files and bundled data sets."""
