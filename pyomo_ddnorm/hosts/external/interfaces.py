"""Any solver that Pyomo reaches, through its newer interface or its classic one."""

import math
import re
import shutil
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import pyomo.environ  # noqa: F401  (registers the solvers)
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.opt import SolverFactory as ClassicFactory
from pyomo.opt.solver import SystemCallSolver

from pyomo_ddnorm.hosts.external.options import family_options
from pyomo_ddnorm.hosts.external.pyomo_model import PyomoModel
from pyomo_ddnorm.numerics.threads import SOLVERS_TURN
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.reformulate.backend import Answer, Backend, BackendError, Ending, Request
from pyomo_ddnorm.search.plans import UnsupportedModelError

# These prove a global bound, or refuse the model.
_GLOBAL = {"gurobi", "scip", "baron", "couenne", "maingo", "cplex", "xpress", "mosek"}
_WITH_SOS = ("gurobi_persistent", "scip_direct", "scip_persistent")
_PRINTED = 5e-4  # a bound that is read from a log may have three decimals, or six digits
# By the names of termination conditions, in any of Pyomo's three sets of them.
_INTERRUPTED = ("interrupted", "userInterrupt", "resourceInterrupt")
_ENDINGS = {
    **dict.fromkeys(("optimal", "convergenceCriteriaSatisfied"), Ending.FINISHED),
    **dict.fromkeys(("provenInfeasible", "objectiveLimit"), Ending.FINISHED),
    **dict.fromkeys(("unbounded", "infeasibleOrUnbounded"), Ending.NO_OPTIMUM),
    **dict.fromkeys(("maxTimeLimit", "maxIterations", "maxEvaluations"), Ending.STOPPED),
    **dict.fromkeys(("iterationLimit", "feasible", *_INTERRUPTED), Ending.STOPPED),
}
# What programs say only in their logs.
_NO_OPTIMUM = re.compile(r"HAS NO \w+ FEASIBLE SOLUTION|HAS UNBOUNDED \w*\s?SOLUTION")
_BAD_OPTION = re.compile(r"^.*(unknown parameter|invalid (parameter )?value).*$", re.I | re.M)


def by_name(name: str, options: Mapping[str, Any]) -> Backend:
    """The classic factory also takes "asl:NAME", and an AMPL program on the PATH."""
    is_known = name in NewFactory or name.split(":")[0] in ClassicFactory or shutil.which(name)
    if "ddsbc" in name or not is_known:
        raise UnsupportedModelError(
            f"subsolver '{name}' is not among the other solvers that Pyomo knows"
        )
    with SOLVERS_TURN:
        interface = (_New if name in NewFactory else _Classic)(name, options)
        if not interface.is_available():
            raise UnsupportedModelError(f"subsolver '{name}' is not installed, or has no licence")
    return interface


class _Interface(ABC):
    has_sos = takes_cuts = takes_threads = takes_concave_squares = False

    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        self._family = name.removeprefix("appsi_").split("_")[0]
        self._options = dict(options)
        self.is_global = self._family in _GLOBAL

    @abstractmethod
    def is_available(self) -> bool: ...

    @abstractmethod
    def _solve(self, written: PyomoModel, options: dict[str, Any], request: Request) -> Answer:
        """With its bound in the solver's unit."""

    def solve(self, problem: Problem, request: Request) -> Answer:
        written, clock = PyomoModel(problem, request.unit), request.clock
        options = family_options(self._family, problem) | self._options
        with SOLVERS_TURN:
            if clock.expired:
                return Answer(Ending.STOPPED, "maxTimeLimit")
            try:
                answer = self._solve(written, options, request)
            except Exception as error:  # each solver has classes of its own
                if clock.expired:  # Pyomo kills a program that overruns, and so does Ctrl-C
                    return Answer(Ending.STOPPED, "maxTimeLimit")
                raise BackendError(str(error) or type(error).__name__) from error
        clock.interrupted |= answer.status in _INTERRUPTED  # the solver took Ctrl-C for itself
        return answer._replace(bound=answer.bound * request.unit)


class _New(_Interface):
    """pyomo.contrib.solver."""

    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        super().__init__(name, options)
        self._solver = NewFactory(name)
        self.has_sos = name in _WITH_SOS
        self.takes_threads = "threads" in self._solver.config
        self.takes_concave_squares = self._family in ("gurobi", "scip")
        if self._family == "scip":  # a long log deadlocks Pyomo
            self._options = {"display/verblevel": 0} | self._options

    def is_available(self) -> bool:
        return bool(self._solver.available())

    def _solve(self, written: PyomoModel, options: dict[str, Any], request: Request) -> Answer:
        wishes = {"rel_gap": request.rel_gap, "abs_gap": request.abs_gap / request.unit}
        wishes["threads"] = request.threads
        if (seconds := request.clock.remaining) < math.inf:
            wishes["time_limit"] = seconds
        results = self._solver.solve(
            written.model,
            solver_options=options,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            **{name: value for name, value in wishes.items() if name in self._solver.config},
        )
        answer = _answer(results.termination_condition.name, results.objective_bound)
        if results.solution_status.name not in ("optimal", "feasible"):
            return answer
        results.solution_loader.load_vars()
        return answer._replace(point=written.point())


class _Classic(_Interface):
    """pyomo.opt, where gaps have no common name."""

    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        super().__init__(name, options)
        self._solver = ClassicFactory(name)
        self.has_sos = getattr(self._solver, "has_capability", lambda _: False)("sos1")

    def is_available(self) -> bool:
        return bool(self._solver.available(exception_flag=False))

    def _solve(self, written: PyomoModel, options: dict[str, Any], request: Request) -> Answer:
        model, seconds = written.model, request.clock.remaining
        limit = {"timelimit": math.ceil(seconds)} if seconds < math.inf else {}
        results = self._solver.solve(model, options=options, load_solutions=False, **limit)
        status, bound = results.solver.termination_condition.name, results.problem.lower_bound
        value = results.problem.upper_bound
        if isinstance(self._solver, SystemCallSolver):
            status, bound = self._corrected(status, bound, value)
        elif status != "optimal" and (bound == value or not written.has_integers):
            bound = None  # with no tree, Pyomo gives the value of the last iterate as the bound
        if status == "infeasible":
            status = "infeasibleOrUnbounded"  # CBC's preprocessing does not tell them apart
        answer = _answer(status, bound)
        if not len(results.solution) or answer.ending is Ending.NO_OPTIMUM or status == "error":
            return answer
        results.solver.status = "ok"  # or Pyomo warns of a point that is about to be judged
        model.solutions.load_from(results)
        return answer._replace(point=written.point())

    def _corrected(self, status: str, bound: Any, value: Any) -> tuple[str, Any]:
        """A program's status and bound, which Pyomo has read from its files."""
        log = self._solver._log or ""
        if complaint := self._options and _BAD_OPTION.search(log):
            raise BackendError(complaint[0])
        if status == "other" and _NO_OPTIMUM.search(log):
            return "infeasibleOrUnbounded", None
        if bound == value:  # of a run that was cut short, that is only its best value
            return status, bound if status == "optimal" else None
        return status, None if bound is None else bound - _PRINTED * (1 + 1e-2 * abs(bound))


def _answer(status: str, bound: Any) -> Answer:
    ending = _ENDINGS.get(status, Ending.FAILED)
    if status == "provenInfeasible":
        return Answer(ending, status, math.inf)
    has_bound = isinstance(bound, float | int) and abs(bound) < 1e20
    if has_bound and ending in (Ending.FINISHED, Ending.STOPPED):
        return Answer(ending, status, float(bound))
    return Answer(ending, status)
