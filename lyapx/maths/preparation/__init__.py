"""From survey pixels to forests that the estimator can take: grids, cuts, identity and stacks."""
