"""Cortical surfaces from T1-weighted images, written as BIDS derivatives.

`batch.reconstruct` is the entry. `pipeline.py` lists the steps that one scan goes through.
"""
