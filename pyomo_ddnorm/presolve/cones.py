"""squares <= r^2, for an r >= 0 that is only minimised, becomes sqrt(squares) <= r."""

from dataclasses import replace

import numpy as np

from pyomo_ddnorm.presolve.editing import marked, upright, with_cells, without_rows
from pyomo_ddnorm.presolve.reduction import Reduction
from pyomo_ddnorm.presolve.squares import is_square
from pyomo_ddnorm.presolve.sums import read_sum
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.formula import times, total, variables
from pyomo_ddnorm.problem.problem import Problem


def take_roots(problem: Problem) -> Reduction | None:
    """`norm(x, 2)` comes with both rows, and then only the root stays."""
    is_radius = (problem.linear > 0) & (problem.lower >= 0)
    if not (problem.formulas.keys() - {OBJECTIVE} and is_radius.any()):
        return None
    problem = upright(problem)
    entries, formulas = problem.entries, dict(problem.formulas)
    bare = np.isinf(problem.row_lower) & (np.diff(problem.rows.indptr) == 0)
    bare[entries.owner[~is_square(entries) & (entries.owner != OBJECTIVE)]] = False
    roots = [row for row in formulas if row != OBJECTIVE and not bare[row]]
    has_root = set(problem.rows[roots].indices.tolist())
    twins, cells = [], []
    for row in [row for row in formulas if row != OBJECTIVE and bare[row]]:
        summands = read_sum(formulas[row], deep=False)
        negative = [item for item in summands.rest if item[0] < 0 and item[1][0] == "^"]
        pairs = read_sum(times(*negative[0])).pairs if len(negative) == 1 else []
        if len(pairs) != 1 or summands.linear or not is_radius[r := pairs[0][1]]:
            continue
        others = [times(*item) for item in summands.rest if item is not negative[0]]
        inside = total([*others, summands.constant - float(problem.row_upper[row])])
        if row in entries.rows:
            twins += [row] if r in has_root else []
        elif r not in variables(inside) and read_sum(inside).floor(problem) >= 0:
            formulas[row] = ("sqrt", times(-1 / pairs[0][0], inside))
            cells.append((row, r))
    if not (twins or cells):
        return None
    rows, columns = np.array(cells, np.int64).reshape(-1, 2).T
    upper = np.where(marked(len(bare), rows), 0.0, problem.row_upper)
    problem = with_cells(problem, -np.ones(len(rows)), rows, columns)
    problem = replace(problem, row_upper=upper, formulas=formulas)
    return Reduction(without_rows(problem, twins), relaxes=bool(twins))
