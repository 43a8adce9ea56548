"""SCIP, through its own interface, behind the few calls that a formulation needs."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from benchmarks.solvers.answer import GAP, Answer


class Scip:
    def __init__(self) -> None:
        import pyscipopt

        self.functions, self.sum = pyscipopt, pyscipopt.quicksum
        self.model = pyscipopt.Model()
        self.model.hideOutput()

    def variable(self, lower: float = 0.0, upper: float = math.inf, whole: bool = False) -> Any:
        kind = "C" if not whole else "B" if (lower, upper) == (0, 1) else "I"
        lb, ub = (end if math.isfinite(end) else None for end in (lower, upper))
        return self.model.addVar(vtype=kind, lb=lb, ub=ub)

    def require(self, body: Any, lower: float = -math.inf, upper: float = 0.0) -> None:
        lhs, rhs = (end if math.isfinite(end) else None for end in (lower, upper))
        self.model.addCons(self.functions.ExprCons(body + 0.0, lhs, rhs))

    def require_if(self, binary: Any, body: Any) -> None:
        self.model.addConsIndicator(body <= 0, binary)

    def exclude(self, first: Any, second: Any) -> None:
        self.model.addConsSOS1([first, second])

    def quadratic(self, matrix: np.ndarray, x: Sequence[Any]) -> Any:
        return self.sum(float(entry) * x[i] * x[j] for (i, j), entry in np.ndenumerate(matrix))

    def objective_part(self, part: Any) -> Any:
        """`part`, or a variable above it if the solver's objective cannot hold it."""
        if isinstance(part, int | float) or part.degree() <= 1:
            return part
        above = self.variable(-math.inf)
        self.require(part - above)
        return above

    def minimise(self, objective: Any, x: Sequence[Any], seconds: float) -> Answer:
        model = self.model
        model.setObjective(objective)
        model.setParams({"limits/time": seconds, "limits/gap": GAP, "lp/threads": 1})
        model.optimize()
        point = np.array([model.getVal(variable) for variable in x]) if model.getNSols() else None
        finished = model.getStatus() != "timelimit"
        bound = model.getDualbound()
        bound = math.copysign(math.inf, bound) if model.isInfinity(abs(bound)) else bound
        return Answer(finished, model.getSolvingTime(), point, bound, model.getNTotalNodes())
