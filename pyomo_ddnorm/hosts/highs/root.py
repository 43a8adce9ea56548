"""The root's cuts as plain linear rows, which hold for every feasible point of a problem."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ddnorm.cuts.callbacks import Cut, DiagramCuts, EnvelopeCuts, scale_rows
from pyomo_ddnorm.hosts.highs.cutting import Cutter
from pyomo_ddnorm.hosts.highs.lp.program import Outcome
from pyomo_ddnorm.hosts.highs.lp.separable import separable_form
from pyomo_ddnorm.hosts.highs.tightening import tighten
from pyomo_ddnorm.hosts.highs.workspace import Workspace, root_domain
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.convexity import LP_LOSSES, is_convex
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.settings import Settings

_MOST_ROUNDS = 100
_PATIENCE = 10  # rounds in which the bound must rise by the relative gap
_MOST_TIGHTENINGS = 1000
_PASSES = 3  # under a limit, as shorter chords then tighten the bounds again


class RootCuts(NamedTuple):
    """Bounds on x, and cuts in which column `problem.size + e` is t_e >= scale(x_e) >= 0.

    With each entry replaced by its weight times t_e, these relax the problem. A cut with no
    columns and a negative bound says that the problem is infeasible.
    """

    lower: Floats
    upper: Floats
    cuts: list[Cut]


def root_cuts(
    problem: Problem, settings: Settings, limit: float = np.inf, envelopes: bool = True
) -> RootCuts:
    """Cut the root's LP until it stalls, with no nonlinear row. Points above `limit` may go."""
    linear = _linear_part(problem)
    model = separable_form(linear)
    root = root_domain(model)
    if root is None:
        return RootCuts(
            problem.lower, problem.upper, [Cut("diagram", np.zeros(0, np.int64), np.zeros(0), -1.0)]
        )
    space = Workspace(linear, model, settings, root)
    space.clock = Clock(settings.time_limit)
    if OBJECTIVE not in problem.formulas and is_convex(problem):  # or the LP's objective differs
        space.incumbent.limit = limit
    for _ in range(1 if space.incumbent.limit == np.inf else _PASSES):
        tighten(space, root, np.unique(model.problem.entries.variable), _MOST_TIGHTENINGS)
    own = Domain(*(part[: problem.size] for part in root))
    cuts = [] if space.clock.expired else _cut_diagrams(space, own)
    if envelopes:
        cuts = _envelopes(problem, own, space.relaxation.point[: problem.size]) + cuts
    return RootCuts(own.lower.copy(), own.upper.copy(), cuts)


def _linear_part(problem: Problem) -> Problem:
    """The problem with its nonlinear rows freed, and an objective that only has to steer the LP.

    No loss is below 0, so a limit on the objective still holds without those that an LP lacks.
    """
    problem = replace(problem, losses=tuple(k for k in problem.losses if k.kind in LP_LOSSES))
    lower, upper = problem.row_lower.copy(), problem.row_upper.copy()
    nonlinear = [row for row in problem.formulas if row != OBJECTIVE]
    lower[nonlinear], upper[nonlinear] = -np.inf, np.inf
    rows = sparse.csr_array(problem.rows)
    linear = replace(problem, rows=rows, row_lower=lower, row_upper=upper, formulas={}, sos=())
    return linear if is_convex(linear) else replace(linear, quadratic=None, ridge=0 * problem.ridge)


def _cut_diagrams(space: Workspace, own: Domain) -> list[Cut]:
    """`own` is the root without the variables that the separable form added."""
    settings = space.settings
    cutter = Cutter(space)
    relaxation = space.relaxation
    rows = scale_rows(space.problem) if settings.diagram != "off" else []
    callbacks = [DiagramCuts(row, settings.width, settings.separation, cutter.work) for row in rows]
    by_rows = settings.diagram != "off" and len(cutter.rows.indices) > 0
    if by_rows:
        space.rebuild(relaxation.value, np.flatnonzero(cutter.rows.entries & space.chords), [])
        relaxation = space.relaxation
    cuts: list[Cut] = []
    bounds = [-np.inf] * _PATIENCE
    for _ in range(_MOST_ROUNDS):
        if relaxation.solve(space.root, space.clock) is not Outcome.SOLVED or space.clock.expired:
            break
        bounds.append(relaxation.bound)
        if bounds[-1] - bounds[-1 - _PATIENCE] <= settings.tolerance(bounds[-1]) < abs(bounds[-1]):
            break
        point = relaxation.point
        clock = space.clock
        found = [cut for callback in callbacks for cut in callback(own, point, clock.remaining)]
        cuts += found
        if by_rows:
            found += (more := cutter.rows(space.root, point))
            cuts += [own_cut for cut in more if (own_cut := _in_own_columns(cut, space))]
        if not (cutter.approximate(space.root, True) | cutter.add(found, local=False)):
            break
    return cuts


def _in_own_columns(cut: Cut, space: Workspace) -> Cut | None:
    """None if the cut holds a variable that the separable form added."""
    size = space.problem.size
    added = space.model.problem.size - space.problem.size
    if ((size <= cut.columns) & (cut.columns < size + added)).any():
        return None
    return cut._replace(columns=cut.columns - added * (cut.columns >= size))


def _envelopes(problem: Problem, domain: Domain, last: Floats) -> list[Cut]:
    """Tangents of each envelope at the LP's last point, and across the variable's interval."""
    reach = 2 * np.abs(last) + 1  # only where to take tangents, when there is no bound
    low = np.where(domain.lower > -np.inf, domain.lower, np.minimum(domain.upper, 0) - reach)
    high = np.where(domain.upper < np.inf, domain.upper, np.maximum(domain.lower, 0) + reach)
    places = [last, *(low + share * (high - low) for share in np.linspace(0, 1, 9))]
    envelopes = EnvelopeCuts(problem)
    zero = np.zeros(len(problem.entries))
    cuts = [cut for x in places for cut in envelopes(domain, np.append(x, zero))]
    return list({(*cut.columns, f"{cut.coefficients[0]:.9e}"): cut for cut in cuts}.values())
