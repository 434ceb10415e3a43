"""Calling f, argument checks, precision, memory and ranks."""
