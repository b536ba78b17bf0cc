"""Stored results as files and images for other programs."""
