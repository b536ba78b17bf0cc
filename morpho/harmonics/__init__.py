"""Spherical harmonics on arrays: basis, transforms, fitting, degree selection, kernels."""
