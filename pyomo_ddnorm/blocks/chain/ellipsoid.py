"""Bounds on the vertices from a definite objective, for when no vertex's own cost bounds it."""

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.presolve.structure.forms import Forms
from pyomo_ddnorm.problem.convexity import exceeds
from pyomo_ddnorm.problem.problem import Problem

_FLATTEST = 1e-9  # the least eigenvalue that is trusted, as a share of the largest diagonal


def enclosing_box(problem: Problem, forms: Forms) -> tuple[Floats, Floats] | None:
    """A box around every point that is as good as the one nearest to 0, if that is feasible."""
    from scipy.sparse.linalg import splu  # slow to import, and seldom needed

    start = np.clip(0.0, problem.lower, problem.upper)[forms.vertices]
    if not problem.is_feasible(point := forms.columns(start, problem.size)):
        return None
    matrix, (form, weight, target) = forms.matrix, forms.squares
    curve, linear = np.zeros((2, matrix.shape[0]))
    curve[: problem.size], linear[: problem.size] = problem.ridge, problem.linear
    curve[form], linear[form] = weight, -2 * weight * target
    hessian = sparse.csc_array(matrix.T @ matrix.multiply(curve[:, None]))
    hessian = hessian if forms.products is None else sparse.csc_array(hessian + forms.products)
    pull, diagonal = matrix.T @ (linear + 2 * curve * forms.offset), hessian.diagonal()
    least = diagonal.min()
    while (least := least / 4) > _FLATTEST * abs(diagonal).max():
        if exceeds(hessian, 2 * least):
            break
    else:
        return None
    # least |x - centre|^2 - |slope| |x - centre| <= rise. Doubling the root pays for rounding.
    centre = splu(hessian).solve(-pull / 2)
    way, slope = start - centre, 2 * (hessian @ centre) + pull
    rise = way @ (hessian @ way) + abs(slope) @ abs(way) + problem.entries.values(point).sum()
    radius = 2 * (np.linalg.norm(slope) / least + np.sqrt(rise / least)) + 1e-6 * abs(centre).max()
    return centre - radius, centre + radius
