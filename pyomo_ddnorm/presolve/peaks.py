"""abs and max that are pushed up become binaries, if that leaves no formula.

y = max(u_1, ..., u_n) is y >= u_k and y <= u_k + M_k (1 - z_k), where one z_k is 1. M_k is the most
by which another operand can exceed u_k within the variables' bounds.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.presolve.editing import with_columns, with_rows
from pyomo_ddnorm.presolve.least_sizes import find_least_sizes
from pyomo_ddnorm.presolve.reduction import Reduction
from pyomo_ddnorm.presolve.sums import Sum, as_formula, as_matrix, without_affine_formulas
from pyomo_ddnorm.problem.formula import Formula, nodes, unordered_nodes
from pyomo_ddnorm.problem.problem import Problem

_LARGEST_M = 1e6  # beyond this, a binary that is whole within tolerance no longer holds its row
_LEAST_M = 0.01  # of a peak's largest. A larger M is still true, and a tiny cell is unsafe.


class _Peak(NamedTuple):
    """Column `height` is the largest operand. The binaries of all but the last one follow it."""

    height: int
    operands: list[Sum]


def choose_peaks(problem: Problem) -> Reduction | None:
    """Peaks may be nested, as in the layers of a ReLU network."""
    formulas = problem.formulas.values()
    if not formulas or not all(map(_is_piecewise_linear, unordered_nodes(*formulas))):
        return None
    if set(problem.formulas) <= set(find_least_sizes(problem).rows.tolist()):
        return None  # they are left for a host that keeps them as domains
    writer = _Writer(problem)
    if not all(map(writer.add, nodes(*formulas))):
        return None
    size = problem.size
    flat = {owner: as_formula(writer.affine(f)) for owner, f in problem.formulas.items()}
    larger = with_columns(replace(problem, formulas=flat), np.array(writer.lower[size:]))
    larger.upper[size:] = writer.upper[size:]
    larger.integer[size:] = True
    larger.integer[[peak.height for peak in writer.peaks]] = False
    limits = np.array([-row.constant for row in writer.rows])
    larger = with_rows(larger, as_matrix(writer.rows, larger.size), -np.inf, limits)

    def forth(x: Floats) -> Floats:
        x = np.r_[x, np.zeros(larger.size - size)]
        for height, operands in writer.peaks:
            values = [u.constant + sum(a * x[j] for j, a in u.linear.items()) for u in operands]
            x[height] = max(values)
            x[height + 1 : height + len(values)] = np.arange(len(values) - 1) == np.argmax(values)
        return x

    work = {"made {n} kink{s} linear": writer.kinks}
    return Reduction(without_affine_formulas(larger), work, lambda x: x[:size], forth)


def _is_piecewise_linear(node: tuple) -> bool:
    if node[0] == "*":
        return len(node) == 3 and not isinstance(node[1], tuple)
    return node[0] in ("x", "+", "abs", "max")


class _Writer:
    """New columns with their bounds, and rows that each say that an affine sum is at most 0."""

    def __init__(self, problem: Problem) -> None:
        self.lower: list[float] = problem.lower.tolist()
        self.upper: list[float] = problem.upper.tolist()
        self.rows: list[Sum] = []
        self.peaks: list[_Peak] = []  # the kinks at which more than one operand can win
        self.kinks = 0
        self._known: dict[int, Sum] = {}  # by the id of a node

    def affine(self, formula: Formula) -> Sum:
        return self._known[id(formula)] if isinstance(formula, tuple) else Sum(formula)

    def add(self, node: tuple) -> bool:
        """After its operands. False if the bounds give no modest M."""
        if node[0] in ("abs", "max"):
            return self._add_peak(node)
        if node[0] == "x":
            self._known[id(node)] = _column(node[1])
        elif node[0] == "*":
            self._known[id(node)] = _combined((node[1], self.affine(node[2])))
        else:
            self._known[id(node)] = _combined(*((1.0, self.affine(part)) for part in node[1:]))
        return True

    def _add_peak(self, node: tuple) -> bool:
        self.kinks += 1
        operands = [self.affine(operand) for operand in node[1:]]
        if node[0] == "abs":
            operands.append(_combined((-1.0, operands[0])))
        lows, highs = np.array([self._range(u) for u in operands]).T
        may_win = highs > lows.max()
        may_win[lows.argmax()] = True
        operands = [u for u, wins in zip(operands, may_win) if wins]
        if len(operands) == 1:
            self._known[id(node)] = operands[0]
            return True
        lows, highs = lows[may_win], highs[may_win]
        second, first = np.sort(highs)[-2:]
        slacks = np.nextafter(np.where(highs == first, second, first) - lows, np.inf)
        if not (slacks <= _LARGEST_M).all():
            return False
        slacks = np.maximum(slacks, _LEAST_M * slacks.max())
        height = self._new_column(max(lows.max(), 0.0 if node[0] == "abs" else -np.inf), first)
        self.peaks.append(_Peak(height, operands))
        self._known[id(node)] = y = _column(height)
        chosen = [_column(self._new_column(0.0, 1.0)) for _ in operands[1:]]
        any_chosen = _combined(*((1.0, z) for z in chosen))
        unchosen = [*(_combined((1.0, Sum(1.0)), (-1.0, z)) for z in chosen), any_chosen]
        for u, slack, is_off in zip(operands, slacks.tolist(), unchosen):
            self.rows.append(_combined((1.0, u), (-1.0, y)))
            self.rows.append(_combined((1.0, y), (-1.0, u), (-slack, is_off)))
        if len(chosen) > 1:
            self.rows.append(replace(any_chosen, constant=-1.0))
        return True

    def _new_column(self, lower: float, upper: float) -> int:
        self.lower.append(float(lower))
        self.upper.append(float(upper))
        return len(self.lower) - 1

    def _range(self, u: Sum) -> tuple[float, float]:
        """Rounded outward."""
        ends = [(a * self.lower[j], a * self.upper[j]) for j, a in u.linear.items() if a]
        if not ends:
            return u.constant, u.constant
        lows, highs = np.sort([*ends, (u.constant, u.constant)], axis=1).T
        error = 2 * (len(lows) + 1) * UNIT
        return lows.sum() - error * np.abs(lows).sum(), highs.sum() + error * np.abs(highs).sum()


def _column(j: int) -> Sum:
    return Sum(linear={j: 1.0})


def _combined(*parts: tuple[float, Sum]) -> Sum:
    """The weighted sum of affine parts."""
    whole = Sum()
    for weight, part in parts:
        whole.constant += weight * part.constant
        for j, a in part.linear.items():
            whole.linear[j] += weight * a
    return whole
