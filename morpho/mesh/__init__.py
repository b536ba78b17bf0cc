"""Triangle meshes on arrays: areas, resampling, curvature, smoothing, spherical mapping."""
