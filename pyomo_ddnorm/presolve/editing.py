"""Copies of a problem with variables, rows or terms added or taken away."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.problem.convexity import coupled_variables
from pyomo_ddnorm.problem.entries import OBJECTIVE, Entries
from pyomo_ddnorm.problem.formula import times, variables
from pyomo_ddnorm.problem.matrices import pruned
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.base import Scale


class Picked(Sequence[str]):
    """Some of a problem's names, which are slow to work out and so wait until someone asks."""

    def __init__(self, names: Sequence[str], places: Ints) -> None:
        self._names, self._places = names, places[places < len(names)]

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, k: Any) -> Any:
        return self._names[int(self._places[k])]


def marked(size: int, *places: Any) -> Bools:
    marks = np.zeros(size, bool)
    for some in places:
        marks[some] = True
    return marks


def is_opaque(problem: Problem) -> Bools:
    """The variables in a formula or an ordered set."""
    inside = list(variables(*problem.formulas.values()))
    return marked(problem.size, inside, *(group.variables for group in problem.sos))


def is_coupled(problem: Problem) -> Bools:
    """The variables in a loss or in the quadratic form."""
    in_losses = [loss.columns for loss in problem.losses]
    return marked(problem.size, coupled_variables(problem), *in_losses)


def has_curvature(problem: Problem) -> Bools:
    """The variables in a loss, in the quadratic form or under a ridge."""
    return is_coupled(problem) | (problem.ridge != 0)


def is_plain(problem: Problem) -> Bools:
    """The variables that appear only linearly."""
    in_terms = marked(problem.size, problem.entries.variable)
    return ~(in_terms | is_opaque(problem) | has_curvature(problem))


def is_curved(problem: Problem) -> bool:
    """Whether the objective is, apart from its formula and its terms."""
    return bool(problem.losses) or problem.quadratic is not None or bool(problem.ridge.any())


def is_linear_row(problem: Problem) -> Bools:
    owners = [row for row in problem.formulas if row != OBJECTIVE]
    return ~marked(len(problem.row_upper), problem.entries.rows, owners)


def with_objective_row(problem: Problem) -> Any:
    """The rows and then the objective's linear part, so that OBJECTIVE indexes that."""
    return sparse.csr_array(sparse.vstack([problem.rows, sparse.csr_array(problem.linear[None])]))


def upright(problem: Problem) -> Problem:
    """The same problem, in which no row has only a lower limit."""
    flip = np.isfinite(problem.row_lower) & np.isinf(problem.row_upper)
    if not flip.any():
        return problem
    return replace(
        problem,
        rows=sparse.csr_array(sparse.diags_array(np.where(flip, -1.0, 1.0)) @ problem.rows),
        row_lower=np.where(flip, -np.inf, problem.row_lower),
        row_upper=np.where(flip, -problem.row_lower, problem.row_upper),
        formulas={
            row: times(-1.0, formula) if row != OBJECTIVE and flip[row] else formula
            for row, formula in problem.formulas.items()
        },
    )


def with_cells(problem: Problem, values: Any, owners: Any, columns: Any) -> Problem:
    """Each value is added to a linear coefficient of a row, or of the OBJECTIVE."""
    lines = with_objective_row(problem)
    places = np.asarray(owners, np.int64) % lines.shape[0], np.asarray(columns, np.int64)
    lines = pruned(lines + sparse.csr_array((np.asarray(values, float), places), lines.shape))
    return replace(problem, rows=lines[:-1], linear=lines[[-1]].toarray()[0])


def with_rows(problem: Problem, rows: Any, lower: Any, upper: Any) -> Problem:
    added = np.zeros(rows.shape[0])
    return replace(
        problem,
        rows=sparse.csr_array(sparse.vstack([problem.rows, sparse.csr_array(rows)])),
        row_lower=np.r_[problem.row_lower, added + lower],
        row_upper=np.r_[problem.row_upper, added + upper],
    )


def without_rows(problem: Problem, rows: Any) -> Problem:
    keep = ~marked(len(problem.row_upper), rows)
    kept, keep = np.flatnonzero(keep), np.append(keep, True)
    number = np.append(np.cumsum(keep[:-1]) - 1, OBJECTIVE)
    entries = problem.entries.select(keep[problem.entries.owner]).pruned()
    return replace(
        problem,
        rows=problem.rows[kept],
        row_lower=problem.row_lower[kept],
        row_upper=problem.row_upper[kept],
        entries=replace(entries, owner=number[entries.owner]),
        formulas={int(number[row]): f for row, f in problem.formulas.items() if keep[row]},
        row_names=Picked(problem.row_names, kept),
    )


def with_columns(problem: Problem, lower: Floats) -> Problem:
    """New continuous variables with no upper bound, which appear nowhere yet."""
    added, size = (0, len(lower)), problem.size + len(lower)
    return replace(
        problem,
        lower=np.r_[problem.lower, lower],
        upper=np.pad(problem.upper, added, constant_values=np.inf),
        integer=np.pad(problem.integer, added),
        linear=np.pad(problem.linear, added),
        ridge=np.pad(problem.ridge, added),
        quadratic=None if problem.quadratic is None else _resized(problem.quadratic, size, size),
        rows=_resized(problem.rows, len(problem.row_upper), size),
    )


def without_columns(problem: Problem, columns: Ints) -> Problem:
    """Variables that are in no formula or ordered set, fixed at 0 and struck out everywhere."""
    stays = ~marked(problem.size, columns)
    mask, quadratic = sparse.diags_array(stays.astype(float)), problem.quadratic
    if quadratic is not None:
        quadratic = pruned(mask @ quadratic @ mask)
    losses = [
        loss if (kept := stays[loss.columns]).all() else _narrowed(loss, np.flatnonzero(kept))
        for loss in problem.losses
    ]
    fields = ("lower", "upper", "linear", "ridge")
    return replace(
        problem,
        integer=problem.integer & stays,
        quadratic=quadratic if quadratic is not None and quadratic.nnz else None,
        losses=tuple(losses),
        rows=pruned(problem.rows @ mask),
        entries=problem.entries.select(stays[problem.entries.variable]),
        **{name: np.where(stays, getattr(problem, name), 0.0) for name in fields},  # type: ignore[arg-type]
    )


def with_entries(problem: Problem, scale: Scale, variable: Any, weight: Any, owner: Any) -> Problem:
    old, count = problem.entries, len(variable)
    if not count:
        return problem
    scales = old.scales if scale in old.scales else (*old.scales, scale)
    entries = Entries(
        scales,
        np.r_[old.scale, np.full(count, scales.index(scale))],
        np.r_[old.variable, np.asarray(variable, np.int64)],
        np.r_[old.weight, weight],
        np.r_[old.owner, np.asarray(owner, np.int64)],
    )
    return replace(problem, entries=entries)


def _resized(matrix: Any, height: int, width: int) -> Any:
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.resize((height, width))
    return matrix


def _narrowed(loss: Any, kept: Ints) -> Any:
    part = loss.matrix[:, kept]
    matrix = part if sparse.issparse(part) else np.asfortranarray(part)
    return replace(loss, matrix=matrix, columns=loss.columns[kept])


def without_objective(problem: Problem) -> Problem:
    return replace(
        problem,
        linear=np.zeros(problem.size),
        ridge=np.zeros(problem.size),
        constant=0.0,
        quadratic=None,
        losses=(),
        entries=problem.entries.select(problem.entries.owner != OBJECTIVE),
        formulas={row: formula for row, formula in problem.formulas.items() if row != OBJECTIVE},
    )
