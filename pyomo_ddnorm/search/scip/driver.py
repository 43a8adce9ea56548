"""Run SCIP, and again in other units or with a tighter tolerance if numerics left a gap."""

import dataclasses
import math
import signal
import threading

import numpy as np
from pyscipopt import SCIP_STAGE, Model

from pyomo_ddnorm.arrays import Floats
from pyomo_ddnorm.problem.convexity import is_convex
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.incumbents import Incumbents
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.propagation import flatten_rows, propagate
from pyomo_ddnorm.search.result import Observer
from pyomo_ddnorm.search.scip.builder import Builder, OutOfTimeError
from pyomo_ddnorm.search.scip.columns import INFINITY, Columns
from pyomo_ddnorm.search.scip.handler import attach
from pyomo_ddnorm.search.scip.monitor import Monitor
from pyomo_ddnorm.search.scip.terms import Terms
from pyomo_ddnorm.search.scip.units import first_gain, gain_for
from pyomo_ddnorm.search.settings import Settings

_TOLERANCE, _TIGHT_TOLERANCE, _TIGHTEST_TOLERANCE = 1e-6, 1e-8, 1e-9
_RUNS = 5
_FAR = 1e15
_REFUTING = 1e-4  # a share of the objective's size
_PARAMETERS: dict[str, object] = {
    "constraints/components/maxprerounds": 0,  # it would solve parts without our handler
    "constraints/components/propfreq": -1,
    "timing/clocktype": 2,  # the wall clock
}


class _RefutedError(Exception):
    """SCIP's bound cannot be trusted, for the reason given."""


def search(ledger: Ledger, start: Floats | None) -> None:
    problem = ledger.problem
    first_guess = Incumbents(ledger, np.zeros(problem.size))
    for guess in (start, np.zeros(problem.size)):
        if guess is not None:
            first_guess.consider(guess)
    root = _derived_domain(ledger)
    if root is None:
        ledger.prove(ledger.best)
        return
    bound_without_scip = ledger.bound
    try:
        _run_until_closed(ledger, root)
    except _RefutedError as reason:
        ledger.retract(bound_without_scip)
        ledger.note(f"SCIP's bound was set aside: {reason}. The model may be unbounded")


def _run_until_closed(ledger: Ledger, root: Domain) -> None:
    gain = first_gain(ledger.problem)
    tolerance = min(max(ledger.settings.rel_gap / 50, _TIGHT_TOLERANCE), _TOLERANCE)
    for _ in range(_RUNS):
        if ledger.done:
            return
        better_gain = _run(ledger, root, gain, tolerance)
        if better_gain is None and math.isfinite(ledger.best):
            better_gain = gain_for(ledger.best, ledger.settings)
        if better_gain is not None and not 1e-3 * gain < better_gain <= 4 * gain:
            gain = better_gain
        elif tolerance > _TIGHTEST_TOLERANCE:
            tolerance = max(tolerance / 100, _TIGHTEST_TOLERANCE)
        else:
            break
    if not ledger.done:
        ledger.note("SCIP's tolerances are too coarse to close the gap of this model")


def _derived_domain(ledger: Ledger) -> Domain | None:
    """The bounds that the rows and the incumbent imply. None if no better point is left."""
    problem = ledger.problem
    rows, domain = flatten_rows(problem), Domain.box(problem.lower, problem.upper)
    if OBJECTIVE not in problem.formulas and is_convex(problem):  # the rest is then at least 0
        rows.upper[-1] = ledger.best - problem.constant + 1e-9 * abs(problem.constant)
        if not problem.linear.any():
            ledger.prove(problem.constant)
    if not propagate(rows, problem.entries.table, *domain, 5):
        return None
    # Only the terms need them, and SCIP is wary in its own way of bounds that rest on rounding.
    derived = np.isin(np.arange(problem.size), problem.entries.variable) | problem.integer
    lower, upper = (
        np.where(derived, *pair) for pair in zip(domain, (problem.lower, problem.upper))
    )
    return Domain.box(lower, upper)


def _run(ledger: Ledger, root: Domain, gain: float, tolerance: float) -> float | None:
    """One run of SCIP. Returns a better gain if it stopped for want of one."""
    model = Model()
    try:
        model.hideOutput()
        model.setParams(_parameters(ledger, tolerance))
        builder = Builder(model, ledger.problem, root, gain, ledger.clock)
        builder.build()
        monitor = Monitor(ledger, builder, Terms(model, ledger.problem, builder.columns, tolerance))
        model.includeEventhdlr(monitor, "monitor", "reports to the ledger")
        if len(ledger.problem.entries) or ledger.settings.cut_callback:
            attach(model, monitor)
        monitor.send_limits()
        if _optimize(model, monitor):
            _conclude(model, monitor)
        return monitor.better_gain
    except OutOfTimeError:
        return None
    finally:
        model.free()


