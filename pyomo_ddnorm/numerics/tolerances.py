"""The tolerances that several parts must agree on, by meaning.

A number that steers one algorithm, or pays for the rounding of one sum, stays beside that code.
"""

# What the judge accepts. docs/tolerances.md promises these.
ROW_TOLERANCE = 1e-6  # both absolute, and relative to the row's own parts
ROW_ROUNDING = 1e-13  # relative to the row's own parts
BUDGET_TOLERANCE = 1e-7  # relative, for a row of scale terms alone
NEARLY_WHOLE = 1e-9  # a bound that misses an integer by no more than this means it

# What a point that has been solved for may be off by. These move points, and never bounds.
POINT_NOISE = 1e-9  # of the numbers that an entry was computed from
POINT_IS_WHOLE = 1e-6  # a relaxation's value this near to an integer is that integer

# What a margin on a derived limit covers: this share of the numbers that made it.
LIMIT_MARGIN = 1e-11

# A relative gap this small is rounding, which another host would meet too.
ROUNDING_GAP = 1e-6

# What the tolerances of SCIP, or of a subsolver, can do to its bound.
FOREIGN_BOUND_ERROR = 1e-6  # to a small one, in that solver's own units
FOREIGN_BOUND_SHARE = 2e-5  # to any, as a share of the objective
