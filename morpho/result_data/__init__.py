"""Stored answers, read from the store as they are touched."""
