"""The keeping of a cohort: imports, covariates, selection, history and queries."""
