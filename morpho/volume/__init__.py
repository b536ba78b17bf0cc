"""Voxel grids on arrays: distance, tissue fraction, smoothing, sampling."""
