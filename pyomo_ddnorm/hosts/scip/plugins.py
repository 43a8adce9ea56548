"""What joins SCIP's search: the handler and its repaired points, or else only cuts at the root."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from pyscipopt import SCIP_HEURTIMING, SCIP_PRESOLTIMING, SCIP_RESULT, Heur, Model, Sepa

from pyomo_ddnorm.hosts.scip.cutting import Cutter
from pyomo_ddnorm.hosts.scip.handler import ScaleHandler
from pyomo_ddnorm.hosts.scip.monitor import Monitor, guarded
from pyomo_ddnorm.hosts.scip.terms import Box


def attach_handler(model: Model, monitor: Monitor) -> None:
    """The priorities put it after all of SCIP's own handlers."""
    handler = ScaleHandler(monitor)
    model.includeConshdlr(
        handler,
        "scale",
        "t >= scale(x)",
        sepapriority=100,
        enfopriority=-5_000_000,
        chckpriority=-5_000_000,
        sepafreq=1,
        propfreq=1,
        presoltiming=SCIP_PRESOLTIMING.FAST,
    )
    # With a constraint that it cannot read, SCIP assumes no symmetry.
    model.addPyCons(model.createCons(handler, "scale"))
    model.includeHeur(
        _Repaired(handler), "repaired", "t = scale(x)", "t", timingmask=SCIP_HEURTIMING.BEFORENODE
    )


def attach_best_point(model: Model, monitor: Monitor) -> None:
    timing = SCIP_HEURTIMING.BEFORENODE
    model.includeHeur(_BestPoint(monitor), "best", "the ledger's point", "b", timingmask=timing)


def attach_root_cuts(model: Model, monitor: Monitor) -> None:
    """For a model that SCIP holds whole."""
    model.includeSepa(_RootCuts(monitor), "diagrams", "cuts from diagrams", priority=100, freq=0)


class _BestPoint(Heur):
    """Passes in a point that was found elsewhere. If SCIP's model has further variables it may
    reject the point, and then prunes by the cutoff alone.
    """

    def __init__(self, monitor: Monitor) -> None:
        self.monitor = monitor
        self._passed = math.inf

    @guarded(SCIP_RESULT.DIDNOTRUN)
    def heurexec(self, *_: Any) -> Any:
        ledger, columns = self.monitor.ledger, self.monitor.terms.columns
        if ledger.point is None or ledger.best >= self._passed:
            return SCIP_RESULT.DIDNOTRUN
        self._passed = ledger.best
        entries = ledger.problem.entries
        values = np.append(ledger.point, entries.values(ledger.point) / entries.weight)
        return _try(self, zip(columns.original, (values / columns.unit).tolist()))


def _try(heuristic: Heur, values: Iterable[tuple[Any, float]]) -> Any:
    solution = heuristic.model.createOrigSol(heuristic)
    for variable, value in values:
        heuristic.model.setSolVal(solution, variable, value)
    is_kept = heuristic.model.trySol(solution, printreason=False)
    return SCIP_RESULT.FOUNDSOL if is_kept else SCIP_RESULT.DIDNOTFIND


class _Repaired(Heur):
    """Hands back a solution whose t fell short, since SCIP searches around those that it holds."""

    def __init__(self, handler: ScaleHandler) -> None:
        self.monitor, self._handler = handler.monitor, handler

    @guarded(SCIP_RESULT.DIDNOTRUN)
    def heurexec(self, *_: Any) -> Any:
        values, self._handler.repaired = self._handler.repaired, []
        return _try(self, values) if values else SCIP_RESULT.DIDNOTRUN


class _RootCuts(Sepa):
    """Its cuts rest on the bounds that SCIP was given, and on none that SCIP derived.

    With no handler to lock it, SCIP may raise a t to 1 where x is 0, so its bounds imply no hole.
    """

    def __init__(self, monitor: Monitor) -> None:
        self.monitor, self._cutter = (
            monitor,
            Cutter(monitor.ledger, monitor.terms, monitor.present_bound),
        )
        columns = monitor.terms.columns
        self._box = Box(columns.lower.copy(), columns.upper.copy(), columns.root.hole.copy())

    @guarded(SCIP_RESULT.DIDNOTRUN)
    def sepaexeclp(self) -> Any:
        return self._cutter.separate(self._box, self.monitor.terms.columns.lp_point())