def _parameters(ledger: Ledger, tolerance: float) -> dict:
    parameters = _PARAMETERS | {"numerics/feastol": tolerance}
    parameters["misc/catchctrlc"] = _clock_hears_interrupts()
    if ledger.settings.node_limit < 2**62:
        parameters["limits/totalnodes"] = int(ledger.settings.node_limit - ledger.nodes)
    if ledger.tree is not None:
        parameters |= {"presolving/maxrestarts": 0, "estimation/restarts/restartpolicy": "n"}
    return parameters


def _clock_hears_interrupts() -> bool:
    """If so SCIP listens for it, since Python hears nothing during SCIP's own long steps."""
    listener = getattr(signal.getsignal(signal.SIGINT), "__module__", None)
    return threading.current_thread() is threading.main_thread() and listener == Clock.__module__


def _optimize(model: Model, monitor: Monitor) -> bool:
    """False if SCIP broke down. The bound is then the last that it reported."""
    failure = None
    with monitor.streams.muted():
        try:
            model.optimize()
        except Exception as error:  # PySCIPOpt has no narrower class for SCIP's errors
            failure = error
    if monitor.error is not None:
        raise monitor.error
    if failure is not None:
        monitor.ledger.note(f"SCIP broke off ({failure}), so the bound is the last that it proved")
    return failure is None


def _conclude(model: Model, monitor: Monitor) -> None:
    ledger, status, columns = monitor.ledger, model.getStatus(), monitor.terms.columns
    ordered = ledger.closed or ledger.clock.expired or monitor.better_gain or monitor.has_ray
    ledger.clock.interrupted |= status == "userinterrupt" and not ordered
    points = [columns.point(model, solution) for solution in model.getSols()[:3]]
    for point in points:
        monitor.incumbents.accept(point[: columns.size])
    if status in ("unbounded", "inforunbd") or monitor.has_ray:
        if _has_huge_bounds(ledger.problem, columns):
            raise _RefutedError("it reads a bound of 1e20 or more as infinite")
        _settle_unbounded(ledger)
        return
    monitor.end_node()
    monitor.report()
    if ledger.point is not None:
        monitor.incumbents.improve(ledger.point, rationed=False)
    if points and abs(points[0] / columns.unit)[: columns.size].max(initial=0) >= _FAR:
        raise _RefutedError("its best point lies where it cannot tell numbers from infinity")
    # A point may lie a little below the bound by using the tolerance of the rows.
    if ledger.best < ledger.bound - _REFUTING * max(
        abs(ledger.best), 1 / first_gain(ledger.problem)
    ):
        raise _RefutedError("a feasible point lies below it, as may happen near a pole")
    if monitor.given_up < math.inf and not ledger.closed:
        ledger.note("a node could not be split any further, and keeps the bound that it had")
    if monitor.recorder:
        unfinished = []
        if model.getStage() == SCIP_STAGE.SOLVING and not ledger.closed:
            unfinished = [node for nodes in model.getOpenNodes() for node in nodes]
            unfinished += filter(None, [model.getCurrentNode()])
        monitor.recorder.finish(unfinished, ledger.bound)


def _has_huge_bounds(problem: Problem, columns: Columns) -> bool:
    scaled = np.r_[columns.lower / columns.unit, columns.upper / columns.unit]
    sizes = abs(np.r_[scaled, problem.row_lower, problem.row_upper])
    return bool(((sizes >= INFINITY) & (sizes < math.inf)).any())


def _settle_unbounded(ledger: Ledger) -> None:
    """The objective falls without end if there is a feasible point at all, so look for one."""
    if ledger.point is None:
        limit = ledger.settings.node_limit - ledger.nodes
        problem = _without_objective(ledger.problem)
        trial = Ledger(problem, Settings(node_limit=limit), ledger.clock, Observer())
        search(trial, None)
        ledger.nodes += trial.nodes
        if trial.point is not None:
            ledger.offer(trial.point)
        elif trial.closed:
            ledger.prove(math.inf)
    ledger.unbounded = ledger.point is not None


def _without_objective(problem: Problem) -> Problem:
    return dataclasses.replace(
        problem,
        linear=np.zeros(problem.size),
        ridge=np.zeros(problem.size),
        constant=0.0,
        quadratic=None,
        losses=(),
        entries=problem.entries.select(problem.entries.owner != OBJECTIVE),
        formulas={row: formula for row, formula in problem.formulas.items() if row != OBJECTIVE},
    )
