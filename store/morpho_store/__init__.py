"""HDF5 persistence."""
