"""Pyomo's interfaces to other solvers, each behind one call."""

import math
from abc import ABC, abstractmethod
from enum import Enum
from typing import Any, NamedTuple

from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.opt import SolverFactory as LegacyFactory

from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.plans import UnsupportedModelError
from pyomo_ddnorm.solver.subsolver.formulation import Formulation

_WITH_SOS = ("gurobi_persistent", "scip_direct", "scip_persistent")
_PRINTED = 5e-4  # a bound that is read from a log may have three decimals, or six digits
_DEFAULTS: dict[str, dict[str, Any]] = {  # by the name's first word
    "scip": {"display/verblevel": 0},  # a long log deadlocks Pyomo
    "gurobi": {"IntFeasTol": 1e-8},  # so that less leaks past a binary at 0
    "highs": {"mip_feasibility_tolerance": 1e-7},
}
# Or Gurobi turns SOS1 sets back into rows with a huge M, and reports false optima.
_WITH_SETS = {"gurobi": {"PreSOS1BigM": 1e4, "ImpliedCuts": 0}}


class Refusal(UnsupportedModelError):
    """The subsolver would not take a formulation, or an option."""


class Verdict(Enum):
    FINISHED = "finished"
    STOPPED = "stopped"
    NO_OPTIMUM = "infeasible or unbounded"
    FAILED = "failed"


class Request(NamedTuple):
    """In the units of the formulation. `uses_best` says that it holds the ledger's point."""

    rel_gap: float
    abs_gap: float
    uses_best: bool = False


class Answer(NamedTuple):
    """The formulation's variables hold the point, if any. With none possible, the bound is inf."""

    verdict: Verdict
    bound: float
    has_point: bool
    detail: str
    nodes: int = 0


class Subsolver(ABC):
    has_sos = False
    takes_cut_callback = False
    takes_concave_squares = False

    def __init__(self, name: str, ledger: Ledger) -> None:
        self.name, self.ledger = name, ledger

    def options(self, formulation: Formulation) -> dict[str, Any]:
        """The user's come last, and so prevail."""
        family = self.name.split("_")[0]
        ours = _DEFAULTS.get(family, {}) | (_WITH_SETS.get(family, {}) if formulation.sets else {})
        return ours | dict(self.ledger.settings.subsolver_options or {})

    @abstractmethod
    def solve(self, formulation: Formulation, request: Request) -> Answer:
        """May raise a `Refusal`."""

    def refusal(self, cause: Exception | str) -> Refusal:
        reason = " ".join(str(cause).split())[:400] or type(cause).__name__
        return Refusal(f"subsolver '{self.name}' refused the model or an option: {reason}")

    def require(self, is_available: Any) -> None:
        if not is_available:
            raise UnsupportedModelError(
                f"subsolver '{self.name}' is not installed, or has no licence"
            )


def by_name(name: str, ledger: Ledger) -> Subsolver:
    if "ddsbc" in name or not (name in NewFactory or name in LegacyFactory):
        raise UnsupportedModelError(
            f"subsolver '{name}' is not among the other solvers that Pyomo knows"
        )
    return (_New if name in NewFactory else _Legacy)(name, ledger)


class _New(Subsolver):
    """pyomo.contrib.solver. A local solver reports no bound there, so it proves nothing."""

    def __init__(self, name: str, ledger: Ledger) -> None:
        super().__init__(name, ledger)
        self.has_sos = name in _WITH_SOS
        self.takes_concave_squares = name.startswith(("gurobi", "scip"))
        self._solver = NewFactory(name)
        self.require(self._solver.available())

    def solve(self, formulation: Formulation, request: Request) -> Answer:
        solver, clock = self._solver, self.ledger.clock
        wishes = {"rel_gap": request.rel_gap, "abs_gap": request.abs_gap}
        if self.name != "highs" or self.ledger.settings.threads > 1:  # HiGHS refuses a second count
            wishes["threads"] = self.ledger.settings.threads
        if clock.remaining < math.inf:
            wishes["time_limit"] = clock.remaining
        try:
            results = solver.solve(
                formulation.model,
                solver_options=self.options(formulation),
                load_solutions=False,
                raise_exception_on_nonoptimal_result=False,
                **{name: value for name, value in wishes.items() if name in solver.config},
            )
        except Exception as error:  # each solver has classes of its own
            raise self.refusal(error) from error
        ending = results.termination_condition.name
        has_point = results.solution_status.name in ("optimal", "feasible")
        if has_point:
            results.solution_loader.load_vars()
        return answer(ending, results.objective_bound, has_point)


class _Legacy(Subsolver):
    """pyomo.opt, where gaps have no common name, and local solvers say "infeasible" too."""

    def __init__(self, name: str, ledger: Ledger) -> None:
        super().__init__(name, ledger)
        self._solver = LegacyFactory(name)
        self.require(self._solver.available(exception_flag=False))
        self.has_sos = getattr(self._solver, "has_capability", lambda _: False)("sos1")

    def solve(self, formulation: Formulation, request: Request) -> Answer:
        model, seconds = formulation.model, self.ledger.clock.remaining
        limit = {"timelimit": math.ceil(seconds)} if seconds < math.inf else {}
        options = self.options(formulation)
        try:
            results = self._solver.solve(model, options=options, load_solutions=False, **limit)
        except Exception as error:
            if self.ledger.clock.expired:  # Pyomo kills a program that overruns
                return answer("maxTimeLimit", None, False)
            raise self.refusal(error) from error
        ending, has_point = results.solver.termination_condition.name, len(results.solution) > 0
        if has_point := has_point and ending not in ("infeasible", "unbounded", "error"):
            results.solver.status = "ok"  # or Pyomo warns of a point that is about to be judged
            model.solutions.load_from(results)
        if ending == "infeasible" and not formulation.problem.formulas:
            ending = "infeasibleOrUnbounded"  # CBC's preprocessing does not tell them apart
        found = answer(ending, results.problem.lower_bound, has_point)
        if found.bound == results.problem.upper_bound:
            return found
        return found._replace(bound=found.bound - _PRINTED * (1 + 1e-2 * abs(found.bound)))


def answer(ending: str, bound: Any, has_point: bool) -> Answer:
    """From the name of a termination condition, in any of Pyomo's three sets of them."""
    if ending == "provenInfeasible":
        return Answer(Verdict.FINISHED, math.inf, False, ending)
    if ending in ("unbounded", "infeasibleOrUnbounded"):
        return Answer(Verdict.NO_OPTIMUM, -math.inf, False, ending)
    if ending in ("optimal", "convergenceCriteriaSatisfied", "objectiveLimit"):
        verdict = Verdict.FINISHED
    elif ending in ("maxTimeLimit", "maxIterations", "iterationLimit", "interrupted", "feasible"):
        verdict = Verdict.STOPPED
    else:
        return Answer(Verdict.FAILED, -math.inf, has_point, ending)
    is_number = isinstance(bound, float | int) and abs(bound) < 1e20
    return Answer(verdict, float(bound) if is_number else -math.inf, has_point, ending)
