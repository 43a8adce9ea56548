"""One run of HiGHS's MILP solver. Its bounds cannot be checked, so it gets only tame numbers."""

import math
from collections.abc import Callable

import numpy as np

from pyomo_ddnorm.hosts.highs.milp.backend import Highs
from pyomo_ddnorm.mechanisms import is_on
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.reformulate.backend import (
    Answer,
    BackendError,
    Ending,
    Listener,
    Request,
    Standing,
    with_integers_fixed,
)
from pyomo_ddnorm.reformulate.milp import Milp
from pyomo_ddnorm.search.ledger import Ledger

_LEAST_CELL, _LARGEST_CELL, _LARGEST_BOUND = 1e-4, 1e5, 1e8
_LEAST_COST, _LARGEST_COST = 1e-2, 1e7  # in the objective's unit

_SUB_MILPS = [f"mip_heuristic_run_{name}" for name in ("rins", "rens", "root_reduced_cost")]
# They have little to find if the gap is under these shares of the best value and of the plain gap.
_NEAR, _LEFT = 0.005, 0.5
_GAP_IF_EXACT, _GAP_IF_NOT = 0.9, 0.3  # of the tolerance
# The second is HiGHS's default, and is also its MILP solver's test for whole numbers.
_OPTIONS = {"mip_feasibility_tolerance": 1e-7, "small_matrix_value": 1e-9}
# Nominal seconds that HiGHS spends for each cell of the MILP, at a node and between two callbacks.
_NODE_WORK, _CALL_WORK = 2e-7, 6e-7


def is_well_scaled(milp: Problem) -> bool:
    cells, costs = (np.abs(numbers[numbers != 0]) for numbers in (milp.rows.data, milp.linear))
    bounds = np.abs(np.concatenate([milp.lower, milp.upper, milp.row_lower, milp.row_upper]))
    return bool(
        ((_LEAST_CELL <= cells) & (cells <= _LARGEST_CELL)).all()
        and (bounds[bounds < np.inf] <= _LARGEST_BOUND).all()
        and (costs >= _LEAST_COST * _unit(milp)).all()
    )


def _unit(milp: Problem) -> float:
    """Of the objective: its least cost, if that keeps the largest in range."""
    costs = np.abs(milp.linear[milp.linear != 0])
    least = max(costs.min(), costs.max() / _LARGEST_COST) if len(costs) else 1.0
    return 2.0 ** math.floor(math.log2(least))


def _solve(highs: Highs, problem: Problem, request: Request) -> Answer:
    """Our own tree can go on if HiGHS refuses the numbers."""
    try:
        return highs.solve(problem, request)
    except BackendError as error:
        return Answer(Ending.FAILED, str(error))


class Run(Listener):
    """Offers its points to the ledger as it goes, and keeps them, the best for the MILP last."""

    def __init__(
        self,
        ledger: Ledger,
        milp: Milp,
        enough: Callable[[Standing], bool],
        plain: float = -math.inf,
        unaided: float = 0.0,
    ) -> None:
        """`enough` says when to stop. `plain` is the bound of an LP without HiGHS's cuts.

        The search for points gets no share of the first `unaided` nominal seconds.
        """
        self._ledger = ledger
        self._milp = milp
        self._enough = enough
        self._plain = plain
        self._unaided = unaided
        self._nodes_before = ledger.nodes
        self.root_bound = -math.inf
        self.points: list[Floats] = []
        self.was_stopped = False
        self._known = ledger.best  # the best value that HiGHS has been told of, or has found

    def search(
        self, is_exact: bool, limit: float = math.inf, may_nest: bool = True, seed: int = 0
    ) -> float:
        """Look for points under `limit`. Returns a bound, unless the best point refutes it.

        HiGHS nests when it solves sub-MILPs in search of points.
        """
        ledger, problem = self._ledger, self._milp.problem
        gap = _GAP_IF_EXACT if is_exact else _GAP_IF_NOT
        may_nest &= not ledger.settings.is_neighbourhood
        self._may_nest = self._nests = may_nest and is_on("points/sub_milps")
        self._highs = Highs(
            _OPTIONS | {"random_seed": seed} | dict.fromkeys(_SUB_MILPS, self._nests),
            is_wary=ledger.point is None and not ledger.settings.is_neighbourhood,
        )
        request = Request(
            ledger.clock,
            rel_gap=gap * ledger.settings.rel_gap,
            abs_gap=gap * ledger.settings.abs_gap,
            unit=_unit(problem),
            threads=ledger.settings.threads,
            node_limit=ledger.settings.node_limit - ledger.nodes,
            start=None if ledger.point is None else self._milp.lift(ledger.point),
            cutoff=limit,
            listener=self,
        )
        self._limit = limit
        self._is_exact = is_exact
        bound_before = ledger.bound
        answer = _solve(self._highs, problem, request)
        ledger.nodes = self._nodes_before + answer.nodes
        if answer.point is not None:
            self.found(answer.point, math.nan)
            self._mend_leaks(answer.point, request)
        if answer.nodes <= 1:
            self.root_bound = answer.bound
        bound = self._proved(answer.bound)
        if ledger.bound > max(bound_before, bound):  # HiGHS has failed since, or been refuted
            ledger.retract(max(bound_before, bound))
        return bound

    def _proved(self, claim: float) -> float:
        bound, best = min(claim, self._limit), self._ledger.best
        has_erred = bound > best + 1e-7 * abs(best) + self._ledger.settings.abs_gap
        return -math.inf if has_erred else min(bound, best)

    def found(self, point: Floats, value: float) -> None:
        self.points.append(self._milp.point(point))
        if self._ledger.offer(self.points[-1]):
            self._known = self._ledger.best

    def better_point(self) -> Floats | None:
        ledger = self._ledger
        if ledger.point is None or ledger.best >= self._known:
            return None
        self._known = ledger.best
        return self._milp.lift(ledger.point)

    def has_enough(self, standing: Standing) -> bool:
        nodes = self._nodes_before + standing.nodes - self._ledger.nodes
        self._ledger.nodes += nodes
        # The bound of a MILP with knots may need a second run to confirm it.
        self._ledger.prove(self._proved(standing.bound) if self._is_exact else -math.inf)
        self._report_work(max(nodes, 0), standing.bound)
        if not standing.nodes:
            self.root_bound = standing.bound
        # At the root, sub-MILPs have no limit and take most of the time. Later they have one.
        best = self._ledger.best
        is_near = best - standing.bound < min(_NEAR * abs(best), _LEFT * (best - self._plain))
        if self._may_nest and self._nests != (standing.nodes > 0 or not is_near):
            self._nests = not self._nests
            self._highs.change(dict.fromkeys(_SUB_MILPS, self._nests))
        self.was_stopped |= self._enough(standing)
        return self.was_stopped

    def _report_work(self, nodes: int, bound: float) -> None:
        problem = self._milp.problem
        cells = problem.rows.nnz + problem.size + len(problem.row_upper)
        work = cells * (_CALL_WORK + _NODE_WORK * nodes)
        self._unaided -= work
        if self._unaided > 0:
            self._ledger.clock.work += work
        else:
            self._ledger.worked(work, bound=bound)

    def _mend_leaks(self, point: Floats, request: Request) -> None:
        problem = self._milp.problem
        if (np.round(point) != point)[problem.integer].any():
            fixed = with_integers_fixed(problem, point)
            answer = self._highs.solve_again(fixed, request)
            if answer.ending is Ending.FINISHED and answer.point is not None:
                self._ledger.offer(self._milp.point(answer.point))
