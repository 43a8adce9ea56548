"""plus - minus, with the same terms on both parts, becomes one variable of either sign.

Lowering both parts by the smaller changes no difference and raises no cost, so one is 0.
"""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.presolve.editing import (
    is_curved,
    is_opaque,
    marked,
    upright,
    with_cells,
    with_entries,
    with_objective_row,
    without_columns,
)
from pyomo_ddnorm.presolve.reduction import Reduction
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.matrices import pruned
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.lp import Lp


def merge_signed_parts(problem: Problem) -> Reduction | None:
    entries = problem.entries
    able = marked(problem.size, entries.variable) & (problem.lower == 0) & ~problem.integer
    if not is_curved(problem):  # an LP is at its best with bounded parts of one sign
        able &= np.isinf(problem.upper) & ~problem.integer.any()
    if able.sum() < 2:
        return None
    even = [scale.exact and scale.pieces(True) == scale.pieces(False) for scale in entries.scales]
    able[entries.variable[~np.array(even)[entries.scale]]] = False
    two_sided = np.flatnonzero(np.isfinite(problem.row_lower) & np.isfinite(problem.row_upper))
    plus, minus = _opposites(problem, problem.rows[two_sided], able & ~is_opaque(problem))
    if not len(plus):
        return None
    problem = upright(problem)
    lines = sparse.csc_array(with_objective_row(problem))
    signed, shared = (lines[:, plus] - lines[:, minus]) / 2, (lines[:, plus] + lines[:, minus]) / 2
    flaws = abs(shared + signed - lines[:, plus]) + abs(shared - signed - lines[:, minus])
    good = (flaws + abs(shared) - shared).sum(axis=0) == 0
    good &= (problem.ridge[plus] == problem.ridge[minus]) & (problem.ridge[plus] >= 0)
    plus, minus, shared = plus[good], minus[good], pruned(shared[:, good]).tocoo()
    if not len(plus):
        return None
    height, lower = len(problem.row_upper), problem.lower.copy()
    lower[plus] = -problem.upper[minus]
    owners = np.where(shared.row == height, OBJECTIVE, shared.row)
    merged = with_cells(replace(problem, lower=lower), -shared.data, owners, plus[shared.col])
    merged = with_entries(merged, Lp(1.0), plus[shared.col], shared.data, owners)

    def back(x: Floats) -> Floats:
        x[plus], x[minus] = np.maximum(x[plus], 0), np.maximum(-x[plus], 0)
        return x

    def forth(x: Floats) -> Floats:
        x[plus], x[minus] = x[plus] - x[minus], 0.0
        return x

    work = {"merged {n} pair{s} of signed parts": len(plus)}
    changed = np.r_[plus, minus]
    return Reduction(without_columns(merged, minus), work, back, forth, changed=changed)


def _opposites(problem: Problem, rows: Any, able: Bools) -> tuple[Ints, Ints]:
    """Pairs with the same terms, and opposite columns in `rows`, each loss and the form."""
    blocks = [(rows, np.arange(problem.size))]
    blocks += [(loss.matrix, loss.columns) for loss in problem.losses]
    blocks += [] if problem.quadratic is None else [(problem.quadratic, np.arange(problem.size))]
    prints, random = np.zeros(problem.size), np.random.default_rng(0)
    for matrix, columns in blocks:
        prints[columns] += random.uniform(1, 2, matrix.shape[0]) @ matrix
    keys = prints.astype(np.float32)  # coarse, as the order of a sum may differ between columns
    able = able & (keys != 0)
    able[able] = np.isin(-keys[able], keys[able])
    entries, terms = problem.entries, defaultdict(list)
    for e in np.flatnonzero(able[entries.variable]):
        terms[entries.variable[e]].append((entries.owner[e], entries.scale[e], entries.weight[e]))
    waiting, pairs = dict[tuple, int](), []
    for j in np.flatnonzero(able).tolist():
        own = tuple(sorted(terms[j]))
        if (-keys[j], own) in waiting:
            pairs.append((waiting.pop((-keys[j], own)), j))
        else:
            waiting[keys[j], own] = j
    plus, minus = np.array(pairs, np.int64).reshape(-1, 2).T
    numbers = np.tile(np.arange(len(plus)), 2)
    both = (np.ones(len(numbers)), (np.r_[plus, minus], numbers))
    adder, exact = sparse.csr_array(both, (problem.size, len(plus))), np.ones(len(plus), bool)
    for matrix, columns in blocks if len(plus) else ():
        exact &= abs(matrix @ adder[columns]).sum(axis=0) == 0
    return plus[exact], minus[exact]
