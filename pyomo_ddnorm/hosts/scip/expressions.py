"""Linear forms, quadratic forms and the formulas of losses as SCIP's expressions."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt.scip import Expr, Term
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.formula import Formula, fold

_OPERATIONS: dict[str, Any] = {
    "+": sum,
    "*": math.prod,
    "exp": lambda operands: pyscipopt.exp(*operands),
}


def linear(variables: Sequence[Any], coefficients: Floats) -> Expr:
    return Expr(dict(zip(map(Term, variables), coefficients.tolist())))


def quadratic(variables: Sequence[Any], form: Any) -> Expr:
    """x' form x, for a symmetric sparse form."""
    half = sparse.coo_array(sparse.triu(form))
    pairs = (Term(variables[i], variables[j]) for i, j in zip(half.row, half.col))
    return Expr(dict(zip(pairs, (half.data * np.where(half.row == half.col, 1, 2)).tolist())))


def plain(formula: Formula, variables: Sequence[Any]) -> Any:
    """A formula whose parts need no units."""
    return fold(
        formula, lambda node, given: _OPERATIONS[node[0]](given) if given else variables[node[1]]
    )
