"""Models, information matrices, priors, targets and losses."""
