"""The bound of the `quadratic` host.

The objective is split into a smooth convex part, less a diagonal D that it can spare, and one
function d x^2 + scale(x) for each variable, which gives way to its convex envelope on the node's
domain. Linear rows enter as an augmented Lagrangian, and scale constraints through multipliers.
"""
