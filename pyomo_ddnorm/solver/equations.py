"""What the answer to a problem with relaxed equations says of the model itself."""

import math
from dataclasses import replace

from pyomo_ddnorm.modeling.equations import Equations
from pyomo_ddnorm.modeling.reader import Reading
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.search.result import Result, Status
from pyomo_ddnorm.search.settings import Settings


def with_equations_judged(
    result: Result, point: Floats | None, reading: Reading, settings: Settings
) -> Result:
    """`point` is the best that meets the equations. If it is too dear, only the bound stands."""
    equations = reading.equations
    if equations is None or result.point is None:
        return result
    best = math.inf if point is None else reading.problem.objective(point)
    if result.status is Status.UNBOUNDED:
        if point is not None and not equations.in_doubt:
            return result
        outcome = "That is unbounded, which proves nothing of the equation."
        return _withdrawn(result, best, _note(equations, equations.in_doubt, outcome))
    floor = result.bound if result.status is Status.OPTIMAL else result.best
    if best <= floor + settings.tolerance(best):
        return result
    is_missed = reading.exact.broken_rows(reading.auxiliaries.completed(result.point))
    if not (rows := [row for row in equations.in_doubt if is_missed[row]]):
        return result
    outcome = "The bound holds, but the best point of that does not meet the equation."
    return _withdrawn(result, best, _note(equations, rows, outcome))


def _withdrawn(result: Result, best: float, note: str) -> Result:
    """Without the claims that rest on points which break the equations."""
    is_claim = result.status in (Status.OPTIMAL, Status.UNBOUNDED)
    return replace(
        result,
        status=Status.STALLED if is_claim else result.status,
        notes=[*result.notes, note],
        history=[state._replace(best=max(state.best, best)) for state in result.history],
    )


def _note(equations: Equations, rows: list[int], outcome: str) -> str:
    where = f" in {equations.listed(rows)}" if rows else ""
    return (
        f"The equation{where} was solved as an inequality that bounds its terms from above. "
        f"{outcome} If the inequality will do, write that. If the terms must be held up as well, "
        "write them out with binaries or as nonlinear expressions."
    )
