"""Run SCIP, and again in other units or with a tighter tolerance if numerics left a gap."""

import dataclasses
import math

import numpy as np
from pyscipopt import SCIP_STAGE, Model

from pyomo_ddnorm.hosts.scip.builder import Builder, OutOfTimeError
from pyomo_ddnorm.hosts.scip.columns import OutOfRangeError
from pyomo_ddnorm.hosts.scip.doubts import doubt_of_bounds, has_huge_bounds
from pyomo_ddnorm.hosts.scip.handler import attach
from pyomo_ddnorm.hosts.scip.interrupts import clock_hears_interrupts, optimize
from pyomo_ddnorm.hosts.scip.monitor import Monitor
from pyomo_ddnorm.hosts.scip.rays import finds_endless_path
from pyomo_ddnorm.hosts.scip.terms import Terms
from pyomo_ddnorm.hosts.scip.units import first_gain, gain_for
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.convexity import is_convex
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.problem.rows import flatten_rows
from pyomo_ddnorm.search.incumbents import Incumbents
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.propagation import propagate
from pyomo_ddnorm.search.result import Observer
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
        if not ledger.done and (doubt := doubt_of_bounds(problem, root)):
            _run_for_points(ledger, root)
            raise _RefutedError(doubt)
        _run_until_closed(ledger, root)
    except OutOfRangeError as reason:
        ledger.note(f"SCIP could not go on: {reason}")
    except _RefutedError as reason:
        ledger.retract(bound_without_scip)
        ledger.unbounded = ledger.bound == -math.inf and finds_endless_path(ledger)
        if not ledger.unbounded:
            ledger.note(f"SCIP's bound was set aside: {reason}")


def _run_for_points(ledger: Ledger, root: Domain) -> None:
    _run(ledger, root, first_gain(ledger.problem), _TOLERANCE, proving=False)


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


def _run(
    ledger: Ledger, root: Domain, gain: float, tolerance: float, proving: bool = True
) -> float | None:
    """One run of SCIP. Returns a better gain if it stopped for want of one."""
    model = Model()
    try:
        model.hideOutput()
        model.setParams(_parameters(ledger, tolerance))
        builder = Builder(model, ledger.problem, root, gain, ledger.clock)
        builder.build()
        terms = Terms(model, ledger.problem, builder.columns, tolerance)
        monitor = Monitor(ledger, builder, terms, proving)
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
    parameters["misc/catchctrlc"] = clock_hears_interrupts()
    if ledger.settings.node_limit < 2**62:
        parameters["limits/totalnodes"] = int(ledger.settings.node_limit - ledger.nodes)
    if ledger.tree is not None:
        parameters |= {"presolving/maxrestarts": 0, "estimation/restarts/restartpolicy": "n"}
    return parameters


def _optimize(model: Model, monitor: Monitor) -> bool:
    """False if SCIP broke down. The bound is then the last that it reported."""
    failure = None
    with monitor.streams.muted():
        try:
            optimize(model, monitor.ledger.clock)
        except Exception as error:  # PySCIPOpt has no narrower class for SCIP's errors
            failure = error
    if monitor.error is not None:
        raise monitor.error
    if failure is not None:
        monitor.ledger.note(f"SCIP broke off ({failure}), so the bound is the last that it proved")
    return failure is None


def _conclude(model: Model, monitor: Monitor) -> None:
    ledger, status, columns = monitor.ledger, model.getStatus(), monitor.terms.columns
    ledger.clock.interrupted |= status == "userinterrupt" and not monitor.must_stop
    if ledger.unbounded:
        return
    points = [columns.point(model, solution) for solution in model.getSols()[:3]]
    for point in points:
        monitor.incumbents.accept(point[: columns.size])
    if status in ("unbounded", "inforunbd") or monitor.has_ray:
        if has_huge_bounds(ledger.problem, columns):
            raise _RefutedError("it reads a bound of 1e20 or more as infinite")
        if monitor.proving:
            _settle_unbounded(ledger, [point[: columns.size] for point in points])
        return
    monitor.end_node()
    monitor.report()
    if ledger.point is not None:
        monitor.incumbents.improve(ledger.point, rationed=False)
    if points and abs(points[0] / columns.unit)[: columns.size].max(initial=0) >= _FAR:
        raise _RefutedError("its best point is as good as infinite. The model may be unbounded")
    # A point may lie a little below the bound by using the tolerance of the rows.
    if ledger.best < ledger.bound - _REFUTING * max(
        abs(ledger.best), 1 / first_gain(ledger.problem)
    ):
        raise _RefutedError(
            "a feasible point lies below it, as near a pole. The model may be unbounded"
        )
    if monitor.given_up < math.inf and not ledger.closed:
        ledger.note("a node could not be split any further, and keeps the bound that it had")
    if monitor.recorder:
        unfinished = []
        if model.getStage() == SCIP_STAGE.SOLVING and not ledger.closed:
            unfinished = [node for nodes in model.getOpenNodes() for node in nodes]
            unfinished += filter(None, [model.getCurrentNode()])
        monitor.recorder.finish(unfinished, ledger.bound)


def _settle_unbounded(ledger: Ledger, far_points: list[Floats]) -> None:
    """A ray needs a feasible point to start from, and in a nonlinear model it must be followed."""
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
    if ledger.point is None:
        return
    is_linear = not ledger.problem.formulas and is_convex(ledger.problem)
    if not (is_linear or finds_endless_path(ledger, far_points)):
        raise _RefutedError("it calls the model unbounded, but no endless path bears that out")
    ledger.unbounded = True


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
