"""Simulated cohorts with a known effect, for the demo, power studies and tests."""
