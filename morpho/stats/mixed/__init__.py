"""Linear mixed models at every point, with a random intercept or slope per subject."""
