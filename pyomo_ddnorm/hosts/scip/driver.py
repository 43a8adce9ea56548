"""Run SCIP, and again in other units or with a tighter tolerance if numerics left a gap."""

import contextlib
import math

import numpy as np
from pyscipopt import Model

from pyomo_ddnorm.hosts.scip.builder import Builder, OutOfTimeError
from pyomo_ddnorm.hosts.scip.columns import FAR, OutOfRangeError
from pyomo_ddnorm.hosts.scip.conclusion import (
    BrokeOffError,
    FallingError,
    RefutedError,
    conclude,
)
from pyomo_ddnorm.hosts.scip.doubts import doubt_of_bounds, missing_bounds
from pyomo_ddnorm.hosts.scip.frame import Frame, Framer
from pyomo_ddnorm.hosts.scip.interrupts import optimize
from pyomo_ddnorm.hosts.scip.monitor import Monitor
from pyomo_ddnorm.hosts.scip.parameters import BLIND_TO_HANDLER, FOR_POINTS_ONLY, parameters
from pyomo_ddnorm.hosts.scip.plugins import attach_best_point, attach_handler, attach_root_cuts
from pyomo_ddnorm.hosts.scip.rays import finds_endless_path
from pyomo_ddnorm.hosts.scip.terms import Terms
from pyomo_ddnorm.hosts.scip.units import first_gain, gain_for
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.search.incumbents import Incumbents
from pyomo_ddnorm.search.ledger import Ledger

_TOLERANCE, _TIGHT_TOLERANCE, _TIGHTEST_TOLERANCE = 1e-6, 1e-8, 1e-9
_RUNS = 6
_MANY_INTEGERS = 20


def search(ledger: Ledger, start: Floats | None) -> None:
    problem = ledger.problem
    first_guess = Incumbents(ledger, np.zeros(problem.size))
    for guess in (start, np.zeros(problem.size)):
        if guess is not None:
            first_guess.consider(guess)
    if ledger.clock.expired:
        return
    frame = (framer := Framer(ledger)).frame()
    try:
        _run_until_closed(ledger, framer, frame)
    except OutOfRangeError as reason:
        ledger.note(f"SCIP could not go on: {reason}")
    except RefutedError as reason:
        ledger.unbounded = ledger.bound == -math.inf and finds_endless_path(ledger)
        if not ledger.unbounded and not ledger.closed:
            is_falling = isinstance(reason, FallingError) or ledger.best < -FAR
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
            better_gain = _run(ledger, frame, gain, tolerance)
        except OutOfTimeError:
            is_cut_short = True
        except RefutedError as reason:
            doubt = reason
            ledger.retract(before if isinstance(reason, BrokeOffError) else without_scip)
        later = framer.frame()
        if later is None:
            return
        if frame.misfits(later) and not ledger.unbounded:
            ledger.retract(without_scip)
            if attempt == _RUNS:
                raise FallingError("its best point outgrew every choice of units")
            frame, gain = later, first_gain(later)
            continue
        if doubt is not None:
            _look_for_whole_points(ledger, frame, gain)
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
    if ledger.done or is_cut_short:
        return
    _look_for_whole_points(ledger, frame, gain)
    if not ledger.done:
        ledger.note("SCIP's tolerances are too coarse to close the gap of this model")


def _look_for_whole_points(ledger: Ledger, frame: Frame, gain: float) -> None:
    """Where rounding large integers has left a gap. A run that keeps them whole proves nothing."""
    if ledger.done or not frame.relaxes:
        return
    units = np.where(frame.problem.integer, 1.0, frame.units)
    with contextlib.suppress(OutOfTimeError, RefutedError):
        _run(ledger, frame._replace(units=units), gain, _TOLERANCE, "an integer is too large")


def _first_tolerance(ledger: Ledger) -> float:
    return min(max(ledger.settings.rel_gap / 50, _TIGHT_TOLERANCE), _TOLERANCE)


def _run(
    ledger: Ledger, frame: Frame, gain: float, tolerance: float, doubt: str | None = None
) -> float | None:
    """One run of SCIP. Returns a better gain if it stopped for want of one."""
    model = Model()
    try:
        model.hideOutput()
        model.setParams(parameters(ledger, tolerance))
        builder = Builder(model, frame, gain, ledger.clock)
        builder.build()
        doubt = doubt or builder.doubt or doubt_of_bounds(frame.problem, frame.root)
        if doubt:
            model.setParams(FOR_POINTS_ONLY)
        terms = Terms(model, ledger.problem, builder.columns, tolerance)
        monitor = Monitor(ledger, builder, terms, proving=not doubt)
        model.includeEventhdlr(monitor, "monitor", "reports to the ledger")
        _attach(model, monitor, builder.is_whole and tolerance == _first_tolerance(ledger))
        monitor.send_limits()
        _optimize(model, monitor)
        conclude(model, monitor, search)
        if doubt and not ledger.unbounded:
            raise RefutedError(doubt)
        if model.getStatus() == "timelimit":
            raise OutOfTimeError
        return monitor.better_gain
    finally:
        model.free()


def _attach(model: Model, monitor: Monitor, trusts_big_m: bool) -> None:
    """Without the handler SCIP presolves freely, and its own heuristics see the whole model."""
    settings, has_terms = monitor.ledger.settings, len(monitor.ledger.problem.entries) > 0
    attach_best_point(model, monitor)
    is_followed = settings.record_tree or settings.diagram == "on"
    if settings.cut_callback or has_terms and (is_followed or not trusts_big_m):
        attach_handler(model, monitor)
        if has_terms and monitor.ledger.problem.integer.sum() >= _MANY_INTEGERS:
            model.setParams(BLIND_TO_HANDLER)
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
        raise BrokeOffError(f"it broke off ({failure})")
