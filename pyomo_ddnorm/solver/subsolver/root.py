"""The bounds and the cuts that a subsolver starts from."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.hosts.highs.root import root_cuts
from pyomo_ddnorm.problem.convexity import is_convex
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.implied import Implications
from pyomo_ddnorm.search.ledger import Ledger

_SHARE = 0.1  # of the time left


def prepare(ledger: Ledger, wants_cuts: bool) -> tuple[Domain, list[Cut]]:
    """They hold for every feasible point that is no worse than the best."""
    problem, settings = ledger.problem, ledger.settings
    box = given = Domain.box(problem.lower, problem.upper)
    if implied := Implications(problem).within(given, ledger.best):
        ledger.prove(min(implied.least, ledger.best))
        box = implied.domain
    counted, cuts = problem.entries.variable, list[Cut]()
    if len(counted) and (wants_cuts or np.isinf(box.upper - box.lower)[counted].any()):
        boxed = replace(_under_cutoff(problem, ledger.best), lower=box.lower, upper=box.upper)
        diagram = settings.diagram if wants_cuts else "off"
        limits = replace(settings, time_limit=_SHARE * ledger.clock.remaining, diagram=diagram)
        root = root_cuts(boxed, limits)
        box = Domain.box(root.lower, root.upper)
        cuts = [
            cut for cut in root.cuts if wants_cuts and _adds_to_segments(cut, problem.size, box)
        ]
    # Other variables keep the user's bounds where they have any: derived ones rest on rounding.
    is_kept = np.isfinite(given[:2]) & ~np.isin(np.arange(problem.size), counted)
    is_linear = ~np.isin(np.arange(problem.size), np.r_[counted, problem.row_tape.variables])
    return Domain.box(*np.where(is_kept | is_linear, given[:2], box[:2])), cuts


def _under_cutoff(problem: Problem, best: float) -> Problem:
    """With a row that limits the linear part of the objective, where the rest is at least 0."""
    if (
        best == math.inf
        or OBJECTIVE in problem.formulas
        or problem.losses
        or not is_convex(problem)
    ):
        return problem
    room = best - problem.constant + 1e-6 * (abs(best) + abs(problem.constant))
    return replace(
        problem,
        rows=sparse.csr_array(
            sparse.vstack([problem.rows, sparse.csr_array(problem.linear[None])])
        ),
        row_lower=np.append(problem.row_lower, -np.inf),
        row_upper=np.append(problem.row_upper, room),
    )


def _adds_to_segments(cut: Cut, size: int, box: Domain) -> bool:
    """On one side of zero, the segments already imply a concave term's envelope."""
    sizes = np.abs(cut.coefficients)
    if not len(sizes) or sizes.min() < 1e-8 * max(sizes.max(), 1):
        return False
    j = cut.columns[0]
    return cut.kind != "envelope" or bool(j < size and box.lower[j] < 0 < box.upper[j])
