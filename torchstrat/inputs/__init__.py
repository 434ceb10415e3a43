"""Inputs that follow other laws than the standard normal."""
