"""Gurobi through APPSI, with the diagram and envelope cuts in a callback."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.contrib.appsi.solvers import Gurobi

from pyomo_ddnorm.cuts.callbacks import Cut, cut_callbacks
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.solver.subsolver.formulation import Formulation
from pyomo_ddnorm.solver.subsolver.interfaces import Answer, Request, Subsolver, Verdict, answer

_ROOT_ROUNDS = 20
_VIOLATION = 1e-5  # of a cut whose largest coefficient is 1


class _Interface(Gurobi):
    def release_license(self) -> None:
        """APPSI would close Gurobi's default environment, which the user's own models share."""


class AppsiGurobi(Subsolver):
    """`accept` gets each of Gurobi's points as soon as it is found."""

    has_sos = takes_cut_callback = takes_concave_squares = True

    def __init__(self, ledger: Ledger, accept: Callable[[Floats], None]) -> None:
        super().__init__("gurobi", ledger)
        self._accept = accept
        self.require(_Interface().available())

    def solve(self, formulation: Formulation, request: Request) -> Answer:
        import gurobipy

        ledger, solver = self.ledger, _Interface()
        listener = _Listener(ledger, formulation, self._accept, gurobipy.GRB)
        solver.config.load_solution = False
        try:
            solver.set_instance(formulation.model)
            solver.gurobi_options = self._parameters(request) | self.options
            for name in solver.gurobi_options:  # Gurobi itself only prints a line
                if solver.get_gurobi_param_info(name) is None:
                    raise ValueError(f"it has no parameter {name!r}")
            solver.set_callback(listener.hear)
            results = solver.solve(formulation.model)
        except Exception as error:
            raise self.refusal(error) from error
        if listener.error is not None:
            raise listener.error
        ledger.nodes += max(int(solver.get_model_attr("NodeCount")), 1)
        status, has_point = solver.get_model_attr("Status"), solver.get_model_attr("SolCount") > 0
        if has_point:
            solver.load_vars()
        if status in (gurobipy.GRB.CUTOFF, gurobipy.GRB.INFEASIBLE):
            return Answer(Verdict.FINISHED, solver.gurobi_options["Cutoff"], False, "cut off")
        bound = results.best_objective_bound
        if status == gurobipy.GRB.OPTIMAL and not solver.get_model_attr("IsMIP"):
            bound = results.best_feasible_objective
        found = answer(results.termination_condition.name, bound, has_point)
        return found._replace(bound=min(found.bound, solver.gurobi_options["Cutoff"]))

    def _parameters(self, request: Request) -> dict[str, Any]:
        ledger = self.ledger
        return {
            "OutputFlag": 0,
            "PreCrush": 1,  # or a cut could not be put in terms of the presolved model
            "MIPGap": request.rel_gap,
            "MIPGapAbs": request.abs_gap,
            "Cutoff": request.cutoff,
            "Threads": ledger.settings.threads,
            "TimeLimit": ledger.clock.remaining,
            "NodeLimit": max(ledger.settings.node_limit - ledger.nodes, 0),
        }


class _Listener:
    """Gurobi would swallow an exception, so the first is kept, and ends the run."""

    def __init__(
        self, ledger: Ledger, formulation: Formulation, accept: Callable[[Floats], None], names: Any
    ) -> None:
        self._ledger, self._formulation, self._accept, self._names = (
            ledger,
            formulation,
            accept,
            names,
        )
        settings = ledger.settings
        self._callbacks = cut_callbacks(
            ledger.problem, settings.width, settings.separation, settings.diagram != "off"
        )
        self._calls, self._next_call, self._variables = 0, 0.0, formulation.variables
        self.error: BaseException | None = None

    def hear(self, _: Any, solver: Any, where: int) -> None:
        places = self._names.Callback
        try:
            if where == places.MIPSOL:
                solver.cbGetSolution(self._used(solver, self._variables))
                self._accept(self._formulation.point())
            elif where == places.MIPNODE and self._is_due():
                if solver.cbGet(places.MIPNODE_STATUS) == self._names.OPTIMAL:
                    self._cut(solver)
        except BaseException as error:
            self.error = self.error or error
        if self.error is not None or self._ledger.clock.interrupted:
            solver._solver_model.terminate()  # APPSI has no call for it

    def _is_due(self) -> bool:
        """At first always, and then ever more rarely, unless cuts are found or asked for."""
        self._calls += 1
        settings = self._ledger.settings
        is_asked = settings.diagram == "on" or settings.cut_callback is not None
        return is_asked or self._calls >= self._next_call

    def _cut(self, solver: Any) -> None:
        ledger, formulation = self._ledger, self._formulation
        solver.cbGetNodeRel(self._used(solver, formulation.columns))
        point = np.array([column.value or 0.0 for column in formulation.columns], float)
        cuts = [cut for callback in self._callbacks for cut in callback(formulation.box, point)]
        if users := ledger.settings.cut_callback:
            cuts += [Cut("user", *cut) for cut in users(point[: ledger.problem.size].copy())]
        cuts = [cut for cut in cuts if _is_worth_adding(cut, point)]
        for cut in cuts:
            row = formulation.add_cut(cut)
            solver.cbCut(row)
            row.deactivate()
            ledger.cuts[cut.kind] += 1
        self._next_call = self._calls * (1.0 if cuts and self._calls < _ROOT_ROUNDS else 2.0)

    def _used(self, solver: Any, variables: list[Any]) -> list[Any]:
        """APPSI leaves out a variable that stands in no constraint."""
        return [variable for variable in variables if id(variable) in solver._vars]


def _is_worth_adding(cut: Cut, point: Floats) -> bool:
    sizes = np.abs(cut.coefficients)
    if not len(sizes) or not math.isfinite(cut.bound) or sizes.min() < 1e-9 * max(sizes.max(), 1):
        return False
    return bool(cut.coefficients @ point[cut.columns] - cut.bound > _VIOLATION * sizes.max())
