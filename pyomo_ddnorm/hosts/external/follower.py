"""Follow one solve of a subsolver: take its points, give it cuts, and end it when that is best."""

import math

import numpy as np

from pyomo_ddnorm.cuts.callbacks import Cut, cut_callbacks
from pyomo_ddnorm.cuts.rows import RowCuts
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.tolerances import FOREIGN_BOUND_ERROR
from pyomo_ddnorm.reformulate.backend import Listener, Standing
from pyomo_ddnorm.reformulate.formulation import Formulation
from pyomo_ddnorm.reformulate.milp import Milp
from pyomo_ddnorm.reformulate.rows import Rows, is_tame
from pyomo_ddnorm.search.incumbents import Incumbents
from pyomo_ddnorm.search.ledger import Ledger

_ROOT_ROUNDS = 20
_VIOLATION = 1e-5  # of a cut whose largest coefficient is 1
# Effort is counted in Gurobi's units of work, so that runs repeat.
_FREE_ARCS, _ARCS_PER_WORK = 2e7, 5e7  # what the diagrams of linear rows may visit
_LINGER, _LEAST_WORK = 1.2, 0.1  # a round that needs more knots goes on this much longer
_LEAST_SHARE = 0.1  # of the earlier rounds' work, so that the bound of a hard model still rises


def less_doubt(bound: float, unit: float) -> float:
    """What a subsolver's bound proves. Its tolerances are absolute."""
    return bound - FOREIGN_BOUND_ERROR * unit if abs(bound) < unit else bound


class Follower(Listener):
    """It writes the `milp` that it follows, with room for its cuts."""

    def __init__(
        self,
        incumbents: Incumbents,
        form: Formulation,
        cuts: list[Cut] | None,
        unit: float,
        work_before: float,
    ) -> None:
        """`cuts` go into the model. With None they are found in the callback."""
        self._ledger = ledger = incumbents.ledger
        self._incumbents = incumbents
        self._form = form
        self._unit = unit
        self._work_before = work_before
        self._last_work = math.inf
        self.points: list[Floats] = []
        self.work = 0.0
        self.was_stopped = False
        self._is_forced = ledger.settings.diagram == "on" or bool(ledger.settings.cut_callback)
        # Cuts cost Gurobi part of its presolve, which those of linear rows alone do not repay.
        has_paid = work_before <= _LEAST_WORK or bool(ledger.cuts.keys() - {"row"})
        self.wants_cuts = cuts is None and (self._is_forced or has_paid)
        self.cuts_off_points = self.wants_cuts and not form.is_exact
        self.milp = Milp(form, cuts or (), self.wants_cuts)
        if self.wants_cuts:
            self._prepare_cuts(ledger)

    def take(self, values: Floats) -> None:
        x = self._ledger.problem.snap(self.milp.point(values))
        if not (self.points and np.array_equal(x, self.points[-1])):
            self.points.append(x)
            self._incumbents.accept(x)

    def found(self, point: Floats, value: float) -> None:
        """If the formulation values it under the cutoff, this round's bound cannot reach that."""
        self.take(point)
        if value < self._ledger.settings.cutoff(self._ledger.best) and not self._form.is_exact:
            least = _LEAST_WORK + max(_LINGER * self.work, _LEAST_SHARE * self._work_before)
            self._last_work = min(self._last_work, least)

    def has_enough(self, standing: Standing) -> bool:
        ledger = self._ledger
        self.work = standing.work
        is_proved = less_doubt(standing.bound, self._unit) >= ledger.settings.cutoff(ledger.best)
        self.was_stopped |= is_proved and ledger.point is not None or self.work > self._last_work
        return self.was_stopped

    def is_cut_due(self) -> bool:
        """At first always, and then ever more rarely, unless cuts are found or asked for."""
        self._calls += 1
        return self._is_forced or self._calls >= self._next_call

    def cuts(self, relaxed: Floats) -> Rows:
        """Each comes from the root's box, so it holds in the whole tree."""
        ledger, point = self._ledger, self.milp.with_terms(relaxed)
        cuts = [cut for callback in self._callbacks for cut in callback(self._form.domain, point)]
        if users := ledger.settings.cut_callback:
            cuts += [Cut("user", *cut) for cut in users(point[: ledger.problem.size].copy())]
        cuts = [cut for cut in cuts if is_tame(cut) and _depth(cut, point) > _VIOLATION]
        ledger.cuts.update(cut.kind for cut in cuts)
        self._next_call = self._calls * (1.0 if cuts and self._calls < _ROOT_ROUNDS else 2.0)
        return self.milp.rows_of(cuts)

    def _prepare_cuts(self, ledger: Ledger) -> None:
        problem, settings = ledger.problem, ledger.settings
        shape = settings.width, settings.separation
        self._callbacks = cut_callbacks(problem, *shape, settings.diagram != "off")
        self._rows = RowCuts(problem, self._form.domain, *shape, ledger.diagrams, self._seconds)
        if settings.diagram != "off" and len(self._rows.indices):
            self._callbacks.append(self._rows)
        self._calls = 0
        self._next_call = 0.0

    def _seconds(self) -> float:
        """For the diagrams of linear rows. They are dear, so they get a share of the work."""
        is_spent = self._rows.spent > _FREE_ARCS + _ARCS_PER_WORK * self.work
        is_forced = self._ledger.settings.diagram == "on"
        return 0.0 if is_spent and not is_forced else self._ledger.clock.remaining


def _depth(cut: Cut, point: Floats) -> float:
    excess = cut.coefficients @ point[cut.columns] - cut.bound
    return float(excess / np.abs(cut.coefficients).max())
