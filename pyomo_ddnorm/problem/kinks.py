"""The corners of abs and max on which a point lies, as equations."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.tolerances import POINT_NOISE
from pyomo_ddnorm.problem.formula import Formula, fold, is_operation, times
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.problem.tape import Tape

_TIE = 1e-6  # relative to the parts of the two sides


def held_on_kinks(problem: Problem, x: Floats) -> Problem:
    """The problem with one side in place of each tied max, and further rows that keep the ties."""
    if not problem.formulas:
        return problem
    tape, ties = Tape(problem.formulas), dict[int, list[Formula]]()
    trace, noise = tape.trace(x), POINT_NOISE * np.abs(x).max(initial=0.0)

    def value(node: Any) -> float:
        if is_operation(node):
            return float(trace[tape.place(node)])
        return float(x[node[1]]) if isinstance(node, tuple) else node

    def size(node: Any) -> float:
        is_sum = isinstance(node, tuple) and node[0] == "+"
        return sum(abs(value(part)) for part in (node[1:] if is_sum else [node]))

    def smooth(node: tuple, new: list[Formula]) -> Formula:
        if node[0] == "abs" and abs(value(node)) <= _TIE * size(node[1]) + noise:
            ties[id(node)] = new
            return 0.0
        if node[0] == "max":
            least = value(node) - _TIE * max(map(size, node[1:])) - noise
            first, *tied = [side for old, side in zip(node[1:], new) if value(old) >= least] or new
            ties[id(node)] = [("+", side, times(-1.0, first)) for side in tied]
            return first
        return (node[0], *new) if new else node

    formulas = {row: fold(formula, smooth) for row, formula in problem.formulas.items()}
    equations = [equation for group in ties.values() for equation in group]
    zeros = np.zeros(len(equations))
    return replace(
        problem,
        formulas=formulas | dict(enumerate(equations, len(problem.row_upper))),
        rows=sparse.vstack([problem.rows, sparse.csr_array((len(zeros), problem.size))], "csr"),
        row_lower=np.append(problem.row_lower, zeros),
        row_upper=np.append(problem.row_upper, zeros),
    )
