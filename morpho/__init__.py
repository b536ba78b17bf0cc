"""Cortical morphometry with weighted Fourier series."""
