"""Which problems are MILPs, or come close enough to gain from a MILP solver."""

from dataclasses import replace

import numpy as np

from pyomo_ddnorm.numerics.arrays import Bools
from pyomo_ddnorm.presolve.editing import is_curved
from pyomo_ddnorm.problem.entries import OBJECTIVE, Entries
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.pieces import C0, C2, COEF
from pyomo_ddnorm.scales.shapes import CONCAVE, scale_shapes

_SPARSE = 0.3
_SHORT = 30  # steps of the formulas for each of their variables. A dense form has far more.


def _is_straight(problem: Problem) -> bool:
    """Whether each side of each term is a line, as with l0 and l1. Its chord is then exact."""
    pieces, first = problem.entries.table
    sides = 2 * np.unique(problem.entries.scale)[:, None] + np.arange(2)
    return bool(
        (np.diff(first)[sides] == 1).all() and not pieces[first[sides]][..., [C2, COEF]].any()
    )


def is_milp(problem: Problem) -> bool:
    """Whether MILP cuts help it. They do little for dense columns.

    With curved terms and no integers, our tree's splits beat rounds of MILPs with ever more knots.
    """
    entries = problem.entries
    if not len(entries):
        return not is_curved(problem) and bool(problem.integer.any())
    if problem.losses or problem.quadratic is not None:
        return False
    if np.setdiff1d(np.flatnonzero(problem.ridge), entries.variable).size:
        return False
    if not all(scale.exact for scale in entries.scales):
        return False
    if not (problem.integer.any() or _jumps(entries).any() and _is_straight(problem)):
        return False
    choices = np.union1d(entries.variable[_jumps(entries)], np.flatnonzero(problem.integer))
    linear_rows = len(problem.row_upper) - len(entries.rows)
    thin = np.isin(problem.rows.indices, choices).sum() < _SPARSE * linear_rows * len(choices)
    return bool(thin and (scale_shapes(entries.table) == CONCAVE).all())


def is_milp_with_curved_rows(problem: Problem) -> bool:
    """Whether it has integers or fixed charges, and only some short formulas keep it from a MILP.

    It then needs SCIP's cuts more than it gains from a host that knows those rows as squares.
    """
    if not problem.formulas or OBJECTIVE in problem.formulas:
        return False
    entries = problem.entries
    has_charges = problem.linear.any() and _jumps(entries)[entries.owner == OBJECTIVE].any()
    if not (has_charges or problem.integer.any()) or not is_milp(replace(problem, formulas={})):
        return False
    return len(problem.row_tape) <= _SHORT * len(problem.row_tape.variables)


def _jumps(entries: Entries) -> Bools:
    """The entries that jump at zero."""
    sides = entries.table.first[2 * entries.scale[:, None] + np.arange(2)]
    return np.any(entries.table.pieces[sides, C0] != 0, axis=1)
