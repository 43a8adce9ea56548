"""The model's own binaries that hold a variable at zero, as y does in 0 <= x <= M y."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Bools, Ints
from pyomo_ddnorm.presolve.editing import is_linear_row, is_plain, pruned
from pyomo_ddnorm.problem.problem import Problem


class Switches(NamedTuple):
    """Variable j is zero unless `binary[j]` has the value `on[j]`. -1 stands for no binary.

    If `tied[j]`, the converse may be assumed too: either a row says so, or the binary can be
    turned off whenever the variable is zero, at no loss in any row or in the objective.
    """

    binary: Ints
    on: Ints
    tied: Bools


def find_switches(problem: Problem) -> Switches:
    size, lower, upper = problem.size, problem.lower, problem.upper
    found = Switches(np.full(size, -1), np.ones(size, np.int64), np.zeros(size, bool))
    is_binary = problem.integer & (lower == 0) & (upper == 1)
    if not is_binary.any():
        return found
    # Each side of a row, and the objective, as cells @ x <= limit.
    limit = np.r_[problem.row_upper, -problem.row_lower, -np.inf]
    sides = sparse.vstack([problem.rows, -problem.rows, sparse.csr_array(problem.linear[None])])
    cells = pruned(sides)[limit < np.inf].tocoo()
    usable = np.r_[np.tile(is_linear_row(problem), 2), False][limit < np.inf]
    limit, row, x, a = limit[limit < np.inf], cells.row, cells.col.astype(np.int64), cells.data

    def count(marks: Bools) -> Ints:
        return np.bincount(row[marks], minlength=len(limit))[row]

    # A state is 2 y + v: binary y at the value v. Each row has the one that leaves least room.
    of_binary, state, room = is_binary[x], np.zeros(len(limit), np.int64), limit.copy()
    tightening = (2 * x + (a > 0))[of_binary]
    state[row[of_binary]] = tightening
    room[row[of_binary]] -= np.maximum(a[of_binary], 0.0)
    key, room = x * 2 * size + state[row], room[row]
    beside = usable[row] & ~of_binary & (count(of_binary) == 1)
    may_fall = ~of_binary & np.where(a > 0, lower[x] < 0, upper[x] > 0)
    blocks = beside & (room <= 0) & (count(may_fall) == may_fall)  # then a x <= 0
    pairs = np.unique(key[blocks])
    j, off = np.divmod(pairs, 2 * size)
    held = (upper[j] <= 0) | np.isin(pairs, key[blocks & (a > 0)])
    held &= (lower[j] >= 0) | np.isin(pairs, key[blocks & (a < 0)])

    alone = beside & (count(~of_binary) == 1)
    links = np.searchsorted(pairs, key[alone & (room == 0)])  # these hold when x is zero
    only_links = np.bincount(links, minlength=len(pairs)) == np.bincount(tightening)[off]
    tied = only_links & is_plain(problem)[off // 2] | np.isin(pairs ^ 1, key[alone & (room < 0)])
    for chosen in held & ~tied, held & tied:
        found.binary[j[chosen]], found.on[j[chosen]] = off[chosen] // 2, 1 - off[chosen] % 2
        found.tied[j[chosen]] = tied[chosen]
    return found
