"""Planes under and over formulas in a few variables, on a box.

By the mean value theorem, f(x) = f(c) + s'(x - c) for some slopes s that f has in the box. At a
corner c each x - c has a known sign, so the least or the greatest of each slope gives a plane. They
err by the square of the box's width. For a product they are McCormick's.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.tolerances import LIMIT_MARGIN
from pyomo_ddnorm.problem.formula import Formula, fold, total, unordered_nodes
from pyomo_ddnorm.problem.ranges import Ranges
from pyomo_ddnorm.problem.tape import COS, SIN, Tape

_LARGEST = 1e50  # as in a user's own rows: the hosts square them


class Planes(NamedTuple):
    """Formula owner[i] lies on one side of level[i] + slopes[i] @ x[columns]."""

    owner: Ints
    slopes: Floats
    level: Floats


def is_smooth(formula: Formula) -> bool:
    return not any(node[0] in ("abs", "max") for node in unordered_nodes(formula))


class Sandwich:
    """For smooth formulas in the variables `columns`, of a problem of this size."""

    def __init__(self, formulas: dict[int, Formula], columns: Ints, size: int) -> None:
        self._columns = columns
        self._size = size
        self._values = Tape(formulas)
        slopes = [derivative(formula, j) for formula in formulas.values() for j in columns.tolist()]
        self._slopes = Tape(dict(enumerate(slopes)))

    @np.errstate(over="ignore", invalid="ignore")
    def planes(self, lower: Floats, upper: Floats, corners: Floats) -> tuple[Planes, Planes]:
        """Those under the formulas, and those over them. The first of each formula is flat."""
        count = len(self._columns)
        least, most = (ends.reshape(-1, count) for ends in self._range(self._slopes, lower, upper))
        is_steep = ~np.isfinite(most - least).all(axis=1)  # as at a pole, where the theorem fails
        least[is_steep] = most[is_steep] = np.nan
        low, high = self._range(self._values, lower, upper)
        under, over = [(np.zeros_like(least), low)], [(np.zeros_like(least), high)]
        reach = np.maximum(np.abs(lower), np.abs(upper))
        for corner in corners:
            low, high = self._range(self._values, corner, corner)
            rises = corner == lower
            for planes, slopes, value, side in (
                (under, np.where(rises, least, most), low, -1.0),
                (over, np.where(rises, most, least), high, 1.0),
            ):
                margin = LIMIT_MARGIN * (np.abs(value) + np.abs(slopes) @ reach)
                planes.append((slopes, value - slopes @ corner + side * margin))
        return self._usable(under), self._usable(over)

    def _usable(self, planes: list[tuple[Floats, Floats]]) -> Planes:
        slopes, levels = map(np.concatenate, zip(*planes))
        kept = (np.abs(np.c_[slopes, levels]) <= _LARGEST).all(axis=1)
        return Planes(np.tile(self._values.owners, len(planes))[kept], slopes[kept], levels[kept])

    def _range(self, tape: Tape, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Of each formula. They are all NaN if some formula has no value in the box."""
        box = np.zeros((2, self._size))
        box[:, self._columns] = lower, upper
        ranges = Ranges(tape)
        has_values = ranges.forward(*box)
        for step in np.flatnonzero(np.isin(tape.steps.code, (SIN, COS))).tolist():
            if has_values:
                _narrow_wave(ranges, step)
                has_values = ranges.forward(*box)
        if not has_values:
            return np.full(len(tape.roots), np.nan), np.full(len(tape.roots), np.nan)
        return ranges.low[tape.roots], ranges.high[tape.roots]


def _narrow_wave(ranges: Ranges, step: int) -> None:
    """`Ranges` gives a sine all of [-1, 1]. It strays at most |slope| r + r^2 / 2 from mid-way."""
    steps = ranges.tape.steps
    low, high = ranges.low[steps.left[step]], ranges.high[steps.left[step]]
    if not high - low < math.pi:
        return
    middle = (low + high) / 2
    radius = (high - low) / 2 + LIMIT_MARGIN * abs(middle)
    value, slope = math.sin(middle), math.cos(middle)
    if steps.code[step] == COS:
        value, slope = slope, value
    spread = abs(slope) * radius + radius**2 / 2 + LIMIT_MARGIN * (abs(value) + radius)
    ranges.low[step] = max(ranges.low[step], value - spread)
    ranges.high[step] = min(ranges.high[step], value + spread)


def derivative(formula: Formula, j: int) -> Formula:
    """Of a smooth formula, in variable j."""
    return fold(formula, partial(_chain_rule, j)) if isinstance(formula, tuple) else 0.0


def _chain_rule(j: int, node: tuple, given: list[Any]) -> Formula:
    if node[0] == "x":
        return float(node[1] == j)
    parts: list[Formula] = []
    for k, (operand, inner) in enumerate(zip(node[1:], given)):
        if isinstance(operand, tuple) and (isinstance(inner, tuple) or inner):
            parts.append(("*", _outer_slope(node, k), inner))
    return total(parts)


def _outer_slope(node: tuple, k: int) -> Formula:
    """Of an operation, in its operand k."""
    name, *operands = node
    a, b = operands[0], operands[-1]
    if name == "+":
        return 1.0
    if name == "*":
        return ("*", 1.0, *operands[:k], *operands[k + 1 :])
    if name == "/":
        return ("*", -1.0, a, ("^", b, -2.0)) if k else ("/", 1.0, b)
    if name == "^":
        if k:
            return ("*", node, ("log", a))
        is_whole = not isinstance(b, tuple) and b % 1 == 0  # or b - 1 may be rounded
        return ("*", b, ("^", a, b - 1.0 if is_whole else ("+", b, -1.0)))
    return {
        "exp": node,
        "log": ("/", 1.0, a),
        "sqrt": ("/", 0.5, node),
        "sin": ("cos", a),
        "cos": ("*", -1.0, ("sin", a)),
        "tanh": ("+", 1.0, ("*", -1.0, ("^", node, 2.0))),
        "asinh": ("^", ("+", 1.0, ("^", a, 2.0)), -0.5),
        "softplus": ("/", 1.0, ("+", 1.0, ("exp", ("*", -1.0, a)))),
    }[name]
