"""abs and max become linear rows, wherever they are only pushed down."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.presolve.editing import upright, with_cells, with_columns, with_entries, with_rows
from pyomo_ddnorm.presolve.reduction import Reduction
from pyomo_ddnorm.presolve.sums import Sum, as_formula, as_matrix, read_sum, without_affine_formulas
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.formula import unordered_nodes
from pyomo_ddnorm.problem.matrices import pruned
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.lp import Lp


def split_kinked_losses(problem: Problem) -> Reduction | None:
    """A loss that is straight on either side of its target pays for fit - target = plus - minus."""
    loss = next((loss for loss in problem.losses if not loss.function.curvature), None)
    if loss is None:
        return None
    size, used = problem.size, np.flatnonzero(loss.weights)
    fit = sparse.csr_array(loss.matrix)[used] @ sparse.eye_array(size, format="csr")[loss.columns]
    limits = (loss.target - loss.offset)[used]
    slopes = loss.function.value(np.array([1.0, -1.0]), np.zeros(2), loss.parameter)
    others = tuple(other for other in problem.losses if other is not loss)
    larger = with_columns(replace(problem, losses=others), np.zeros(2 * len(used)))
    larger.linear[size:] = np.kron(loss.weights[used], slopes)
    parts = sparse.kron(sparse.eye_array(len(used)), [[-1.0, 1.0]])
    larger = with_rows(larger, pruned(sparse.hstack([fit, parts])), limits, limits)

    def forth(x: Floats) -> Floats:
        return np.r_[x, np.maximum(np.kron(fit @ x - limits, [1, -1]), 0)]

    return Reduction(larger, {"made {n} kink{s} linear": len(used)}, lambda x: x[:size], forth)


def linearise_kinks(problem: Problem) -> Reduction | None:
    """|a x| is an l1 term, |u| is plus + minus with u = plus - minus, and a max lies over rows."""
    if not any(node[0] in ("abs", "max") for node in unordered_nodes(*problem.formulas.values())):
        return None
    problem = upright(problem)
    size, formulas = problem.size, dict(problem.formulas)
    terms, splits, peaks = [], [], []  # each as (owner, weight, what is inside)
    for owner, formula in problem.formulas.items():
        if owner != OBJECTIVE and np.isfinite(problem.row_lower[owner]):
            continue
        parts, left = read_sum(formula, deep=False), []
        for weight, node in parts.rest:
            kinked = weight > 0 and node[0] in ("abs", "max")
            inside = [read_sum(operand, deep=False) for operand in node[1:]] if kinked else []
            if kinked and (slopes := _two_slopes(node)):
                splits.append((owner, weight * slopes[0], slopes[1]))
            elif kinked and node[0] == "max":
                peaks.append((owner, weight, inside))
            elif not (kinked and inside[0].is_affine):
                left.append((weight, node))
            elif len(inside[0].linear) == 1 and not inside[0].constant:
                [(j, a)] = inside[0].linear.items()
                terms += [(j, weight * abs(a), owner)] if a else []
            else:
                splits.append((owner, np.full(2, weight), inside))
        if len(left) < len(parts.rest):
            formulas[owner] = as_formula(replace(parts, rest=left))
    if not (terms or splits or peaks):
        return None
    first_row, first_peak = len(problem.row_upper), size + 2 * len(splits)
    lower = np.r_[np.zeros(2 * len(splits)), np.full(len(peaks), -np.inf)]
    larger = with_columns(replace(problem, formulas=formulas), lower)
    larger = with_entries(larger, Lp(1.0), *zip(*terms)) if terms else larger
    groups = [inside for _, _, inside in splits + peaks]
    costs = [(owner, weight) for owner, weights, _ in splits for weight in weights]
    larger = _defined(larger, groups, len(splits), costs + [peak[:2] for peak in peaks])

    def forth(x: Floats) -> Floats:
        x = np.r_[x, np.zeros(len(lower))]
        levels = (larger.activities(x) - larger.row_upper)[first_row:]
        x[size:first_peak] = np.maximum(np.outer(levels[: len(splits)], [1, -1]), 0).ravel()
        starts = np.cumsum([0, *map(len, groups)])[len(splits) : -1]
        x[first_peak:] = np.maximum.reduceat(levels, starts) if peaks else 0.0
        return x

    work = {"made {n} kink{s} linear": len(terms) + len(groups)}
    return Reduction(without_affine_formulas(larger), work, lambda x: x[:size], forth)


def _two_slopes(node: tuple) -> tuple[Floats, list[Sum]] | None:
    """For max(a u, -b u) with one affine u and a, b > 0: what plus and minus cost, and u."""
    sides = node[1:]
    if len(sides) != 2 or not all(
        isinstance(s, tuple) and s[0] == "*" and len(s) == 3 for s in sides
    ):
        return None
    (_, up, inside), (_, down, other) = sides
    if inside is not other or isinstance(up, tuple) or isinstance(down, tuple) or not up > 0 > down:
        return None
    read = read_sum(inside, deep=False)
    return (np.array([up, -down]), [read]) if read.is_affine else None


def _defined(
    problem: Problem, groups: list[list[Sum]], splits: int, costs: list[tuple[int, float]]
) -> Problem:
    """Each of the last variables gets its cost, and each operand its row."""
    height, first = len(problem.row_upper), problem.size - len(costs)
    owners, weights = np.array(costs).reshape(-1, 2).T
    problem = with_cells(problem, weights, owners, np.arange(first, problem.size))
    lines, formulas = list[Sum](), dict(problem.formulas)
    for k, group in enumerate(groups):
        own = (
            {first + 2 * k: -1.0, first + 2 * k + 1: 1.0}
            if k < splits
            else {first + splits + k: -1.0}
        )
        for operand in group:
            if operand.rest:
                formulas[height + len(lines)] = as_formula(Sum(rest=operand.rest))
            lines.append(Sum(operand.constant, operand.linear | own))
    upper = np.array([-line.constant for line in lines])
    lower = np.where(np.arange(len(lines)) < splits, upper, -np.inf)
    problem = with_rows(problem, as_matrix(lines, problem.size), lower, upper)
    return replace(problem, formulas=formulas)
