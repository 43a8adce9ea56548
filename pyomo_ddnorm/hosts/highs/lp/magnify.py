"""One step of iterative refinement of an LP, for a solution whose tolerance hides too much.

Moved to that solution and magnified, the LP has the same duals and rays, and a finer tolerance.
"""

from typing import Any

from pyomo_ddnorm.hosts.highs.lp.columns import Numbers
from pyomo_ddnorm.hosts.highs.lp.program import HighsProgram
from pyomo_ddnorm.numerics.arrays import Floats

MAGNIFICATION = 2.0**19  # beyond this, the rounding of a row would pass for a violation


def magnified(rows: tuple[Any, Floats, Floats], numbers: Numbers, values: Floats) -> HighsProgram:
    """Its variables are MAGNIFICATION * (those of the LP - values)."""
    matrix, lower, upper = rows
    bodies = matrix @ values
    lower, upper = MAGNIFICATION * (lower - bodies), MAGNIFICATION * (upper - bodies)
    program = HighsProgram(matrix, lower, upper, often_cut=True)
    lower, upper = (MAGNIFICATION * (bound - values) for bound in (numbers.lower, numbers.upper))
    program.set_columns(lower, upper, numbers.cost)
    return program
