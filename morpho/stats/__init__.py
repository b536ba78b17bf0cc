"""Statistics on arrays: designs, linear and mixed models, and corrections."""
