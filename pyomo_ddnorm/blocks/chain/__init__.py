"""Costs along a chain or a tree: a diagram whose state is the value of the next variable."""
