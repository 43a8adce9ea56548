"""Formulas as one list of steps, on which kernels find values and slopes."""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner, lean_kernel
from pyomo_ddnorm.problem.formula import FUNCTIONS, Formula, is_operation, nodes

NUMBER, VARIABLE, ADD, MULTIPLY, DIVIDE, RAISE, MAXIMUM = range(7)
ABS, EXP, LOG, SQRT, SIN, COS, TANH, ASINH, SOFTPLUS = range(7, 16)
_CODES = {name: code for code, name in enumerate(("+", "*", "/", "^", "max", *FUNCTIONS), ADD)}


class Steps(NamedTuple):
    """Step k applies code[k] to the earlier steps left[k] and right[k], equal for a function.

    A VARIABLE has its index in `left`, and a NUMBER its value in `number`.
    """

    code: Ints
    left: Ints
    right: Ints
    number: Floats


class Tape:
    """The formula of `owners[i]` is step `roots[i]`."""

    def __init__(self, formulas: dict[int, Formula]) -> None:
        self._formulas = formulas  # keeps the identities in `_places` alive
        self._places: dict[int, int] = {}
        self._written: list[tuple[int, int, int, float]] = []
        self._earliest: list[int] = []  # the first step that each step depends on
        self._leaves: list[float] = []  # how many variables it would have, written out as a tree
        for node in filter(is_operation, nodes(*formulas.values())):
            self._places[id(node)] = self._write_operation(node)
        self.owners = np.array(list(formulas), np.int64)
        self.roots = np.array([self._step(formula) for formula in formulas.values()], np.int64)
        table = np.array(self._written, float).reshape(-1, 4).T
        code, left, right = (np.array(part, np.int64) for part in table[:3])
        self.steps = Steps(code, left, right, table[3].copy())
        self.variables: Ints = np.unique(left[code == VARIABLE])
        self._firsts = np.array(self._earliest, np.int64)[self.roots]
        counted = np.r_[0, np.cumsum(code == VARIABLE)]
        spanned = counted[self.roots + 1] - counted[self._firsts]
        self._most_slopes = int(np.minimum(spanned, np.array(self._leaves)[self.roots]).sum())
        self._written, self._earliest, self._leaves = [], [], []

    def __len__(self) -> int:
        return len(self.steps.code)

    def place(self, operation: Formula) -> int:
        return self._places[id(operation)]

    def trace(self, x: Floats) -> Floats:
        """The value of every step, or NaN where it has none."""
        values = np.empty(len(self))
        if len(values):
            with np.errstate(all="ignore"):
                _forward(self.steps, np.array(x, float), values)
        return values

    def values(self, x: Floats) -> Floats:
        return self.trace(x)[self.roots]

    def slopes(self, x: Floats) -> tuple[Ints, Ints, Floats]:
        """Owners, variables and slopes. Repeats add up, and a slope that does not exist is 0."""
        formula, variable = np.empty((2, self._most_slopes), np.int64)
        slope, count = np.empty(self._most_slopes), 0
        if len(slope):
            work = self.trace(x), np.zeros(len(self))
            with np.errstate(all="ignore"):
                count = fill_slopes(
                    self.steps, self._firsts, self.roots, *work, formula, variable, slope
                )
        return self.owners[formula[:count]], variable[:count], slope[:count]

    def _write_operation(self, node: tuple) -> int:
        code, operands = _CODES[node[0]], [self._step(operand) for operand in node[1:]]
        if code >= ABS:
            return self._write(code, operands[0], operands[0])
        while len(operands) > 1:  # in pairs, so that a long sum's rounding does not pile up
            paired = [self._write(code, a, b) for a, b in zip(operands[::2], operands[1::2])]
            operands = paired + operands[2 * len(paired) :]
        return operands[0]

    def _step(self, formula: Formula) -> int:
        if not isinstance(formula, tuple):
            return self._write(NUMBER, 0, 0, formula)
        return self._write(VARIABLE, formula[1], 0) if formula[0] == "x" else self.place(formula)

    def _write(self, code: int, left: int, right: int, number: float = 0.0) -> int:
        place, earliest, leaves = len(self._written), self._earliest, self._leaves
        self._written.append((code, left, right, number))
        earliest.append(place if code < ADD else min(earliest[left], earliest[right]))
        leaves.append(float(code == VARIABLE) if code < ADD else leaves[left] + leaves[right])
        return place


@inner
def operate(code: int, a: float, b: float) -> float:
    if code <= RAISE:
        if code <= MULTIPLY:
            return a + b if code == ADD else a * b
        return a / b if code == DIVIDE else a**b
    if code == MAXIMUM:
        return max(a, b)
    if code <= LOG:
        return abs(a) if code == ABS else np.exp(a) if code == EXP else np.log(a)
    if code <= COS:
        return np.sqrt(a) if code == SQRT else np.sin(a) if code == SIN else np.cos(a)
    if code == SOFTPLUS:
        return max(a, 0.0) + np.log1p(np.exp(-abs(a)))
    return np.tanh(a) if code == TANH else np.arcsinh(a)


@inner
def operand_slopes(code: int, a: float, b: float, value: float) -> tuple[float, float]:
    if code <= MULTIPLY:
        return (1.0, 1.0) if code == ADD else (b, a)
    if code == DIVIDE:
        return 1.0 / b, -value / b
    if code == RAISE:
        return b * a ** (b - 1.0), value * np.log(a)
    if code == MAXIMUM:
        return (1.0, 0.0) if a >= b else (0.0, 1.0)
    if code <= LOG:
        return np.sign(a) if code == ABS else value if code == EXP else 1.0 / a, 0.0
    if code <= COS:
        return 0.5 / value if code == SQRT else np.cos(a) if code == SIN else -np.sin(a), 0.0
    if code == SOFTPLUS:
        return np.exp(a - value), 0.0
    return np.cosh(a) ** -2.0 if code == TANH else 1.0 / np.cosh(value), 0.0


@lean_kernel
def _forward(steps: Steps, x: Floats, values: Floats) -> None:
    for k in range(len(values)):
        code = steps.code[k]
        if code < ADD:
            values[k] = steps.number[k] if code == NUMBER else x[steps.left[k]]
        else:
            a, b = values[steps.left[k]], values[steps.right[k]]
            value = operate(code, a, b)
            values[k] = value if np.isfinite(value) and a == a and b == b else np.nan


@lean_kernel
def fill_slopes(
    steps: Steps,
    firsts: Ints,
    roots: Ints,
    values: Floats,
    pulls: Floats,
    formula: Ints,
    variable: Ints,
    slope: Floats,
) -> int:
    """Reverse differentiation of each formula in turn. Returns how many slopes it wrote."""
    count = 0
    for i in range(len(roots)):
        pulls[roots[i]] = 1.0
        for k in range(roots[i], firsts[i] - 1, -1):
            pull, code, left, right = pulls[k], steps.code[k], steps.left[k], steps.right[k]
            pulls[k] = 0.0
            if pull == 0.0 or not np.isfinite(pull) or code == NUMBER:
                continue
            if code == VARIABLE:
                formula[count], variable[count], slope[count] = i, left, pull
                count += 1
            else:
                on_left, on_right = operand_slopes(code, values[left], values[right], values[k])
                pulls[left] += pull * on_left
                pulls[right] += pull * on_right
    return count
