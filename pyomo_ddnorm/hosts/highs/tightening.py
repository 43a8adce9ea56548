"""Bound tightening by LPs: how far each variable can go before it stops beating the incumbent."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy import sparse

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.hosts.highs.lp.columns import NONE
from pyomo_ddnorm.hosts.highs.lp.lagrangian import shrink_domain
from pyomo_ddnorm.hosts.highs.lp.program import Outcome
from pyomo_ddnorm.hosts.highs.workspace import Workspace, attempt_narrowing
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem

_MARGIN = 1e-9  # in a variable's units: rounding must not make a variable nonzero
_MOST_RAYS = 20
_PATIENCE, _KEPT = 30, 0.95  # LPs in a row, each of which leaves this share of its interval


def tighten_root(space: Workspace, most_solves: int) -> None:
    """Propagate, and then bound the variables of nonconvex terms by LPs."""
    root = space.root
    if not space.narrow(root):
        return
    if space.relaxation.certifier.repairs or space.model.problem.integer.any():
        attempt_narrowing("bounds/enclose", root, enclose, space, root, space.incumbent.limit)
    attempt_narrowing("bounds/tighten", root, tighten, space, root, space.nonconvex, most_solves)


def bound_in_a_box(space: Workspace, domain: Domain) -> float:
    """For duals that prove nothing. A point is above a limit, or in that limit's box."""
    relaxation = space.relaxation
    box = domain.copy()
    value = relaxation.value_found()
    limit = value + abs(value) + relaxation.units.objective
    enclose(space, box, limit)
    relaxation.solve(box, space.clock)
    return min(relaxation.bound, limit)


def tighten(space: Workspace, domain: Domain, variables: Ints, most_solves: int) -> None:
    """Shrink the intervals of these variables, with the LP's objective held under the limit."""
    relaxation = space.relaxation
    # Where a term is most underpaid, a shorter chord gains most.
    unpaid = space.violations.distance[0, len(domain.lower) + variables]
    variables = variables[np.argsort(-unpaid, kind="stable")]
    # A bound that some LP's solution has reached cannot be improved.
    pending = np.array([domain.lower < domain.upper] * 2)[:, variables]
    unit = relaxation.units.variable[variables]
    last = relaxation.solves + most_solves
    failures = 0
    with _held(space, domain, space.incumbent.limit) as lp:
        while lp and pending.any() and relaxation.solves < last and not space.clock.expired:
            k, upward = divmod(int(pending.T.argmax()), 2)
            pending[upward, k] = False
            width = domain.upper[variables[k]] - domain.lower[variables[k]]
            if _push(lp, int(variables[k]), -1.0 if upward else 1.0):
                ends = np.array([domain.lower[variables], domain.upper[variables]])
                pending &= np.abs(relaxation.point[variables] - ends) > 1e-6 * unit
            has_gained = domain.upper[variables[k]] - domain.lower[variables[k]] < _KEPT * width
            failures = 0 if has_gained else failures + 1
            if failures == _PATIENCE:
                return


def enclose(space: Workspace, domain: Domain, limit: float) -> None:
    """Give a second bound to the variables that have one, for the points under a limit.

    One LP maximises their sum. Its duals leave each a cost that is far from zero, so the proof is
    simple, and so are all later ones. Those on a ray of the LP drop out.
    """
    relaxation = space.relaxation
    signs = 1.0 * (domain.lower == -np.inf) - (domain.upper == np.inf)
    with _held(space, domain, limit) as lp:
        for _ in range(_MOST_RAYS):
            if lp is None or not signs.any() or (outcome := lp.minimise(signs)) is Outcome.FAILED:
                return
            if outcome is Outcome.SOLVED:
                value = float(signs @ (relaxation.point[: len(signs)] / relaxation.units.variable))
                ends = np.where(signs < 0, domain.lower, np.where(signs > 0, domain.upper, 0.0))
                least = lp.prove(1.0, value - signs @ (ends / relaxation.units.variable))
                if -math.inf < least <= 0:
                    shrink_domain(relaxation.terms, relaxation.prices, -least, domain)
                return
            ray = relaxation.direction() if outcome is Outcome.UNBOUNDED else None
            if ray is None:
                return
            signs[ray[: len(signs)] != 0] = 0.0


