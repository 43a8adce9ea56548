"""Where SCIP's word is no proof. It reads 1e-9 as zero, and 1e20 as infinite."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_ddnorm.hosts.scip.columns import INFINITY, Columns
from pyomo_ddnorm.hosts.scip.units import curvature
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.presolve.conditioning import LEAST_PIVOT, NEARLY, dependence_trust
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.formula import Formula
from pyomo_ddnorm.problem.problem import Problem

_REACH = 1e5  # a column that can outweigh the targets by this factor can use a near dependence
_FAINT = 1e-15  # a variable must be out of SCIP's range to make up for such a factor


def doubt_of_bounds(problem: Problem, root: Domain) -> str | None:
    """Why no bound of SCIP's counts for this problem, if none does."""
    extent = np.maximum(-root.lower, root.upper)
    if _has_near_dependence(problem, extent):
        return "some columns of a loss are more nearly dependent than SCIP can tell"
    for row, formula in problem.formulas.items():
        if row != OBJECTIVE and any(
            extent[j] == math.inf for part in _faint_products(formula) for j in _variables(part)
        ):
            return f"{problem.row_name(row)} has a factor under {_FAINT:g} on an unbounded variable"
    return None


def has_huge_bounds(problem: Problem, columns: Columns) -> bool:
    scaled = np.r_[columns.lower / columns.unit, columns.upper / columns.unit]
    sizes = abs(np.r_[scaled, problem.row_lower, problem.row_upper])
    return bool(((sizes >= INFINITY) & (sizes < math.inf)).any())


def _has_near_dependence(problem: Problem, extent: Floats) -> bool:
    """Columns with a ridge or a modest range are left out, since they cannot grow to use one."""
    at_zero = sum(loss.value(np.zeros(problem.size)) for loss in problem.losses)
    squares = curvature(problem)
    held = extent <= _REACH * np.sqrt(at_zero / np.maximum(squares, 1e-200))
    held |= problem.ridge > LEAST_PIVOT * squares
    return dependence_trust(replace(problem, ridge=held.astype(float)), None) == NEARLY


def _nodes(formula: Formula) -> Iterator[tuple]:
    if isinstance(formula, tuple):
        yield formula
        for operand in formula[1:]:
            yield from _nodes(operand)


def _variables(formula: Formula) -> Iterator[int]:
    return (node[1] for node in _nodes(formula) if node[0] == "x")


def _faint_products(formula: Formula) -> Iterator[Formula]:
    for node in _nodes(formula):
        if node[0] == "*" and any(isinstance(a, float) and 0 < abs(a) < _FAINT for a in node[1:]):
            yield node
