"""A formula read as a sum of parts that hosts know, and objectives made of such parts."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Ints
from pyomo_ddnorm.presolve.editing import with_cells
from pyomo_ddnorm.problem.convexity import is_semidefinite
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.formula import Formula, affine, loss_formula, times, total
from pyomo_ddnorm.problem.losses import Loss
from pyomo_ddnorm.problem.matrices import as_rows, split_form, summed_loss
from pyomo_ddnorm.problem.problem import Problem

_MOST_PAIRS = 250_000  # a product of longer sums is not multiplied out


@dataclass
class Sum:
    """constant + linear'x + sum a x_i x_j, plus multiples of squares and softplus of affine sums,
    of losses, and of formulas that are none of these. Only `pairs` and `rest` may have a < 0.
    """

    constant: float = 0.0
    linear: dict[int, float] = field(default_factory=lambda: defaultdict(float))
    pairs: list[tuple[float, int, int]] = field(default_factory=list)
    squares: list[tuple[float, "Sum"]] = field(default_factory=list)
    softplus: list[tuple[float, "Sum"]] = field(default_factory=list)
    losses: list[tuple[float, Loss]] = field(default_factory=list)
    rest: list[tuple[float, Any]] = field(default_factory=list)

    @property
    def is_curved(self) -> bool:
        return bool(self.pairs or self.squares or self.softplus or self.losses)

    @property
    def is_affine(self) -> bool:
        return not (self.is_curved or self.rest)

    def is_convex(self) -> bool:
        """Whether all but `rest` is."""
        if all(a > 0 and i == j for a, i, j in self.pairs):
            return True
        return is_semidefinite(self.form()[1])

    def form(self) -> tuple[Ints, Any]:
        """The variables of `pairs`, and their symmetric matrix, which is dense if it is small."""
        weights, *ends = zip(*self.pairs)
        used, places = np.unique(ends, return_inverse=True)
        (i, j), size = places.reshape(2, -1), len(used)
        if size**2 <= _MOST_PAIRS:
            form = np.bincount(i * size + j, weights, size**2).reshape(size, size)
        else:
            form = sparse.csr_array((weights, (i, j)), (size, size))
        return used, (form + form.T) / 2

    def floor(self, problem: Problem) -> float:
        """A value that it never falls below within the bounds, up to rounding."""
        if not (self.is_convex() and all(a > 0 and _is_never_negative(f) for a, f in self.rest)):
            return -math.inf
        ends = (
            a * (problem.lower if a > 0 else problem.upper)[j] for j, a in self.linear.items() if a
        )
        return self.constant + sum(ends)

    def with_plain_squares(self) -> "Sum":
        """The same sum, with its squared losses read row by row."""
        found = replace(self, losses=[item for item in self.losses if item[1].kind != "squared"])
        for a, loss in self.losses:
            if loss.kind == "squared":
                whole: Any = loss_formula(loss)
                rows = read_sum(times(a, tuple(whole)))  # a plain tuple no longer knows its loss
                found.pairs, found.squares = found.pairs + rows.pairs, found.squares + rows.squares
                found.constant += rows.constant
        return found

    def as_objective(self, size: int) -> Problem:
        losses = [replace(loss, weights=a * loss.weights) for a, loss in self.losses]
        losses += [summed_loss("squared", self.squares, size)] if self.squares else []
        losses += [summed_loss("logistic", self.softplus, size)] if self.softplus else []
        values, i, j = np.array(self.pairs, float).reshape(-1, 3).T
        form = sparse.csr_array((values, (i.astype(int), j.astype(int))), shape=(size, size))
        return Problem.create(
            size,
            constant=self.constant,
            linear=as_matrix([self], size).toarray()[0],
            losses=tuple(losses),
            formulas={OBJECTIVE: total([times(*part) for part in self.rest])} if self.rest else {},
            **split_form(form),
        )


def read_sum(formula: Formula, deep: bool = True) -> Sum:
    """Unless `deep`, all that is not affine goes to `rest`."""
    found, pending, opened = Sum(), [(1.0, formula)], set()
    while pending:
        factor, node = pending.pop()
        if not isinstance(node, tuple):
            found.constant += factor * node
        elif node[0] == "x":
            found.linear[node[1]] += factor
        elif deep and factor > 0 and hasattr(node, "loss"):
            found.losses.append((factor, node.loss))
        elif node[0] == "+" and id(node) not in opened:  # shared sums could multiply without end
            opened.add(id(node))
            pending += [(factor, operand) for operand in node[:0:-1]]
        elif node[0] == "*" and len(node) == 3 and not isinstance(node[1], tuple):
            pending.append((factor * node[1], node[2]))
        elif factor and not (deep and _add_curved(found, factor, node)):
            found.rest.append((factor, node))
    return found


def _add_curved(found: Sum, factor: float, node: tuple) -> bool:
    is_square = node[0] == "^" and isinstance(node[2], float | int) and node[2] == 2
    if not (is_square or node[0] == "softplus" or node[0] == "*" and len(node) == 3):
        return False
    u = read_sum(node[1], deep=False)
    v = read_sum(node[2], deep=False) if node[0] == "*" else u
    count = len(u.linear) * len(v.linear) * (node[0] == "*")
    if not (u.is_affine and v.is_affine) or count > _MOST_PAIRS:
        return False
    if node[0] == "*" or is_square and len(u.linear) == 1 and not u.constant:
        left, right = u.linear.items(), v.linear.items()
        found.pairs += [(factor * a * b, i, j) for i, a in left for j, b in right if a and b]
        for items, level in (left, v.constant), (right, u.constant):
            for j, a in items if level else ():
                found.linear[j] += factor * a * level
        found.constant += factor * u.constant * v.constant
    elif factor > 0:
        (found.squares if is_square else found.softplus).append((factor, u))
    else:
        return False
    return True


def _is_never_negative(node: tuple) -> bool:
    if node[0] == "^" and not isinstance(node[2], tuple):
        return bool(node[2] % 2 != 1)
    return node[0] in ("abs", "sqrt", "exp", "softplus")


def as_formula(part: Sum) -> Formula:
    """For a sum that was not read deep."""
    return total([*affine(part.linear, part.constant), *(times(*item) for item in part.rest)])


def as_matrix(sums: Sequence[Sum], size: int) -> Any:
    """The linear parts, a row each."""
    return as_rows([part.linear for part in sums], size)


def plus_objective(problem: Problem, other: Problem) -> Problem:
    """The problem, with all of another's objective but its scale terms added to its own."""
    forms = [part.quadratic for part in (problem, other) if part.quadratic is not None]
    parts = [part.formulas[OBJECTIVE] for part in (problem, other) if OBJECTIVE in part.formulas]
    return replace(
        problem,
        constant=problem.constant + other.constant,
        linear=problem.linear + other.linear,
        ridge=problem.ridge + other.ridge,
        quadratic=sum(forms[1:], forms[0]) if forms else None,
        losses=problem.losses + other.losses,
        formulas=problem.formulas | ({OBJECTIVE: total(parts)} if parts else {}),
    )


def without_formula(problem: Problem, owner: int) -> Problem:
    return replace(problem, formulas={k: f for k, f in problem.formulas.items() if k != owner})


def without_affine_formulas(problem: Problem) -> Problem:
    """Formulas that are now affine go into the linear parts."""
    read = {owner: read_sum(formula, deep=False) for owner, formula in problem.formulas.items()}
    flat = {owner: parts for owner, parts in read.items() if parts.is_affine}
    lines = [flat.get(owner, Sum()) for owner in (*range(len(problem.row_upper)), OBJECTIVE)]
    cells, shifts = as_matrix(lines, problem.size).tocoo(), np.array([u.constant for u in lines])
    return replace(
        with_cells(problem, cells.data, cells.row, cells.col),
        row_lower=problem.row_lower - shifts[:-1],
        row_upper=problem.row_upper - shifts[:-1],
        constant=problem.constant + shifts[-1],
        formulas={owner: f for owner, f in problem.formulas.items() if owner not in flat},
    )
