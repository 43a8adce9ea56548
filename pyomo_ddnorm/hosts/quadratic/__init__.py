"""The `quadratic` host: a compiled search for convex quadratic and logistic objectives."""
