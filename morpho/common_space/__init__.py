"""A cohort's common space, template and degree: the frame in which scans are compared."""
