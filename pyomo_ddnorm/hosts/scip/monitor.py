"""Follow a run of SCIP: its points and bound go to the ledger, and the ledger's orders to it."""

import functools
import math
from collections.abc import Callable
from typing import Any

from pyscipopt import SCIP_EVENTTYPE, SCIP_LPSOLSTAT, SCIP_RESULT, SCIP_STAGE, Eventhdlr

from pyomo_ddnorm.hosts.scip.builder import Builder
from pyomo_ddnorm.hosts.scip.columns import INFINITY
from pyomo_ddnorm.hosts.scip.quiet import Streams
from pyomo_ddnorm.hosts.scip.rays import finds_endless_path
from pyomo_ddnorm.hosts.scip.recorder import Recorder
from pyomo_ddnorm.hosts.scip.terms import Terms
from pyomo_ddnorm.hosts.scip.units import gain_for
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.tolerances import FOREIGN_BOUND_ERROR
from pyomo_ddnorm.search.incumbents import Incumbents
from pyomo_ddnorm.search.ledger import Ledger

# Nominal seconds: of a pivot for each row and column, of an event, and between two reports.
_PIVOT_WORK, _EVENT_WORK, _REPORTED_WORK = 1e-7, 5e-4, 0.02
_MISFIT = 64  # start again once the gain is known to be wrong by this factor


def guarded(fallback: Any = None) -> Callable:
    """For a callback of a plugin with a `monitor`. SCIP would swallow its exception, so keep it."""

    def decorate(callback: Callable) -> Callable:
        @functools.wraps(callback)
        def call(plugin: Any, *arguments: Any) -> dict:
            monitor = plugin.monitor
            if monitor.error is None:
                try:
                    return {"result": monitor.audibly(callback, plugin, *arguments)}
                except BaseException as error:
                    monitor.error = error
            monitor.stop()
            return {"result": fallback}

        return call

    return decorate


