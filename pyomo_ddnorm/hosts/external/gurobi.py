"""Gurobi on linear and quadratic problems, with the listener's cuts in a callback."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.hosts.external.options import family_options
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.formula import Formula, fold
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.problem.squares import affine_rows, whole_form
from pyomo_ddnorm.reformulate.backend import Answer, BackendError, Ending, Request, Standing
from pyomo_ddnorm.search.plans import UnsupportedModelError

try:
    import gurobipy
    from gurobipy import GRB
except ImportError as error:
    raise UnsupportedModelError("subsolver 'gurobi' is not installed: it needs gurobipy") from error

_LITTLE_WORK = 0.1
_ENDINGS = {
    "OPTIMAL": Ending.FINISHED,
    "INFEASIBLE": Ending.FINISHED,
    "CUTOFF": Ending.FINISHED,
    "INF_OR_UNBD": Ending.NO_OPTIMUM,
    "UNBOUNDED": Ending.NO_OPTIMUM,
    "NUMERIC": Ending.FAILED,
    "SUBOPTIMAL": Ending.FAILED,
    "LOCALLY_OPTIMAL": Ending.FAILED,
    "LOCALLY_INFEASIBLE": Ending.FAILED,
}
_STATUSES = {getattr(GRB.Status, name): name for name in dir(GRB.Status) if name.isupper()}


class Gurobi:
    """The user's `options` prevail over ours."""

    has_sos = takes_cuts = takes_threads = takes_concave_squares = is_global = True

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options = options
        self._work = 0.0
        try:  # each thread needs an environment, and the default one is the user's
            self._environment = gurobipy.Env(params={"OutputFlag": 0})
        except gurobipy.GurobiError as error:
            raise UnsupportedModelError(f"subsolver 'gurobi' has no licence: {error}") from error

    def solve(self, problem: Problem, request: Request) -> Answer:
        try:
            with gurobipy.Model(env=self._environment) as model:
                columns = _write(model, problem, request.unit)
                if request.start is not None:
                    model.setAttr("Start", columns[: len(request.start)], request.start.tolist())
                self._set_parameters(model, problem, request)
                callback = _Callback(columns, request)
                model.optimize(callback)
                self._work += model.Work
                callback.finish(model)
                return _answer(model, columns, request.unit)
        except gurobipy.GurobiError as error:
            raise BackendError(error) from error

    def _set_parameters(self, model: Any, problem: Problem, request: Request) -> None:
        """There is no TimeLimit, as compiling must not count. The callback watches the clock."""
        listener = request.listener
        ours = family_options("gurobi", problem) | {
            "PreCrush": int(listener.wants_cuts),  # or no cut would fit the presolved model
            "LazyConstraints": int(listener.cuts_off_points),  # presolve must not rely on those
            "MIPFocus": 2 if self._work > _LITTLE_WORK else 0,  # later rounds are mostly proof
            "MIPGap": request.rel_gap,
            "MIPGapAbs": request.abs_gap / request.unit,
            "Cutoff": request.cutoff / request.unit,
            "Threads": request.threads,
            "NodeLimit": request.node_limit,
        }
        for name, value in [*ours.items(), *self._options.items()]:
            if model.getParamInfo(name) is None:  # Gurobi itself may only print a line
                raise BackendError(f"it has no parameter {name!r}")
            try:
                model.setParam(name, value)
            except (TypeError, ValueError) as error:
                raise BackendError(f"it does not take {name}={value!r}") from error


