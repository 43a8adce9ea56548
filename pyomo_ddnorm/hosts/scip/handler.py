"""The constraint handler through which SCIP calls on the scale terms."""

from typing import Any

import numpy as np
from pyscipopt import SCIP_LPSOLSTAT, SCIP_RESULT, Conshdlr

from pyomo_ddnorm.hosts.scip.cutting import Cutter
from pyomo_ddnorm.hosts.scip.monitor import Monitor, guarded
from pyomo_ddnorm.hosts.scip.terms import Box
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.entries import OBJECTIVE

_CUT_ROUNDS = 10  # of enforcement at one node, before it branches


class ScaleHandler(Conshdlr):
    """Has the last word on a point."""

    def __init__(self, monitor: Monitor) -> None:
        self.monitor, self.terms, self.columns = monitor, monitor.terms, monitor.terms.columns
        self.cutter = Cutter(monitor.ledger, monitor.terms, monitor.present_bound)
        self._node, self._rounds = -1, 0
        self._propagated = -1
        self.repaired: list[tuple[Any, float]] = []  # SCIP's variables, and values for it to try

    def conslock(self, constraint: Any, kind: int, positive: int, negative: int) -> None:
        """Both ways, so that SCIP never moves x or t on the strength of the objective alone."""
        for j in self.terms.linked:
            variable, count = self.columns.original[j], positive + negative
            if not constraint.isOriginal():
                variable = self.model.getTransformedVar(variable)
            self.model.addVarLocksType(variable, kind, count, count)

    @guarded()
    def consinitpre(self, constraints: Any) -> None:
        """A variable must keep bounds of its own, in its own units, to be branched on."""
        for j in self.terms.linked:
            self.model.markDoNotMultaggrVar(self.columns.transformed[j])
            if not self.columns.integer[j]:
                self.model.markDoNotAggrVar(self.columns.transformed[j])

    @guarded(SCIP_RESULT.INFEASIBLE)
    def conscheck(self, constraints: Any, solution: Any, *_: Any) -> Any:
        point = self.columns.point(self.model, solution)
        values, missed = self.terms.shortfalls(point)
        if not missed.any():
            return SCIP_RESULT.FEASIBLE
        best, size = self.monitor.ledger.best, self.terms.size
        self.monitor.incumbents.consider(point[:size])
        if self.monitor.ledger.best < best:
            variables = self.model.getVars()
            self.repaired = [(v, self.model.getSolVal(solution, v)) for v in variables]
            self.repaired += zip(self.columns.original[size:], values / self.columns.unit[size:])
        return SCIP_RESULT.INFEASIBLE

    def consprop(self, *_: Any) -> Any:
        """Once a node, below the root: reading its bounds is dear, and later calls find little."""
        is_due = not self.model.inProbing()
        if is_due and self.model.getDepth() > 0:
            last, self._propagated = self._propagated, self.model.getCurrentNode().getNumber()
            is_due = last != self._propagated
        return self._propagate() if is_due else {"result": SCIP_RESULT.DIDNOTRUN}

    @guarded(SCIP_RESULT.DIDNOTRUN)
    def _propagate(self) -> Any:
        return self.terms.propagate()

    @guarded(SCIP_RESULT.DIDNOTRUN)
    def conssepalp(self, *_: Any) -> Any:
        if self._is_unbounded():
            return SCIP_RESULT.DIDNOTRUN
        box = self.terms.box()
        if box is None:
            return SCIP_RESULT.CUTOFF
        point = self.columns.lp_point()
        if self.model.getDepth() == 0:
            self.monitor.incumbents.consider(point[: self.terms.size], repair=False)
        result = self.cutter.separate(box, point)
        if self.monitor.ledger.clock.expired:
            self.monitor.stop()
        return result

    @guarded(SCIP_RESULT.CUTOFF)
    def consenfolp(self, constraints: Any, useful: int, broken_elsewhere: bool) -> Any:
        box = self.terms.box()
        if box is None:
            return SCIP_RESULT.CUTOFF
        point = self.columns.lp_point().clip(box.lower, box.upper)
        values, missed = self.terms.shortfalls(point)
        unbounded = self._is_unbounded()
        if unbounded and not broken_elsewhere and self._ray_survives(missed):
            self.monitor.has_ray = True
            self.monitor.stop()
            return SCIP_RESULT.CUTOFF
        if not missed.any():
            return self._feasible_unless_behind()
        if not (unbounded or broken_elsewhere):
            self.monitor.incumbents.consider(point[: self.terms.size])
            improve = self.monitor.incumbents.improve
            self.monitor.ledger.attempt("points/scip_descent", improve, point[: self.terms.size])
        return self._resolve(box, point, values, missed) or self.monitor.give_up_node()

    @guarded(SCIP_RESULT.CUTOFF)
    def consenfops(self, constraints: Any, useful: int, broken: bool, too_low: bool) -> Any:
        """There is no LP solution, perhaps because the LP failed. That must not prune the node."""
        box = self.terms.box()
        if box is None:
            return SCIP_RESULT.CUTOFF
        point = self.columns.point(self.model, None).clip(box.lower, box.upper)
        values, missed = self.terms.shortfalls(point)
        if not missed.any():
            return self._feasible_unless_behind()
        if result := self._branch(box, point, values, missed):
            return result
        return SCIP_RESULT.INFEASIBLE if broken or too_low else self.monitor.give_up_node()

    def _resolve(self, box: Box, point: Floats, values: Floats, missed: Floats) -> Any:
        """Cut off the LP's point or branch. None if neither can be done."""
        node = self.model.getCurrentNode().getNumber()
        self._node, self._rounds = node, self._rounds + 1 if node == self._node else 0
        if self._rounds < _CUT_ROUNDS:
            target = self._nearer(box, point, missed) if self._is_unbounded() else point
            result = self.cutter.enforce(box, target)
            if result != SCIP_RESULT.DIDNOTFIND:
                return result
        return self._branch(box, point, values, missed)

    def _nearer(self, box: Box, point: Floats, missed: Floats) -> Floats:
        """A tangent far out on a ray is too steep to use, so each round goes a little further."""
        radius = 10.0 ** (self._rounds + 1) * self.columns.unit
        nearer = point.clip(-radius, radius).clip(box.lower, box.upper)
        nearer[self.terms.size :] = np.where(missed > 0, 0.0, np.inf)
        return nearer

    def _gap(self) -> float:
        """How far the node's bound must rise, in SCIP's units. A guess if there is no incumbent."""
        bound, cutoff = self.model.getCurrentNode().getLowerbound(), self.model.getCutoffbound()
        if self.model.isInfinity(-bound):
            return 1.0
        return max(min(cutoff - bound, abs(bound) + 1), 1e-9)

    def _branch(self, box: Box, point: Floats, values: Floats, missed: Floats) -> Any:
        stakes = self.terms.stakes(point, missed, self.monitor.gain, self._gap())
        for e in np.argsort(-stakes, kind="stable")[: np.count_nonzero(missed)]:
            if children := self.terms.split(e, box, point, values[e]):
                return SCIP_RESULT.BRANCHED if self.terms.branch(children) else SCIP_RESULT.CUTOFF
        return None

    def _feasible_unless_behind(self) -> Any:
        """The point was judged within the tightened box, where SCIP's own may not yet lie."""
        point = self.columns.point(self.model, None)
        if not self.terms.shortfalls(point)[1].any():
            return SCIP_RESULT.FEASIBLE
        result = self.terms.propagate(force=True)
        return SCIP_RESULT.FEASIBLE if result == SCIP_RESULT.DIDNOTFIND else result

    def _is_unbounded(self) -> bool:
        return self.model.getLPSolstat() == SCIP_LPSOLSTAT.UNBOUNDEDRAY

    def _ray_survives(self, missed: Floats) -> bool:
        """Whether all that a ray overlooks is a penalty that grows more slowly than any line."""
        problem = self.terms.problem
        slow = (problem.entries.owner == OBJECTIVE) & ~self.monitor.outgrowing
        return not (missed[~slow].any() or problem.formulas and missed.any())
