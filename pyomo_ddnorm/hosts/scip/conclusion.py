"""What the end of a run of SCIP proves, once its word has been tested."""

import math
from collections.abc import Callable

from pyscipopt import SCIP_STAGE, Model

from pyomo_ddnorm.hosts.scip.columns import FAR
from pyomo_ddnorm.hosts.scip.doubts import has_huge_bounds
from pyomo_ddnorm.hosts.scip.monitor import Monitor
from pyomo_ddnorm.hosts.scip.rays import finds_endless_path
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.tolerances import FOREIGN_BOUND_SHARE
from pyomo_ddnorm.presolve.editing import without_objective
from pyomo_ddnorm.problem.convexity import is_convex
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.result import Observer
from pyomo_ddnorm.search.settings import Settings

Search = Callable[[Ledger, Floats | None], None]

_DESCENTS = 3


class RefutedError(Exception):
    """SCIP's bound cannot be trusted, for the reason given."""


class FallingError(RefutedError):
    """The objective falls further than SCIP can follow."""


class BrokeOffError(RefutedError):
    """Only the last run is in doubt."""


def is_convex_program(problem: Problem) -> bool:
    return not problem.formulas and is_convex(problem)


def conclude(model: Model, monitor: Monitor, search: Search) -> None:
    ledger, status, columns = monitor.ledger, model.getStatus(), monitor.terms.columns
    monitor.hear_interrupt()
    if ledger.unbounded:
        return
    points = [monitor.take(solution) for solution in model.getSols()[:3]]
    if status in ("unbounded", "inforunbd") or monitor.has_ray:
        if ledger.bound > -math.inf or has_huge_bounds(ledger.problem, columns):
            raise RefutedError("it takes a large number for infinite")
        if monitor.proving:
            _settle_unbounded(ledger, points, search, monitor.frame.relaxes)
        return
    monitor.end_node()
    monitor.report()
    _polish_best(monitor)
    if points and abs(points[0] / monitor.frame.units).max(initial=0) >= FAR:
        raise FallingError("its best point is as good as infinite")
    if not is_convex_program(ledger.problem) and not (monitor.better_gain or monitor.is_outgrown):
        ledger.points.test_bound()
    if not monitor.incumbents.bears_out_bound(
        FOREIGN_BOUND_SHARE, 0.1 * FOREIGN_BOUND_SHARE / monitor.gain
    ):
        raise FallingError("a feasible point lies below it")
    if monitor.given_up < math.inf and not ledger.closed:
        ledger.note("a node could not be split any further, and keeps the bound that it had")
    if monitor.recorder:
        unfinished = []
        if model.getStage() == SCIP_STAGE.SOLVING and not ledger.closed:
            unfinished = [node for nodes in model.getOpenNodes() for node in nodes]
            unfinished += filter(None, [model.getCurrentNode()])
        monitor.recorder.finish(unfinished, ledger.bound)


def _polish_best(monitor: Monitor) -> None:
    """A descent that gains much came from afar, and may have run out of steps."""
    ledger = monitor.ledger
    for _ in range(_DESCENTS):
        if ledger.point is None:
            return
        before = ledger.best
        monitor.incumbents.improve(ledger.point, rationed=False)
        if before - ledger.best <= ledger.settings.tolerance(ledger.best):
            return


def _settle_unbounded(
    ledger: Ledger, far_points: list[Floats], search: Search, is_relaxed: bool
) -> None:
    """A ray needs a feasible point to start from.

    It must be followed if the model is nonlinear, or if SCIP did not keep every integer whole.
    """
    if ledger.point is None:
        limit = ledger.settings.node_limit - ledger.nodes
        problem = without_objective(ledger.problem)
        trial = Ledger(problem, Settings(node_limit=limit), ledger.clock, Observer())
        search(trial, None)
        ledger.nodes += trial.nodes
        if trial.point is not None:
            ledger.offer(trial.point)
        elif trial.closed:
            ledger.prove(math.inf)
    if ledger.point is None:
        return
    is_sure = is_convex_program(ledger.problem) and not is_relaxed
    if not (is_sure or finds_endless_path(ledger, far_points)):
        raise RefutedError("it calls the model unbounded, but no endless path bears that out")
    ledger.unbounded = True