class Monitor(Eventhdlr):
    """The state of one run. Unless it is `proving`, only its points count."""

    def __init__(self, ledger: Ledger, builder: Builder, terms: Terms, proving: bool) -> None:
        self.proving = proving
        self.monitor, self.ledger, self.terms = self, ledger, terms
        self.gain, self.offset, self.outgrowing = builder.gain, builder.offset, builder.outgrowing
        self.incumbents = Incumbents(ledger, terms.noise[: terms.size], builder.frame.units)
        self.frame, self.is_outgrown = builder.frame, False
        self.streams = Streams()
        self.recorder = None if ledger.tree is None else Recorder(ledger.tree, terms, self._bound)
        self.error: BaseException | None = None
        self.given_up = math.inf  # the least bound of the nodes that could not be split
        self.has_ray = self._on_ray = False
        self.better_gain: float | None = None
        self._nodes_before = ledger.nodes
        self._cutoff = self._cutoff_value = math.inf
        self._pivots = 0
        self._work = 0.0  # that has not been reported
        self._depth, self._next_look = 0, 2

    def to_ours(self, value: float) -> float:
        if abs(value) >= INFINITY:
            return math.copysign(math.inf, value)
        return value / self.gain + self.offset

    def present_bound(self) -> float:
        return self._bound(self.model.getDualbound())

    def _bound(self, value: float) -> float:
        return self.to_ours(value) if self.proving else -math.inf

    def audibly(self, callback: Callable, *arguments: Any) -> Any:
        """Run a callback, which may itself be inside another, with the terminal restored."""
        self._depth += 1
        try:
            if self._depth == 1:
                self.streams.unmute()
            return callback(*arguments)
        finally:
            self._depth -= 1
            if self._depth == 0:
                self.streams.mute()

    def stop(self) -> None:
        if self.model.getStage() in (SCIP_STAGE.PRESOLVING, SCIP_STAGE.SOLVING):
            self.model.interruptSolve()

    def give_up_node(self) -> Any:
        """Drop the current node, but keep its bound."""
        self.given_up = min(self.given_up, self.model.getCurrentNode().getLowerbound())
        if self.recorder:
            self.recorder.give_up()
        return SCIP_RESULT.CUTOFF

    def hear_interrupt(self) -> None:
        """Pass on a Ctrl-C that SCIP has caught. Our own stops look the same to it."""
        if self.model.getStatus() == "userinterrupt" and not self.must_stop:
            self.ledger.clock.interrupted = True

    def send_limits(self) -> None:
        """Tell SCIP the cutoff, and the time left now that compiling is taken out."""
        ledger, model = self.ledger, self.model
        self.hear_interrupt()  # a new limit makes SCIP forget it
        value = ledger.settings.cutoff(ledger.best)
        cutoff = (value - self.offset) * self.gain
        if -INFINITY < cutoff < min(self._cutoff, INFINITY):
            self._cutoff, self._cutoff_value = cutoff, value
            model.setObjlimit(cutoff)
        seconds = model.getSolvingTime() + ledger.clock.remaining + 0.02
        model.setParam("limits/time", min(seconds, INFINITY))

    def report(self) -> None:
        """Pass on the count of nodes and the bound."""
        ledger, model = self.ledger, self.model
        ledger.nodes = self._nodes_before + model.getNTotalNodes()
        scaled = min(model.getDualbound(), self.given_up, self._cutoff)
        bound = self.to_ours(scaled)
        if scaled >= self._cutoff - 1e-9 * max(1, abs(scaled)):
            bound = self._cutoff_value  # without the rounding of a trip to SCIP's units
        if abs(bound) * self.gain < 1:
            bound -= FOREIGN_BOUND_ERROR / self.gain
        solving = model.getStage() == SCIP_STAGE.SOLVING
        open_nodes = (
            model.getNLeaves() + model.getNChildren() + model.getNSiblings() if solving else 0
        )
        ledger.prove(bound if self.proving and not self.has_ray else -math.inf, open_nodes)
        if ledger.nodes <= 1:
            ledger.root_bound = ledger.bound

    def take(self, solution: Any) -> Floats:
        """Offer one of SCIP's solutions, and return its x."""
        columns = self.terms.columns
        x, claimed = (
            columns.point(self.model, solution),
            columns.claimed_point(self.model, solution),
        )
        self.incumbents.accept(claimed)
        if (abs(x[: columns.size] - claimed) > self.terms.noise[: columns.size]).any():
            self.incumbents.accept(x[: columns.size])
        return x[: columns.size]

    def _count_work(self) -> None:
        """After an LP, whose point may guide the search for points."""
        model = self.model
        pivots, self._pivots = model.getNLPIterations() - self._pivots, model.getNLPIterations()
        size = model.getNLPRows() + model.getNLPCols()
        steps = len(self.ledger.problem.objective_tape) + len(self.ledger.problem.row_tape)
        self._work += _EVENT_WORK + _PIVOT_WORK * (size * (max(pivots, 0) + 20) + 10 * steps)
        if self._work >= _REPORTED_WORK and model.getLPSolstat() == SCIP_LPSOLSTAT.OPTIMAL:
            work, self._work = self._work, 0.0
            self.ledger.worked(work, self.terms.columns.lp_point()[: self.terms.size])

    def eventinit(self) -> None:
        self.terms.columns.transform(self.model)
        for kind in ("BESTSOLFOUND", "NODEFOCUSED", "NODESOLVED", "LPEVENT", "PRESOLVEROUND"):
            self.model.catchEvent(getattr(SCIP_EVENTTYPE, kind), self)

    @guarded()
    def eventexec(self, event: Any) -> None:
        model, kind = self.model, event.getType()
        if kind == SCIP_EVENTTYPE.BESTSOLFOUND:
            self.take(model.getBestSol())
        elif model.getStage() == SCIP_STAGE.SOLVING and not model.inProbing():
            if self.recorder:
                self.recorder.hear(event)
            self._watch_rays(kind)
            if kind & SCIP_EVENTTYPE.LPEVENT:
                self._count_work()
            if kind in (SCIP_EVENTTYPE.NODEFOCUSED, SCIP_EVENTTYPE.LPSOLVED):
                self.send_limits()
                self.report()
                self._check_gain()
                self._look_for_path()
        if self.must_stop:
            self.stop()

    @property
    def must_stop(self) -> bool:
        ledger = self.ledger
        is_settled = ledger.closed or ledger.unbounded or ledger.clock.expired
        return bool(is_settled or self.better_gain or self.is_outgrown or self.has_ray)

    def _look_for_path(self) -> None:
        """While there is no bound at all, and each time that the tree has doubled."""
        ledger = self.ledger
        if ledger.bound == -math.inf and ledger.nodes >= self._next_look:
            self._next_look = 2 * ledger.nodes
            ledger.unbounded = finds_endless_path(ledger)

    def _watch_rays(self, kind: int) -> None:
        """SCIP drops a node without a word if its LP is unbounded and the far point is rejected."""
        if kind == SCIP_EVENTTYPE.NODEFOCUSED and self.model.getDepth() > 0:
            self.end_node()
        unbounded = self.model.getLPSolstat() == SCIP_LPSOLSTAT.UNBOUNDEDRAY
        self._on_ray = bool(kind & SCIP_EVENTTYPE.LPEVENT) and unbounded

    def end_node(self) -> None:
        """The current node is over. If it was left with an unbounded LP, it proved nothing."""
        if self._on_ray:
            self.given_up = -INFINITY

    def _check_gain(self) -> None:
        """Once both bounds are known, so is the size of the optimum, more or less."""
        bound, best = self.to_ours(self.model.getDualbound()), self.ledger.best
        if bound == -math.inf and (best - self.offset) * self.gain <= -INFINITY:
            self.has_ray = True  # as SCIP itself would conclude
        if not math.isfinite(best - bound):
            return
        if self.ledger.point is not None:
            self.is_outgrown = self.frame.is_outgrown(self.ledger.point)
        least = gain_for(max(abs(bound), abs(best)), self.ledger.settings)
        if least > _MISFIT * self.gain and self.proving and not self.ledger.closed:
            self.better_gain = least
