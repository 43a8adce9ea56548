"""Why a problem lacks a structure, in the model's own names."""

import numpy as np
from scipy import sparse

from pyomo_ddnorm.blocks.variables.curves import read_curves
from pyomo_ddnorm.presolve.structure.causes import other_loss
from pyomo_ddnorm.presolve.structure.forests import spanning_forest
from pyomo_ddnorm.presolve.structure.forms import Forms, short_forms
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem


def why_no_chain(problem: Problem) -> str:
    """For a problem in which no chain or trend was found."""
    if cause := other_loss(problem):
        return f"{cause}, unless l0 counts a series' changes and each observation is of one time"
    forms = short_forms(problem)
    if forms is None:
        return _why_no_forms(problem)
    if cause := _without_least_cost(problem, forms):
        return cause
    if (long := np.flatnonzero(forms.lengths > 2)).size:
        tied = _variables_of(problem, forms, long[0])
        return f"too many of its costs and constraints tie over two variables, such as {tied}"
    if ends := _closing_a_cycle(problem, forms):
        return f"its costs and constraints tie the variables in cycles, as they do {ends}"
    return f"{problem.objective_name} is not a sum of bounded costs of variables and of their links"


def why_not_separable(problem: Problem) -> str:
    """For a problem that was not found to be separable."""
    if problem.integer.any():
        return f"it takes no integer variables ({problem.listed(np.flatnonzero(problem.integer))})"
    if problem.sos:
        return "it has an SOS constraint"
    if rows := sorted(problem.formulas.keys() - {OBJECTIVE}):
        return f"{problem.row_name(rows[0])} is nonlinear beyond its terms"
    if problem.quadratic is not None:
        return f"{problem.objective_name} has products of different variables"
    if (read := read_curves(problem)) is None:
        name = problem.objective_name
        return f"{name} has a loss or a nonlinear part that is no convex cost of one variable"
    if (forms := short_forms(problem := read[1])) is None:
        return _why_no_forms(problem)
    if (tying := np.flatnonzero((forms.lengths > 1) & (forms.row < 0))).size:
        return f"a cost ties {_variables_of(problem, forms, tying[0])}"
    return _without_least_cost(problem, forms) or (
        "it has too many constraints, or some variable lacks a bound, or has a cost that is not "
        "convex, or terms about different points, or several kinds of power or logarithm"
    )


def _why_no_forms(problem: Problem) -> str:
    name = problem.objective_name
    if cause := other_loss(problem):
        return cause
    if OBJECTIVE in problem.formulas:
        return f"{name} has a nonlinear part that is neither a square nor a term"
    lengths = np.diff(problem.rows.indptr)
    in_squares = sum(loss.matrix.size for loss in problem.losses)
    in_squares += 0 if problem.quadratic is None else problem.quadratic.nnz
    if in_squares > lengths.sum():
        return f"the squares in {name} each tie many variables"
    if lengths.any():
        longest = problem.row_name(int(lengths.argmax()))
        return f"too many constraints tie many variables, such as {longest}"
    return "it has no variable"


def _without_least_cost(problem: Problem, forms: Forms) -> str | None:
    """Names the variables whose own cost falls for ever within their bounds."""
    is_fitted = np.zeros(problem.size, bool)
    is_fitted[forms.vertices[forms.matrix[forms.squares.form].indices]] = True
    has_bound = np.where(problem.linear > 0, problem.lower > -np.inf, problem.upper < np.inf)
    falls = (problem.ridge == 0) & (problem.linear != 0) & ~has_bound
    falls |= (problem.ridge < 0) & np.isinf(problem.upper - problem.lower)
    if forms.products is not None or not (falls & ~is_fitted).any():
        return None
    names = problem.listed(np.flatnonzero(falls & ~is_fitted))
    return f"{problem.objective_name} has no least value unless there are bounds on {names}"


def _closing_a_cycle(problem: Problem, forms: Forms) -> str | None:
    """The ends of a link that a spanning forest leaves out."""
    size = len(forms.vertices)
    start = forms.matrix.indptr[np.flatnonzero(forms.lengths == 2)]
    products = sparse.coo_array((size, size) if forms.products is None else forms.products)
    first = np.r_[forms.matrix.indices[start], products.row]
    second = np.r_[forms.matrix.indices[start + 1], products.col]
    forest = spanning_forest(size, first, second, np.zeros(size))
    child, parent = np.sort(forest.place[np.array([first, second])], axis=0)
    if not (off := np.flatnonzero((forest.parent[child] != parent) & (child != parent))).size:
        return None
    return problem.listed(forms.vertices[[first[off[0]], second[off[0]]]])


def _variables_of(problem: Problem, forms: Forms, form: int) -> str:
    return problem.listed(np.sort(forms.vertices[forms.matrix[[form]].indices]))
