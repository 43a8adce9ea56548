"""Variables that have gone give up their numbers."""

from dataclasses import replace

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.presolve.editing import Picked, without_columns
from pyomo_ddnorm.presolve.reduction import Reduction
from pyomo_ddnorm.problem.formula import substitute
from pyomo_ddnorm.problem.problem import Problem


def restricted(problem: Problem, kept: Ints) -> Reduction:
    """The problem over some variables in order, with the others at 0 and in no formula."""
    size, number = problem.size, np.full(problem.size, -1)
    number[kept] = np.arange(len(kept))
    problem = without_columns(problem, np.flatnonzero(number < 0))
    entries, quadratic, places = problem.entries, problem.quadratic, number.tolist()
    fields = ("lower", "upper", "integer", "linear", "ridge")
    smaller = replace(
        problem,
        rows=problem.rows[:, kept],
        quadratic=None if quadratic is None else quadratic[kept][:, kept],
        losses=tuple(replace(loss, columns=number[loss.columns]) for loss in problem.losses),
        entries=replace(entries.pruned(), variable=number[entries.variable]),
        formulas={
            owner: formula if len(kept) == size else substitute(formula, lambda j: ("x", places[j]))
            for owner, formula in problem.formulas.items()
        },
        sos=tuple(replace(group, variables=number[group.variables]) for group in problem.sos),
        variable_names=Picked(problem.variable_names, kept),
        **{name: getattr(problem, name)[kept] for name in fields},
    )

    def back(x: Floats) -> Floats:
        point = np.zeros(size)
        point[kept] = x
        return point

    return Reduction(smaller, back=back, forth=lambda x: x[kept])
