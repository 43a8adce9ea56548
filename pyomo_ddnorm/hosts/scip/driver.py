"""Run SCIP, and again in other units or with a tighter tolerance if numerics left a gap."""

import dataclasses
import math
from contextlib import suppress
from functools import partial

import numpy as np
from pyscipopt import SCIP_STAGE, Model

from pyomo_ddnorm.hosts.scip.builder import Builder, OutOfTimeError
from pyomo_ddnorm.hosts.scip.columns import FAR, OutOfRangeError
from pyomo_ddnorm.hosts.scip.doubts import doubt_of_bounds, has_huge_bounds, missing_bounds
from pyomo_ddnorm.hosts.scip.frame import Frame, Framer
from pyomo_ddnorm.hosts.scip.interrupts import optimize
from pyomo_ddnorm.hosts.scip.monitor import Monitor
from pyomo_ddnorm.hosts.scip.parameters import BLIND_TO_HANDLER, FOR_POINTS_ONLY, Trial, parameters
from pyomo_ddnorm.hosts.scip.plugins import attach_handler, attach_root_cuts
from pyomo_ddnorm.hosts.scip.rays import finds_endless_path
from pyomo_ddnorm.hosts.scip.terms import Terms
from pyomo_ddnorm.hosts.scip.units import first_gain, gain_for
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.convexity import is_convex
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.incumbents import Incumbents
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.result import Observer
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.starts import Neighbourhoods, choose_supports, find_a_point, solve_locally

_TOLERANCE, _TIGHT_TOLERANCE, _TIGHTEST_TOLERANCE = 1e-6, 1e-8, 1e-9
_RUNS = 6
_FEW_INTEGERS = 4  # with more, a random start is hardly ever feasible
_NODES_FOR_A_POINT, _NODES_NEARBY = 200, 60
_MANY_INTEGERS = 20
_EXPLAINED = 2e-5  # of the objective's size
_STARTS_BEFORE, _STARTS_AFTER = 3, 5


class _RefutedError(Exception):
    """SCIP's bound cannot be trusted, for the reason given."""


class _FallingError(_RefutedError):
    """The objective falls further than SCIP can follow."""


class _BrokeOffError(_RefutedError):
    """Only the last run is in doubt."""


def search(ledger: Ledger, start: Floats | None) -> None:
    problem = ledger.problem
    first_guess = Incumbents(ledger, np.zeros(problem.size))
    for guess in (start, np.zeros(problem.size)):
        if guess is not None:
            first_guess.consider(guess)
    if ledger.clock.expired:
        return
    frame = (framer := Framer(ledger)).frame()
    has_start = ledger.point is not None or problem.integer.sum() <= _FEW_INTEGERS
    if frame and has_start and not ledger.done and not _is_convex(problem):
        _solve_locally(ledger, frame, 0)
        frame = framer.frame()
    try:
        _run_until_closed(ledger, framer, frame)
    except OutOfRangeError as reason:
        ledger.note(f"SCIP could not go on: {reason}")
    except _RefutedError as reason:
        ledger.unbounded = ledger.bound == -math.inf and finds_endless_path(ledger)
        if not ledger.unbounded and not ledger.closed:
            is_falling = isinstance(reason, _FallingError) or ledger.best < -FAR
            warning = ". The model may be unbounded" * (is_falling and ledger.bound == -math.inf)
            ledger.note(f"SCIP's bound was set aside: {reason}{warning}")
    if framer.implied and not (ledger.closed or ledger.unbounded):
        if advice := missing_bounds(framer.problem, framer.implied.domain):
            ledger.note(advice)


def _run_until_closed(ledger: Ledger, framer: Framer, frame: Frame | None) -> None:
    if frame is None:
        return
    without_scip = ledger.bound
    gain = first_gain(frame)
    tolerance = _first_tolerance(ledger)
    if math.isfinite(ledger.best - ledger.bound):
        gain = max(gain, gain_for(max(abs(ledger.best), abs(ledger.bound)), ledger.settings))
    for attempt in range(1, _RUNS + 1):
        if ledger.done:
            return
        before, doubt, better_gain, is_cut_short = ledger.bound, None, None, False
        try:
            better_gain = _run(ledger, frame, gain, tolerance, attempt)
        except OutOfTimeError:
            is_cut_short = True
        except _RefutedError as reason:
            doubt = reason
            ledger.retract(before if isinstance(reason, _BrokeOffError) else without_scip)
        later = framer.frame()
        if later is None:
            return
        if frame.misfits(later) and not ledger.unbounded:
            ledger.retract(without_scip)
            if attempt == _RUNS:
                raise _FallingError("its best point outgrew every choice of units")
            frame, gain = later, first_gain(later)
            continue
        if doubt is not None:
            raise doubt
        if is_cut_short:
            continue
        if better_gain is None and math.isfinite(ledger.best):
            better_gain = gain_for(ledger.best, ledger.settings)
        if better_gain is not None and not 1e-3 * gain < better_gain <= 4 * gain:
            gain = better_gain
        elif tolerance > _TIGHTEST_TOLERANCE:
            tolerance = max(tolerance / 100, _TIGHTEST_TOLERANCE)
        else:
            break
        frame = later
    if not (ledger.done or is_cut_short):
        ledger.note("SCIP's tolerances are too coarse to close the gap of this model")


