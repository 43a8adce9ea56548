"""The `quadratic` host: a compiled search for convex quadratics and smooth losses."""
