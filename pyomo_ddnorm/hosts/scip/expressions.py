"""Linear and quadratic forms as SCIP's expressions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscipopt.scip import Expr, Term
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats


def linear(variables: Sequence[Any], coefficients: Floats) -> Expr:
    return Expr(dict(zip(map(Term, variables), coefficients.tolist())))


def quadratic(variables: Sequence[Any], form: Any) -> Expr:
    """x' form x, for a symmetric sparse form."""
    half = sparse.coo_array(sparse.triu(form))
    pairs = (Term(variables[i], variables[j]) for i, j in zip(half.row, half.col))
    return Expr(dict(zip(pairs, (half.data * np.where(half.row == half.col, 1, 2)).tolist())))
