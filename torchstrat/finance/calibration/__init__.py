"""Fitting a model's numbers to quotes."""
