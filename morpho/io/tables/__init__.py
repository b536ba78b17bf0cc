"""Tables of covariates: their files, cells, IDs and times."""
