"""Fitting a local volatility to quotes."""
