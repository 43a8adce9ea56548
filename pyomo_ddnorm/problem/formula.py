"""Nonlinear expressions as nested tuples.

A formula is a number, ("x", index), or (operator, *operands). "+", "*" and "max" take any number
of operands, "/" and "^" take two, and each name in FUNCTIONS takes one. It may be very deep, and
one tuple may stand in many places, so walk it with `nodes` or `fold`: comparing it would recurse.
"""

import math
from collections.abc import Callable, Container, Iterator
from functools import partial
from typing import Any, TypeVar

from scipy import sparse

from pyomo_ddnorm.problem.losses import Loss

Formula = float | tuple[Any, ...]
Value = TypeVar("Value")

FUNCTIONS = ("abs", "exp", "log", "sqrt", "sin", "cos", "tanh", "asinh", "softplus")


class LossFormula(tuple):
    """A sum that remembers the loss which it spells out."""

    loss: Loss


def is_operation(formula: Formula) -> bool:
    return isinstance(formula, tuple) and formula[0] != "x"


def nodes(*formulas: Formula, skipped: Container[int] = ()) -> Iterator[tuple]:
    """Each distinct tuple once, after its operands, but for those whose `id` is skipped."""
    seen: set[int] = set()
    pending: list[tuple[Any, bool]] = [(formula, False) for formula in reversed(formulas)]
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            yield node
        elif isinstance(node, tuple) and id(node) not in seen and id(node) not in skipped:
            seen.add(id(node))
            pending.append((node, True))
            if node[0] != "x":
                pending += [(operand, False) for operand in node[:0:-1]]


def unordered_nodes(*formulas: Formula) -> Iterator[tuple]:
    """Each distinct tuple once. It is several times as quick as `nodes`."""
    seen: set[int] = set()
    pending: list[Any] = list(formulas)
    for node in pending:  # the list grows meanwhile
        if isinstance(node, tuple) and id(node) not in seen:
            seen.add(id(node))
            pending += node[1:]
            yield node


def fold(formula: Formula, rule: Callable[[tuple, list[Any]], Value]) -> Value | float:
    """rule(node, what its operands gave), from the leaves up. A number gives itself."""
    given: dict[int, Value] = {}
    for node in nodes(formula):
        operands = node[1:] if node[0] != "x" else ()
        given[id(node)] = rule(node, [given.get(id(operand), operand) for operand in operands])
    return given[id(formula)] if isinstance(formula, tuple) else formula


def variables(*formulas: Formula) -> set[int]:
    return {node[1] for node in unordered_nodes(*formulas) if node[0] == "x"}


def degree(formula: Formula) -> float:
    """As a polynomial, or infinity if it is none."""

    def rule(node: tuple, given: list[Any]) -> float:
        degrees = [d if isinstance(a, tuple) else 0 for a, d in zip(node[1:], given)]
        if node[0] in ("x", "+", "*"):
            return 1 if node[0] == "x" else max(degrees) if node[0] == "+" else sum(degrees)
        is_whole = node[0] == "^" and not isinstance(node[2], tuple) and node[2] in (1, 2)
        return degrees[0] * node[2] if is_whole else math.inf

    return fold(formula, rule) if isinstance(formula, tuple) else 0


def substitute(formula: Formula, replacement: Callable[[int], Formula]) -> Formula:
    """The formula with replacement(j) in place of each variable j."""
    return fold(formula, lambda node, new: (node[0], *new) if new else replacement(node[1]))


def total(parts: list[Formula]) -> Formula:
    return ("+", *parts) if len(parts) > 1 else parts[0] if parts else 0.0


def times(factor: float, formula: Formula) -> Formula:
    return formula if factor == 1 else ("*", factor, formula)


def affine(linear: dict[int, float], constant: float) -> list[Formula]:
    parts = [times(a, ("x", column)) for column, a in linear.items() if a]
    return [*parts, constant] if constant else parts


def loss_formula(loss: Loss) -> Formula:
    """A smooth loss's formula remembers it."""
    rows, parts = sparse.csr_array(loss.matrix), []
    for i, (target, weight) in enumerate(zip(loss.target.tolist(), loss.weights.tolist())):
        if weight:
            span = slice(rows.indptr[i], rows.indptr[i + 1])
            linear = dict(zip(loss.columns[rows.indices[span]].tolist(), rows.data[span].tolist()))
            fit_plus = partial(_shifted, affine(linear, 0.0), float(loss.offset[i]))
            parts.append(times(weight, loss.function.formula(fit_plus, target, loss.parameter)))
    if not loss.function.curvature:
        return total(parts)
    formula = LossFormula(("+", *(parts or [0.0])))
    formula.loss = loss
    return formula


def _shifted(terms: list[Formula], offset: float, shift: float) -> Formula:
    return total([*terms, offset + shift] if offset + shift else terms)