class _Held:
    """The LP with a last row that holds its objective, divided by `size`, under a limit."""

    def __init__(self, space: Workspace, domain: Domain, limit: float, size: float) -> None:
        self.space = space
        self.domain = domain
        self._limit = limit
        self._size = size

    def minimise(self, costs: Floats) -> Outcome:
        """`costs` are those of the variables, each in its units."""
        relaxation = self.space.relaxation
        lower, upper, _ = relaxation.numbers
        cost = np.zeros(len(lower))
        mirror = relaxation.columns.mirror[: len(costs)]
        cost[: len(costs)], cost[mirror[mirror != NONE]] = costs, -costs[mirror != NONE]
        relaxation.program.set_columns(lower, upper, cost)
        return relaxation.run(self.domain, self.space.clock)

    def prove(self, unit: float, wanted: float, j: int = NONE, sign: float = 0.0) -> float:
        """sign z_j >= sign z_j + weight (objective - limit) >= the dual bound - weight limit."""
        relaxation = self.space.relaxation
        duals = relaxation.duals * unit
        weight = 0.0
        paid = 0.0
        if self._limit < math.inf:
            weight = max(-duals[-1], 0.0) / (self._size * relaxation.units.objective)
            paid = weight * self._limit
        slack = 1e-6 * (unit + abs(wanted))
        certifier = relaxation.certifier
        least = certifier.prove(self.domain, duals[:-1], weight, wanted + paid, slack, j, sign)
        if not (abs(least) < math.inf and certifier.tilt_error < 0.1):
            return -math.inf
        margin = (1e-12 + 2 * certifier.tilt_error) * abs(least - paid) + 1e-12 * abs(paid)
        return least - paid - margin


@contextmanager
def _held(space: Workspace, domain: Domain, limit: float) -> Iterator[_Held | None]:
    """None if the LP refuses the row."""
    relaxation = space.relaxation
    limit = limit - space.model.problem.constant
    relaxation.load(domain)
    cost = relaxation.numbers.cost
    used = np.flatnonzero(cost)
    size = float(np.abs(cost).max(initial=0.0)) or 1.0
    room = limit / relaxation.units.objective - relaxation.intercept
    if not relaxation.program.add_rows(np.array([room / size]), 0 * used, used, cost[used] / size):
        yield None
        return
    yield _Held(space, domain, limit, size)
    relaxation.program.delete_rows(np.array([relaxation.pool.end]))


def _push(lp: _Held, j: int, sign: float) -> bool:
    """Minimise sign * z_j, and move its bound as far as the duals prove. True if it was solved."""
    relaxation = lp.space.relaxation
    domain = lp.domain
    if lp.minimise(sign * (np.arange(len(domain.lower)) == j)) is not Outcome.SOLVED:
        return False
    unit = relaxation.units.variable[j]
    least = lp.prove(unit, sign * relaxation.point[j], j, sign)
    least = max(least - _MARGIN * unit, 0.0) if least >= 0 else least - _MARGIN * unit
    if sign > 0:
        domain.lower[j] = min(max(domain.lower[j], least), domain.upper[j])
    else:
        domain.upper[j] = max(min(domain.upper[j], -least), domain.lower[j])
    return True


def tightened_rows(problem: Problem, domain: Domain, point: Floats) -> list[Cut]:
    """Rows that the point breaks once their big coefficients on binaries are cut down to size.

    If a row's body can exceed its limit by at most `excess`, no binary needs a larger coefficient.
    """
    binary = problem.integer & (domain.upper - domain.lower == 1)
    if not binary.any():
        return []
    limits = np.append(problem.row_upper, -problem.row_lower)
    limits[problem.entries.rows] = np.inf
    sides = sparse.csr_array(sparse.vstack([problem.rows, -problem.rows]))
    sides.eliminate_zeros()
    owner = np.repeat(np.arange(len(limits)), np.diff(sides.indptr))
    columns = sides.indices
    cells = sides.data

    def sums(terms: Floats) -> Floats:
        return np.bincount(owner, terms, len(limits)).astype(float)

    worst = np.where(cells > 0, domain.upper[columns], domain.lower[columns])
    limits[owner[np.isinf(worst)]], worst[np.isinf(worst)] = np.inf, 0.0
    excess = np.maximum(sums(cells * worst + 1e-12 * np.abs(cells * worst)) - limits, 0.0)
    cut = np.where(binary[columns], np.clip(cells, -excess[owner], excess[owner]), cells)
    shifts = (cut - cells) * worst
    bounds = limits + sums(shifts + 1e-15 * np.abs(shifts))
    broken = np.flatnonzero((excess > 0) & (sums(cut * point[columns]) > bounds + 1e-3 * excess))
    spans = map(slice, sides.indptr[broken], sides.indptr[broken + 1])
    return [
        Cut("coefficient", columns[span], cut[span], bound)
        for span, bound in zip(spans, bounds[broken].tolist())
    ]
