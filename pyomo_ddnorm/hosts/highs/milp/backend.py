"""HiGHS's own solver for a MILP, an LP or a convex QP."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.highs import RefusedError, check, new_highs, run_watched, set_options
from pyomo_ddnorm.presolve.editing import is_curved
from pyomo_ddnorm.problem.convexity import first_obstacle
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.reformulate.backend import Answer, BackendError, Ending, Request, Standing

_Status = highspy.HighsModelStatus
_ENDINGS = {
    _Status.kOptimal: Ending.FINISHED,
    _Status.kInfeasible: Ending.FINISHED,
    _Status.kUnbounded: Ending.NO_OPTIMUM,
    _Status.kUnboundedOrInfeasible: Ending.NO_OPTIMUM,
    _Status.kTimeLimit: Ending.STOPPED,
    _Status.kInterrupt: Ending.STOPPED,
    _Status.kIterationLimit: Ending.STOPPED,
    _Status.kSolutionLimit: Ending.STOPPED,
    _Status.kObjectiveBound: Ending.STOPPED,
    _Status.kObjectiveTarget: Ending.STOPPED,
}


class Highs:
    """Its `options` prevail over those that follow from a request. It takes no cutoff."""

    has_sos = takes_cuts = takes_concave_squares = is_global = False
    takes_threads = True

    def __init__(self, options: Mapping[str, Any], is_wary: bool = False) -> None:
        """On wild numbers its presolve may lose every point. If it `is_wary`, it checks that."""
        self._options = dict(options)
        self._is_wary = is_wary and "presolve" not in options

    def solve(self, problem: Problem, request: Request) -> Answer:
        if obstacle := first_obstacle(problem):
            raise BackendError(obstacle)
        if is_curved(problem) and problem.integer.any():
            raise BackendError("it takes no binaries or integers beside a quadratic objective")
        start = _held(problem, request.start)
        try:
            self._highs = highs = _load(problem, request)
            set_options(highs, self._options)
        except (RefusedError, TypeError, ValueError) as error:
            raise BackendError(error) from error
        if not _run(highs, problem, request, start):
            return Answer(Ending.FAILED, highs.modelStatusToString(highs.getModelStatus()))
        answer = _answer(highs, problem, request.unit)
        if self._is_wary and answer.bound == math.inf and not answer.nodes:
            return Highs(self._options | {"presolve": "off"}).solve(problem, request)
        return answer

    def solve_again(self, problem: Problem, request: Request) -> Answer:
        """The last problem with other bounds and integers, starting from its solution."""
        _load_domain(self._highs, problem)
        if not _run(self._highs, problem, request):
            return Answer(Ending.FAILED, "error")
        return _answer(self._highs, problem, request.unit)

    def change(self, options: dict[str, Any]) -> None:
        """For the solve that is under way."""
        set_options(self._highs, options)


def _run(highs: Any, problem: Problem, request: Request, start: Floats | None = None) -> bool:
    if not problem.integer.any():
        return run_watched(highs, request.clock, highs.cbSimplexInterrupt)
    relay = _Relay(problem, request, start)
    highs.cbMipImprovingSolution.subscribe(relay.found)
    highs.cbMipUserSolution.subscribe(relay.pass_in)
    has_run = run_watched(highs, request.clock, highs.cbMipInterrupt, relay.has_enough)
    if relay.error is not None:
        raise relay.error
    return has_run


class _Relay:
    """Tells the listener what HiGHS does, until the listener raises an error."""

    def __init__(self, problem: Problem, request: Request, start: Floats | None) -> None:
        self._problem = problem
        self._start = start
        self._has_bound = False
        self._listener = request.listener
        self._unit = request.unit
        self.error: BaseException | None = None  # HiGHS would swallow it

    def found(self, call: Any) -> None:
        state = call.data_out
        value = state.objective_function_value * self._unit
        self._tell(self._listener.found, np.array(state.mip_solution), value)

    def pass_in(self, call: Any) -> None:
        """Not before the first LP: given a point by then, HiGHS 1.16 can cut off the optimum."""
        if not self._has_bound:
            return
        better = _held(self._problem, self._listener.better_point())
        point, self._start = self._start if better is None else better, None
        if point is not None:
            call.data_in.setSolution(point)

    def has_enough(self, state: Any) -> bool:
        bound, value = state.mip_dual_bound * self._unit, state.mip_primal_bound * self._unit
        self._has_bound |= bound > -math.inf
        standing = Standing(max(state.mip_node_count, 0), bound, value)
        return self._tell(self._listener.has_enough, standing) or self.error is not None

    def _tell(self, hear: Callable[..., Any], *news: Any) -> bool:
        try:
            return self.error is None and bool(hear(*news))
        except BaseException as error:
            self.error = error
            return False


def _load(problem: Problem, request: Request) -> Any:
    size, unit = problem.size, request.unit
    highs = new_highs(
        problem.rows,
        problem.row_lower,
        problem.row_upper,
        threads=request.threads,
        mip_rel_gap=request.rel_gap,
        mip_abs_gap=request.abs_gap / unit,
        mip_max_nodes=int(min(request.node_limit, 2**31 - 1)),
    )
    _load_domain(highs, problem)
    check(highs.changeColsCost(size, np.arange(size, dtype=np.int32), problem.linear / unit))
    check(highs.changeObjectiveOffset(problem.constant / unit))
    if is_curved(problem):
        _load_hessian(highs, problem, unit)
    return highs


def _load_domain(highs: Any, problem: Problem) -> None:
    columns = np.arange(problem.size, dtype=np.int32)
    check(highs.changeColsBounds(problem.size, columns, problem.lower, problem.upper))
    check(highs.changeColsIntegrality(problem.size, columns, problem.integer.astype(np.uint8)))


def _load_hessian(highs: Any, problem: Problem, unit: float) -> None:
    form = sparse.diags_array(problem.ridge)
    if problem.quadratic is not None:
        form = form + problem.quadratic
    half = sparse.csc_array(sparse.tril(2 / unit * form))
    shape = problem.size, half.nnz, highspy.HessianFormat.kTriangular
    check(highs.passHessian(*shape, half.indptr, half.indices, half.data))


def _held(problem: Problem, point: Floats | None) -> Floats | None:
    """A point for the first few columns, padded with zeros, if it is feasible in a MILP."""
    if point is None or not problem.integer.any():
        return None
    point = np.pad(point, (0, problem.size - len(point)))
    return point if problem.is_feasible(point) else None


def _answer(highs: Any, problem: Problem, unit: float) -> Answer:
    status, info, solution = highs.getModelStatus(), highs.getInfo(), highs.getSolution()
    ending = _ENDINGS.get(status, Ending.FAILED)
    bound = -math.inf
    if status == _Status.kInfeasible:
        bound = math.inf
    elif problem.integer.any() and ending in (Ending.FINISHED, Ending.STOPPED) and info.valid:
        bound = info.mip_dual_bound
    elif status == _Status.kOptimal:
        bound = info.objective_function_value
    is_feasible = info.primal_solution_status == highspy.kSolutionStatusFeasible
    has_point = solution.value_valid and (is_feasible or status == _Status.kOptimal)
    point = np.array(solution.col_value) if has_point else None
    words = highs.modelStatusToString(status)
    return Answer(ending, words, bound * unit, point, max(info.mip_node_count, 0))
