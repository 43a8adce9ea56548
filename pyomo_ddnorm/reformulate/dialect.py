"""What a solver takes, and so how terms are written for it."""

import math
from typing import NamedTuple


class Dialect(NamedTuple):
    """The defaults give a plain MILP with tame numbers."""

    shortest_segment: float = 1e-2
    largest_m: float = math.inf  # in a row size <= M binary
    has_sos: bool = False  # an SOS1 set may stand in for such a row
    folds_signs: bool = False  # x and -x share their binaries, if they cost the same
    keeps_ridge: bool = False  # or else the square of a variable with a term gets tangents
    keeps_parabolas: bool = False  # a quadratic piece of a term stays as it is, even if concave
