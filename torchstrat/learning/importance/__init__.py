"""Adaptive importance sampling: fitting a Gaussian mixture to an f that is rare or peaked."""