def _write(model: Any, problem: Problem, unit: float) -> list[Any]:
    kinds = np.where(problem.integer, GRB.INTEGER, GRB.CONTINUOUS)
    columns = model.addMVar(problem.size, problem.lower, problem.upper, vtype=kinds).tolist()

    def linear(used: Any, cells: Any) -> Any:
        return gurobipy.LinExpr(cells.tolist(), [columns[j] for j in used])

    every, lower, upper = np.arange(problem.size), problem.row_lower, problem.row_upper
    for i, (used, cells, _) in enumerate(affine_rows(problem.rows, every, np.zeros(len(lower)))):
        body = linear(used, cells) + _polynomial(problem.formulas.get(i, 0.0), columns)
        if lower[i] == upper[i]:
            model.addConstr(body == upper[i])
            continue
        if lower[i] > -math.inf:
            model.addConstr(body >= lower[i])
        if upper[i] < math.inf:
            model.addConstr(body <= upper[i])
    for group in problem.sos:
        members = [columns[j] for j in group.variables]
        model.addSOS(group.level, members, list(range(1, len(members) + 1)))
    cost = linear(every, problem.linear) + problem.constant
    cost = cost + _polynomial(problem.formulas.get(OBJECTIVE, 0.0), columns)
    form = sparse.coo_array(whole_form(problem))
    if form.nnz:
        cost = gurobipy.QuadExpr(cost)
        left, right = ([columns[j] for j in side] for side in (form.row, form.col))
        cost.addTerms(form.data.tolist(), left, right)
    model.setObjective(cost * (1 / unit))
    model.update()
    return columns


def _polynomial(formula: Formula, columns: list[Any]) -> Any:
    def apply(node: tuple, given: list[Any]) -> Any:
        if node[0] == "x":
            return columns[node[1]]
        if node[0] == "+":
            is_constant = all(isinstance(part, float | int) for part in given)
            return sum(given) if is_constant else gurobipy.quicksum(given)
        return math.prod(given if node[0] == "*" else given[:1] * int(given[1]))

    return fold(formula, apply)


def _answer(model: Any, columns: list[Any], unit: float) -> Answer:
    status = _STATUSES[model.Status]
    ending = _ENDINGS.get(status, Ending.STOPPED)
    is_empty = status in ("CUTOFF", "INFEASIBLE")
    bound = -math.inf
    if is_empty:
        bound = math.inf
    elif ending in (Ending.FINISHED, Ending.STOPPED):
        bound = getattr(model, "ObjBound", -math.inf)
    if bound <= -GRB.INFINITY:  # a convex program may have none but its optimum
        bound = model.ObjVal if status == "OPTIMAL" and not model.IsMIP else -math.inf
    bound = min(bound, model.Params.Cutoff) * unit
    point = np.array(model.getAttr("X", columns)) if model.SolCount and not is_empty else None
    return Answer(ending, status.lower(), bound, point, int(model.NodeCount))


class _Callback:
    """Tells the listener what Gurobi does, and Gurobi what the listener wants."""

    def __init__(self, columns: list[Any], request: Request) -> None:
        self._columns = columns
        self._request = request
        self._has_stopped = False
        self._error: BaseException | None = None  # Gurobi would swallow it

    def __call__(self, model: Any, where: int) -> None:
        if self._error is None:
            try:
                self._has_stopped |= self._hear(model, where) or self._request.clock.expired
            except BaseException as error:
                self._error = error
        if self._has_stopped or self._error is not None:
            model.terminate()

    def finish(self, model: Any) -> None:
        """Gurobi takes Ctrl-C for itself, and then says the same as when we stop it."""
        if self._error is not None:
            raise self._error
        if model.Status == GRB.INTERRUPTED and not self._has_stopped:
            self._request.clock.interrupted = True

    def _hear(self, model: Any, where: int) -> bool:
        """True if the listener has had enough."""
        places, read = GRB.Callback, model.cbGet
        listener, unit = self._request.listener, self._request.unit
        if where == places.MIPSOL:
            point = np.array(model.cbGetSolution(self._columns))
            listener.found(point, read(places.MIPSOL_OBJ) * unit)
        elif where == places.MIP:
            bound, value = read(places.MIP_OBJBND) * unit, read(places.MIP_OBJBST) * unit
            nodes = int(read(places.MIP_NODCNT))
            return listener.has_enough(Standing(nodes, bound, value, read(places.WORK)))
        elif where == places.MIPNODE and listener.wants_cuts and listener.is_cut_due():
            if read(places.MIPNODE_STATUS) == GRB.OPTIMAL:
                self._cut(model)
        return False

    def _cut(self, model: Any) -> None:
        columns = self._columns
        if rows := self._request.listener.cuts(np.array(model.cbGetNodeRel(columns))):
            for used, cells, limit in affine_rows(rows.matrix, np.arange(len(columns)), rows.upper):
                model.cbCut(gurobipy.LinExpr(cells.tolist(), [columns[j] for j in used]) <= limit)
