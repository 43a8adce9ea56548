"""ddsbc as a meta-solver: the tree is that of a solver which the user already has."""
