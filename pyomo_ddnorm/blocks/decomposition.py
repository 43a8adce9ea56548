"""A problem as blocks and ties. Each finder in turn claims a part of what the others have left."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_ddnorm.blocks.base import Block, Claim, Part
from pyomo_ddnorm.blocks.ties import MOST_TIES, Ties, untied
from pyomo_ddnorm.mechanisms import attempt
from pyomo_ddnorm.numerics.arrays import Bools, Ints
from pyomo_ddnorm.presolve.compaction import restricted
from pyomo_ddnorm.presolve.editing import marked
from pyomo_ddnorm.presolve.parts import observations
from pyomo_ddnorm.presolve.structure.forms import once
from pyomo_ddnorm.presolve.sums import read_sum, without_formula
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.formula import times, total, variables
from pyomo_ddnorm.problem.problem import Problem

# Given what is left of a problem, and which of its rows cannot be a block's own.
Finder = Callable[[Problem, Bools], Claim | None]


@dataclass(frozen=True, eq=False)
class Decomposition:
    """The claims' columns are the problem's own, and shares[b] is the problem over claim b's.

    The blocks' costs add up to the objective less `constant`. Nonlinear rows and ordered sets are
    left out, which only relaxes.
    """

    problem: Problem
    claims: Sequence[Claim]
    shares: Sequence[Problem]
    constant: float
    ties: Ties

    @property
    def left_out(self) -> int:
        nonlinear = len(self.problem.formulas.keys() - {OBJECTIVE})
        return nonlinear + len(self.problem.sos) + sum(claim.left_out for claim in self.claims)

    @property
    def summary(self) -> str:
        """The blocks and what ties them, for the log."""
        names = " and ".join(claim.name for claim in self.claims)
        if not (count := len(self.ties.rows)):
            return names
        first = self.problem.row_name(self.ties.rows[0])
        return f"{names}, tied by {first}" + f" and {count - 1} more" * (count > 1)

    def blocks(self, width: int) -> list[Block]:
        ties = self.ties
        is_touched = [touched_rows(share)[ties.rows] for share in self.shares]
        is_sole = sum(is_touched) == 1
        blocks = []
        for claim, share, own in zip(self.claims, self.shares, is_touched):
            alone = untied(share, ~marked(len(share.row_upper), claim.rows))
            sole_limits = np.where(own & is_sole, ties.upper, np.inf)
            limits = ties.lower, ties.upper
            part = Part(claim.columns, alone, ties.rows, sole_limits, limits, len(self.claims) == 1)
            blocks.append(claim.make(part, width))
        return blocks


def decompose(problem: Problem, finders: Sequence[Finder]) -> Decomposition | None:
    """None unless the finders claim every variable, and leave few enough ties."""
    height = len(problem.row_upper)
    is_nonlinear = marked(height, list(problem.formulas.keys() - {OBJECTIVE}))
    rest = _relaxed(problem)
    columns = np.arange(problem.size)
    is_barred = is_nonlinear
    is_tie = ~is_nonlinear & ((problem.row_lower > -np.inf) | (problem.row_upper < np.inf))
    claims, shares = [], []
    for find in finders:
        name = find.__name__.rpartition("claim_")[2]
        if (claim := attempt(f"block/{name}", find, rest, is_barred)) is None:
            continue
        is_last = len(claim.columns) == len(columns)
        if not is_last and _is_coupled(rest, marked(rest.size, claim.columns)):
            continue
        claims.append(claim._replace(columns=columns[claim.columns]))
        shares.append(share_of(rest, claim.columns, is_last))
        is_tie[claim.rows] = False
        if is_last:
            ties = np.flatnonzero(is_tie)
            if len(ties) > MOST_TIES:
                return None
            return Decomposition(problem, claims, shares, problem.constant, Ties.of(problem, ties))
        others = np.setdiff1d(np.arange(len(columns)), claim.columns)
        is_barred = is_barred | touched_rows(shares[-1])
        rest, columns = share_of(rest, others, is_last=True), columns[others]
    return None


def share_of(problem: Problem, columns: Ints, is_last: bool = False) -> Problem:
    """The problem over some columns. The last share takes the costs that have no variable."""
    if is_last and np.array_equal(columns, np.arange(problem.size)):
        return problem
    is_inside = marked(problem.size, columns)
    losses = []
    for loss in problem.losses:
        cells = abs(sparse.csr_array(loss.matrix))
        is_own = cells @ is_inside[loss.columns] > 0
        losses.append(observations(loss, is_own | is_last & (cells.sum(axis=1) == 0)))
    share = replace(problem, losses=tuple(loss for loss in losses if loss is not None))
    if OBJECTIVE in problem.formulas:
        parts = read_sum(problem.formulas[OBJECTIVE], deep=False)
        held = ((times(a, part), list(variables(part))) for a, part in parts.rest)
        own = [part for part, inside in held if (is_inside[inside].all() if inside else is_last)]
        own += [times(a, ("x", j)) for j, a in parts.linear.items() if is_inside[j]]
        own += [parts.constant] * (is_last and parts.constant != 0)
        share = without_formula(share, OBJECTIVE)
        share = replace(share, formulas={OBJECTIVE: total(own)}) if own else share
    return restricted(share, columns).problem


def _is_coupled(problem: Problem, is_inside: Bools) -> bool:
    """Whether some part of the objective holds columns both inside and outside."""
    if problem.quadratic is not None and (abs(problem.quadratic) @ is_inside)[~is_inside].any():
        return True
    for loss in problem.losses:
        cells, own = abs(sparse.csr_array(loss.matrix)), is_inside[loss.columns]
        if ((cells @ own > 0) & (cells @ ~own > 0)).any():
            return True
    parts = read_sum(problem.formulas.get(OBJECTIVE, 0.0), deep=False).rest
    return any(len(set(is_inside[list(variables(part))])) > 1 for _, part in parts)


def touched_rows(problem: Problem) -> Bools:
    return marked(len(problem.row_upper), np.diff(problem.rows.indptr) > 0, problem.entries.rows)


@once
def _relaxed(problem: Problem) -> Problem:
    """With no constant, no ordered set, and no limits on nonlinear rows."""
    is_nonlinear = marked(len(problem.row_upper), list(problem.formulas.keys() - {OBJECTIVE}))
    formulas = {row: formula for row, formula in problem.formulas.items() if row == OBJECTIVE}
    return replace(untied(problem, is_nonlinear), constant=0.0, formulas=formulas, sos=())
