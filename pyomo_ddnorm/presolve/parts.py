"""Parts of a problem that share no variable, row or product."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_ddnorm.numerics.arrays import Ints
from pyomo_ddnorm.presolve.compaction import restricted
from pyomo_ddnorm.presolve.editing import marked, without_rows
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.formula import variables
from pyomo_ddnorm.problem.losses import Loss
from pyomo_ddnorm.problem.problem import Problem

MOST_PARTS = 16  # more are bundled, and each bundle is split again when its turn comes


def split(problem: Problem) -> list[tuple[Ints, Problem]]:
    """Each part's variables and its problem, or nothing unless two parts need a search."""
    size, height, entries = problem.size, len(problem.row_upper), problem.entries
    choices = marked(size, entries.variable, problem.integer, *(s.variables for s in problem.sos))
    pieces = [loss.columns for loss in problem.losses if _is_one_piece(loss)]
    pieces += [entries.variable[entries.owner == row] for row in entries.rows[:1]]
    if choices.sum() < 2 or any(marked(size, piece)[choices].all() for piece in pieces):
        return []
    blocks = [_row_members(problem), *(_loss_members(loss, size) for loss in problem.losses)]
    blocks += [] if problem.quadratic is None else [abs(problem.quadratic) + sparse.eye_array(size)]
    members = sparse.vstack(blocks, format="csr")
    count, label = connected_components(
        sparse.block_array([[None, members.T], [members, None]]), directed=False
    )
    hard = marked(count, label[:size][choices]) & (np.bincount(label[:size], minlength=count) > 1)
    if hard.sum() < 2:
        return []
    part_of = np.where(hard, (np.cumsum(hard) - 1) % MOST_PARTS, 0)[label]
    own, *of_blocks = np.split(part_of, np.cumsum([size, *(b.shape[0] for b in blocks)]))
    parts = []
    for k in range(own.max() + 1):
        losses = [
            observations(loss, rows == k) for loss, rows in zip(problem.losses, of_blocks[1:])
        ]
        part = replace(
            problem,
            constant=problem.constant * (k == 0),
            losses=tuple(loss for loss in losses if loss is not None),
            formulas={
                row: formula
                for row, formula in problem.formulas.items()
                if row != OBJECTIVE or of_blocks[0][height] == k
            },
            sos=tuple(group for group in problem.sos if own[group.variables[0]] == k),
        )
        part = without_rows(part, np.flatnonzero(of_blocks[0][:height] != k))
        parts.append((columns := np.flatnonzero(own == k), restricted(part, columns).problem))
    return parts


def _row_members(problem: Problem) -> Any:
    """The variables of each row, then those of the objective's formula, then of each set."""
    height, entries, cells = len(problem.row_upper), problem.entries, problem.rows.tocoo()
    in_row = entries.owner != OBJECTIVE
    rows, columns = [cells.row, entries.owner[in_row]], [cells.col, entries.variable[in_row]]
    groups = [(row % (height + 1), list(variables(f))) for row, f in problem.formulas.items()]
    groups += [(height + 1 + k, list(group.variables)) for k, group in enumerate(problem.sos)]
    for row, inside in groups:
        rows.append(np.full(len(inside), row))
        columns.append(np.array(inside, np.int64))
    places = np.concatenate(rows), np.concatenate(columns)
    shape = height + 1 + len(problem.sos), problem.size
    return sparse.csr_array((np.ones(len(places[0])), places), shape)


def _is_one_piece(loss: Loss) -> bool:
    """A quick test, which suffices: one observation holds every variable, or the reverse."""
    if not sparse.issparse(loss.matrix):
        return bool(loss.matrix[:1].all() or loss.matrix[:, -1:].all())
    return bool(np.diff(loss.matrix.indptr).max(initial=0) == len(loss.target))


def _loss_members(loss: Loss, size: int) -> Any:
    pattern = sparse.csr_array(
        np.ones((1, len(loss.columns))) if _is_one_piece(loss) else loss.matrix
    )
    parts = np.ones(pattern.nnz), loss.columns[pattern.indices], pattern.indptr
    return sparse.csr_array(parts, (pattern.shape[0], size))


def observations(loss: Loss, rows: np.ndarray) -> Loss | None:
    """The loss of the marked ones."""
    if rows.all() or not rows.any():
        return loss if rows.any() else None
    part = loss.matrix[np.flatnonzero(rows)]
    matrix = sparse.csc_array(part) if sparse.issparse(part) else np.asfortranarray(part)
    fields = {name: getattr(loss, name)[rows] for name in ("target", "weights", "offset")}
    return replace(loss, matrix=matrix, **fields)
