"""Files: formats, pipeline layouts and tables."""
