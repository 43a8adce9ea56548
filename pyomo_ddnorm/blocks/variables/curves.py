"""Convex costs of one variable each that are not quadratic, such as -log, and their tangents."""

from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from pyomo_ddnorm.losses.table import KINDS
from pyomo_ddnorm.numerics.arrays import Floats, Ints, runs
from pyomo_ddnorm.presolve.structure.sites import Placement
from pyomo_ddnorm.presolve.sums import Sum, read_sum
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.losses import Loss
from pyomo_ddnorm.problem.problem import Problem

_ROUNDING = 1e-13  # of the sizes in a tangent, which covers that of its argument and its function
_HIGHEST_EXPONENT = 120.0  # far beyond it exp overflows, and a loss's derivative is only a guide


class Family(NamedTuple):
    """Member k adds weight[k] f(factor[k] t[variable[k]] + shift[k]), in order of variable.

    `kind` is a loss, with the target `given`, or a function, with the exponent `given` for "^".
    """

    kind: str
    parameter: float
    variable: Ints
    weight: Floats
    factor: Floats
    shift: Floats
    given: Floats

    def at(self, members: Ints, u: Floats) -> tuple[Floats, Floats]:
        """f and its slope."""
        given = self.given[members]
        if loss := KINDS.get(self.kind):
            return loss.value(u, given, self.parameter), loss.derivatives(u, given, self.parameter)[
                0
            ]
        if self.kind == "^":
            return u**given, given * u ** (given - 1)
        if self.kind == "exp":
            return np.exp(u), np.exp(u)
        if self.kind == "softplus":
            return np.logaddexp(0.0, u), special.expit(u)
        return (np.log(u), 1 / u) if self.kind == "log" else (u * np.log(u), 1 + np.log(u))

    def is_convex(self, lower: Floats, upper: Floats) -> bool:
        """Whether it is on a box, and has a value throughout the inside of that."""
        ends = self.factor * np.array([lower[self.variable], upper[self.variable]]) + self.shift
        is_positive = (ends.min(axis=0) >= 0) & (ends.max(axis=0) > 0)
        if self.kind == "^":
            is_even = (self.given > 0) & (self.given % 2 == 0)
            bend = self.weight * self.given * (self.given - 1)
            return bool(((bend >= 0) & (is_positive | is_even)).all())
        if self.kind in ("log", "entropy") and not is_positive.all():
            return False
        return bool(((self.weight <= 0) if self.kind == "log" else (self.weight >= 0)).all())


class Curves(NamedTuple):
    families: tuple[Family, ...]

    @property
    def variables(self) -> Ints:
        return np.concatenate([np.zeros(0, np.int64), *(own.variable for own in self.families)])

    def in_terms_of(self, placed: Placement) -> "Curves":
        families = []
        for own in self.families:
            site, factor, shift = placed.of(own.variable)
            numbers = own.weight, own.factor * factor, own.shift + own.factor * shift, own.given
            order = np.argsort(site, kind="stable")
            ordered = (part[order] for part in numbers)
            families.append(Family(own.kind, own.parameter, site[order], *ordered))
        return Curves(tuple(families))

    def are_convex(self, lower: Floats, upper: Floats) -> bool:
        return all(own.is_convex(lower, upper) for own in self.families)

    def tangents(self, variable: Ints, t: Floats, reach: Floats) -> tuple[Floats, Floats]:
        """Lines, by their heights at 0 and slopes, that lie below the curves while |t| <= reach."""
        heights, slopes = np.zeros((2, len(t)))
        for own in self.families:
            first = np.searchsorted(own.variable, variable)
            counts = np.searchsorted(own.variable, variable, "right") - first
            members, line = runs(first, counts), np.repeat(np.arange(len(t)), counts)
            weight, factor, shift = own.weight[members], own.factor[members], own.shift[members]
            at = t[line]
            with np.errstate(all="ignore"):
                if own.kind in ("exp", "poisson"):
                    is_far = factor * at + shift > _HIGHEST_EXPONENT
                    at = np.where(is_far & (factor != 0), (_HIGHEST_EXPONENT - shift) / factor, at)
                value, slope = weight * np.array(own.at(members, factor * at + shift))
                way = np.abs(factor) * np.maximum(reach[line], np.abs(at)) + np.abs(shift)
                size = np.abs(value) + np.abs(slope) * way
                height = value - slope * factor * at - _ROUNDING * (size + np.abs(weight))
            heights += np.bincount(line, height, len(t))
            slopes += np.bincount(line, slope * factor, len(t))
        return heights, slopes