def _first_tolerance(ledger: Ledger) -> float:
    return min(max(ledger.settings.rel_gap / 50, _TIGHT_TOLERANCE), _TOLERANCE)


def _is_convex(problem: Problem) -> bool:
    return not problem.formulas and is_convex(problem)


def _solve_locally(ledger: Ledger, frame: Frame, seed: int) -> None:
    """The seed is the number of runs so far."""
    incumbents = Incumbents(ledger, _TIGHT_TOLERANCE * frame.units, frame.units)
    if is_first := seed == 0:
        choose_supports(incumbents, frame.implied.domain)
    solve_locally(
        incumbents, frame.implied.domain, _STARTS_BEFORE if is_first else _STARTS_AFTER, seed
    )


def _solve_briefly(problem: Problem, clock: Clock) -> Floats | None:
    search(trial := Trial(problem, clock, _NODES_FOR_A_POINT, rel_gap=0.02), None)
    return trial.point


def _solve_nearby(
    problem: Problem, clock: Clock, start: Floats, gain: float
) -> tuple[Floats | None, bool]:
    (trial := Trial(problem, clock, _NODES_NEARBY, abs_gap=gain)).offer(start)
    with suppress(OutOfRangeError, _RefutedError):
        _run_until_closed(trial, framer := Framer(trial), framer.frame())
    return trial.point, trial.closed


def _run(ledger: Ledger, frame: Frame, gain: float, tolerance: float, attempt: int) -> float | None:
    """One run of SCIP. Returns a better gain if it stopped for want of one."""
    model = Model()
    try:
        model.hideOutput()
        model.setParams(parameters(ledger, tolerance))
        builder = Builder(model, frame, gain, ledger.clock)
        builder.build()
        doubt = builder.doubt or doubt_of_bounds(frame.problem, frame.root)
        if doubt:
            model.setParams(FOR_POINTS_ONLY)
        terms = Terms(model, ledger.problem, builder.columns, tolerance)
        monitor = Monitor(ledger, builder, terms, proving=not doubt)
        if len(ledger.problem.entries) and attempt == 1:
            monitor.rescue = partial(find_a_point, monitor.incumbents, _solve_briefly)
        model.includeEventhdlr(monitor, "monitor", "reports to the ledger")
        _attach(model, monitor, builder.is_whole and tolerance == _first_tolerance(ledger))
        monitor.send_limits()
        _optimize(model, monitor)
        _conclude(model, monitor, attempt)
        if doubt and not ledger.unbounded:
            raise _RefutedError(doubt)
        if model.getStatus() == "timelimit":
            raise OutOfTimeError
        return monitor.better_gain
    finally:
        model.free()


def _attach(model: Model, monitor: Monitor, trusts_big_m: bool) -> None:
    """Without the handler SCIP presolves freely, and its own heuristics see the whole model."""
    settings, has_terms = monitor.ledger.settings, len(monitor.ledger.problem.entries) > 0
    is_followed = settings.record_tree or settings.diagram == "on"
    if settings.cut_callback or has_terms and (is_followed or not trusts_big_m):
        attach_handler(model, monitor)
        if has_terms and monitor.ledger.problem.integer.sum() >= _MANY_INTEGERS:
            model.setParams(BLIND_TO_HANDLER)
            box = monitor.frame.implied.domain
            monitor.neighbourhoods = Neighbourhoods(monitor.incumbents, box, _solve_nearby)
    elif has_terms and settings.diagram != "off":
        attach_root_cuts(model, monitor)


def _optimize(model: Model, monitor: Monitor) -> None:
    failure = None
    with monitor.streams.muted():
        try:
            optimize(model, monitor.ledger.clock)
        except Exception as error:  # PySCIPOpt has no narrower class for SCIP's errors
            failure = error
    if monitor.error is not None:
        raise monitor.error
    if failure is not None:
        raise _BrokeOffError(f"it broke off ({failure})")


def _conclude(model: Model, monitor: Monitor, attempt: int) -> None:
    ledger, status, columns = monitor.ledger, model.getStatus(), monitor.terms.columns
    monitor.hear_interrupt()
    if ledger.unbounded:
        return
    points = [monitor.take(solution) for solution in model.getSols()[:3]]
    if status in ("unbounded", "inforunbd") or monitor.has_ray:
        if ledger.bound > -math.inf or has_huge_bounds(ledger.problem, columns):
            raise _RefutedError("it takes a large number for infinite")
        if monitor.proving:
            _settle_unbounded(ledger, points)
        return
    monitor.end_node()
    monitor.report()
    if ledger.point is not None:
        monitor.incumbents.improve(ledger.point, rationed=False)
    if points and abs(points[0] / monitor.frame.units).max(initial=0) >= FAR:
        raise _FallingError("its best point is as good as infinite")
    if not _is_convex(ledger.problem) and not (monitor.better_gain or monitor.is_outgrown):
        _solve_locally(ledger, monitor.frame, attempt)
    if not monitor.incumbents.bears_out_bound(_EXPLAINED, 0.1 * _EXPLAINED / monitor.gain):
        raise _FallingError("a feasible point lies below it")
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
    if not (_is_convex(ledger.problem) or finds_endless_path(ledger, far_points)):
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
