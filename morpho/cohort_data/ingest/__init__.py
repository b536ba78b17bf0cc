"""Bringing scans, maps and tables into a store."""
