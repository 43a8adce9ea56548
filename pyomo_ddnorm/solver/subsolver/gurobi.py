"""Gurobi through APPSI, with the diagram and envelope cuts in a callback."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.contrib.appsi.solvers import Gurobi

from pyomo_ddnorm.cuts.callbacks import Cut, cut_callbacks
from pyomo_ddnorm.cuts.rows import RowCuts
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.solver.subsolver.formulation import Formulation
from pyomo_ddnorm.solver.subsolver.interfaces import Answer, Request, Subsolver, Verdict, answer
from pyomo_ddnorm.solver.subsolver.root import is_well_scaled

_ROOT_ROUNDS = 20
_VIOLATION = 1e-5  # of a cut whose largest coefficient is 1
# Effort is counted in Gurobi's units of work, about a second each, so that runs repeat.
_FREE_ARCS, _ARCS_PER_WORK = 2e7, 5e7  # what the diagrams of linear rows may visit
_LINGER, _LEAST_WORK = 1.2, 0.1  # a round that needs more knots goes on this much longer
_LEAST_SHARE = 0.1  # of the earlier rounds' work, so that the bound of a hard model still rises


class _Interface(Gurobi):
    def release_license(self) -> None:
        """APPSI would close Gurobi's default environment, which the user's own models share."""


class AppsiGurobi(Subsolver):
    """`accept` gets each of Gurobi's points as soon as it is found."""

    has_sos = takes_cut_callback = takes_concave_squares = True

    def __init__(self, ledger: Ledger, accept: Callable[[Floats], None]) -> None:
        super().__init__("gurobi", ledger)
        self.accept, self.work, self.wants_cuts = accept, 0.0, True
        self.is_forced = ledger.settings.diagram == "on" or ledger.settings.cut_callback is not None
        self.require(_Interface().available())

    def solve(self, formulation: Formulation, request: Request) -> Answer:
        from gurobipy import GRB

        solver, listener = _Interface(only_child_vars=True), _Listener(self, formulation, GRB)
        solver.config.load_solution = False
        try:
            solver.set_instance(formulation.model)
            start = self.ledger.point if request.uses_best else None
            for column, value in zip(formulation.columns, () if start is None else start.tolist()):
                solver.set_var_attr(column, "Start", value)
            solver.gurobi_options = self._parameters(request, formulation) | self.options(
                formulation
            )
            for name in solver.gurobi_options:  # Gurobi itself only prints a line
                if solver.get_gurobi_param_info(name) is None:
                    raise ValueError(f"it has no parameter {name!r}")
            solver.set_callback(listener.hear)
            results = solver.solve(formulation.model)
        except Exception as error:
            raise self.refusal(error) from error
        if listener.error is not None:
            raise listener.error
        read, bound = solver.get_model_attr, results.best_objective_bound
        self.work += read("Work")
        # Cuts cost Gurobi part of its presolve, which those of linear rows alone do not repay.
        has_others = bool(self.ledger.cuts.keys() - {"row"})
        self.wants_cuts = self.is_forced or has_others or self.work <= _LEAST_WORK
        is_empty = read("Status") in (GRB.CUTOFF, GRB.INFEASIBLE)
        if has_point := read("SolCount") > 0 and not is_empty:
            solver.load_vars()
        if read("Status") == GRB.OPTIMAL and not read("IsMIP"):
            bound = results.best_feasible_objective
        ending = "provenInfeasible" if is_empty else results.termination_condition.name
        found = answer(ending, bound, has_point)
        return found._replace(
            verdict=Verdict.FINISHED if listener.needs_knots else found.verdict,
            bound=min(found.bound, solver.get_gurobi_param_info("Cutoff")[2]),  # or the user's
            nodes=int(read("NodeCount")),
        )

    def _parameters(self, request: Request, formulation: Formulation) -> dict[str, Any]:
        """With a point to start from, a round ends at the bound that proves it, or for knots."""
        ledger, gain, is_exact = self.ledger, formulation.gain, formulation.is_exact
        best = ledger.best if request.uses_best else math.inf
        is_rough = best == math.inf or not self.work
        return {
            "OutputFlag": 0,
            "PreCrush": int(self.wants_cuts),  # or no cut would fit the presolved model
            # Cuts remove points that only chords allow, so presolve must not rely on such points.
            "LazyConstraints": int(self.wants_cuts and not is_exact),
            "MIPFocus": 2 if self.work > _LEAST_WORK else 0,  # later rounds are mostly proof
            "MIPGap": request.rel_gap if is_rough else ledger.settings.rel_gap / 4,
            "MIPGapAbs": request.abs_gap,
            "BestBdStop": gain * ledger.settings.cutoff(best),
            "Cutoff": gain * (best + ledger.settings.tolerance(best)),
            "Threads": ledger.settings.threads,
            "TimeLimit": ledger.clock.remaining,
            "NodeLimit": max(ledger.settings.node_limit - ledger.nodes, 0),
        }


