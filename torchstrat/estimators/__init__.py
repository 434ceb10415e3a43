"""Modules that join sampling and learning behind one interface."""