def read_curves(problem: Problem) -> tuple[Curves, Problem] | None:
    """The objective's formula and its losses other than squares, and the problem without them."""
    families = [_of_loss(loss) for loss in problem.losses if loss.kind != "squared"]
    if not families and OBJECTIVE not in problem.formulas:
        return Curves(()), problem
    parts = read_sum(problem.formulas.get(OBJECTIVE, 0.0), deep=False)
    members = defaultdict(list)
    for weight, node in parts.rest:
        if (atom := _atom(node)) is None:
            return None
        kind, multiple, argument, given = atom
        [(j, factor)] = argument.linear.items()
        members[kind].append((j, weight * multiple, factor, argument.constant, given))
    for kind, rows in members.items():
        variable, *numbers = np.array(rows).T
        families.append(Family(kind, 0.0, variable.astype(np.int64), *numbers))
    if None in families:
        return None
    linear = problem.linear.copy()
    linear[list(parts.linear)] += list(parts.linear.values())
    squares = tuple(loss for loss in problem.losses if loss.kind == "squared")
    constant = problem.constant + parts.constant
    rest = replace(problem, formulas={}, losses=squares, linear=linear, constant=constant)
    return Curves(tuple(own for own in families if own is not None)), rest


def _of_loss(loss: Loss) -> Family | None:
    """None unless each observation holds one variable."""
    is_dense = not sparse.issparse(loss.matrix)
    if (np.count_nonzero(loss.matrix) if is_dense else loss.matrix.nnz) != len(loss.target):
        return None
    cells = sparse.csr_array(loss.matrix)
    if (np.diff(cells.indptr) != 1).any():
        return None
    variable = loss.columns[cells.indices]
    numbers = loss.weights, cells.data, loss.offset, loss.target
    return Family(loss.kind, loss.parameter, variable, *numbers)


def _atom(node: Any) -> tuple[str, float, Sum, float] | None:
    """The kind, a multiple, the argument, and an exponent."""
    name, *operands = node
    numbers = [not isinstance(operand, tuple) for operand in operands]
    if name in ("exp", "log", "softplus"):
        kind, multiple, inside, exponent = name, 1.0, operands[0], 0.0
    elif name == "sqrt" or name == "^" and numbers[1]:
        kind, multiple, inside, exponent = "^", 1.0, operands[0], (*operands, 0.5)[1]
    elif name == "/" and numbers[0]:
        kind, multiple, inside, exponent = "^", operands[0], operands[1], -1.0
    elif name == "*" and numbers == [False, False]:
        return _entropy(*operands) or _entropy(*operands[::-1])
    else:
        return None
    argument = read_sum(inside, deep=False)
    is_plain = argument.is_affine and len(argument.linear) == 1
    return (kind, multiple, argument, exponent) if is_plain else None


def _entropy(outside: Any, logarithm: Any) -> tuple[str, float, Sum, float] | None:
    """a x log(b x) is a multiple of u log u."""
    if logarithm[0] != "log":
        return None
    factor, argument = read_sum(outside, deep=False), read_sum(logarithm[1], deep=False)
    if not (factor.is_affine and argument.is_affine) or factor.constant or argument.constant:
        return None
    if len(argument.linear) != 1 or factor.linear.keys() != argument.linear.keys():
        return None
    [a], [b] = factor.linear.values(), argument.linear.values()
    return ("entropy", a / b, argument, 0.0) if b else None