class _Listener:
    """Adds cuts, passes points on, and ends a round that cannot close the gap."""

    def __init__(self, owner: AppsiGurobi, formulation: Formulation, names: Any) -> None:
        self._owner, self._ledger, self._formulation = owner, owner.ledger, formulation
        problem, settings = formulation.problem, owner.ledger.settings
        shape = settings.width, settings.separation
        self._callbacks = cut_callbacks(problem, *shape, settings.diagram != "off")
        self._rows = RowCuts(problem, formulation.box, *shape, owner.ledger.diagrams, self._seconds)
        if settings.diagram != "off" and len(self._rows.indices):
            self._callbacks.append(self._rows)
        self._names, self._variables = names, formulation.variables
        self._calls, self._next_call, self._work, self._last_work = 0, 0.0, 0.0, math.inf
        self.needs_knots = False
        self.error: BaseException | None = None  # Gurobi would swallow it

    def hear(self, _: Any, solver: Any, where: int) -> None:
        places = self._names.Callback
        try:
            if where == places.MIPSOL:
                self._take_point(solver)
            elif where == places.MIPNODE:
                self._work = solver.cbGet(places.WORK)
                self.needs_knots = self._work > self._last_work
                if self._is_due() and solver.cbGet(places.MIPNODE_STATUS) == self._names.OPTIMAL:
                    self._cut(solver)
        except BaseException as error:
            self.error = self.error or error
        if self.error is not None or self.needs_knots or self._ledger.clock.interrupted:
            solver._solver_model.terminate()  # APPSI has no call for it

    def _take_point(self, solver: Any) -> None:
        """If the chords value it under the cutoff, this round's bound cannot reach that."""
        solver.cbGetSolution(self._variables)
        self._owner.accept(self._formulation.point())
        cutoff = self._formulation.gain * self._ledger.settings.cutoff(self._ledger.best)
        is_under = solver.cbGet(self._names.Callback.MIPSOL_OBJ) < cutoff
        if is_under and not self._formulation.is_exact:
            least = _LEAST_WORK + max(_LINGER * self._work, _LEAST_SHARE * self._owner.work)
            self._last_work = min(self._last_work, least)

    def _is_due(self) -> bool:
        """At first always, and then ever more rarely, unless cuts are found or asked for."""
        self._calls += 1
        return self._owner.wants_cuts and (self._owner.is_forced or self._calls >= self._next_call)

    def _seconds(self) -> float:
        """For the diagrams of linear rows. They are dear, so they get a share of Gurobi's work."""
        is_spent = self._rows.spent > _FREE_ARCS + _ARCS_PER_WORK * self._work
        is_forced = self._ledger.settings.diagram == "on"
        return 0.0 if is_spent and not is_forced else self._ledger.clock.remaining

    def _cut(self, solver: Any) -> None:
        """Gurobi keeps a cut for the whole tree, so each comes from the root's box."""
        ledger, formulation = self._ledger, self._formulation
        solver.cbGetNodeRel(formulation.columns)
        point = np.array([column.value for column in formulation.columns], float)
        cuts = [cut for callback in self._callbacks for cut in callback(formulation.box, point)]
        if users := ledger.settings.cut_callback:
            cuts += [Cut("user", *cut) for cut in users(point[: ledger.problem.size].copy())]
        cuts = [cut for cut in cuts if is_well_scaled(cut) and _depth(cut, point) > _VIOLATION]
        for cut in cuts:
            row = formulation.add_cut(cut)
            solver.cbCut(row)
            row.deactivate()
            ledger.cuts[cut.kind] += 1
        self._next_call = self._calls * (1.0 if cuts and self._calls < _ROOT_ROUNDS else 2.0)


def _depth(cut: Cut, point: Floats) -> float:
    excess = cut.coefficients @ point[cut.columns] - cut.bound
    return float(excess / np.abs(cut.coefficients).max())
