"""A least set of constraints and bounds that conflict, by a deletion filter.

Something is dropped only on a proof that the rest is still infeasible, so the set is a conflict
whenever the search ends. Each part is read from the model anew, and the model is never changed.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from pyomo.core.base import Constraint, Objective, SOSConstraint
from pyomo.core.base.constraint import ConstraintData

from pyomo_ddnorm.modeling.builder import Builder
from pyomo_ddnorm.modeling.columns import Columns
from pyomo_ddnorm.modeling.errors import ModelError
from pyomo_ddnorm.modeling.reader import active, finish, read_model
from pyomo_ddnorm.modeling.walker import Walker
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.options import settings_from
from pyomo_ddnorm.search.plans import UnsupportedModelError
from pyomo_ddnorm.search.result import Result, Status
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.solver.engine import Engine
from pyomo_ddnorm.solver.explanation import Bound, Explanation, variables_in
from pyomo_ddnorm.solver.log import Log

Item = TypeVar("Item")
# Without its bounds a part may never be decided. So each solve after the first gets this many times
# the work of the first, or else these nodes and seconds.
_PATIENCE, _LEAST_NODES, _LEAST_SECONDS = 10, 20_000, 10.0


def explain_infeasibility(model: Any, time_limit: float | None = None) -> Explanation:
    """Finds constraints and bounds that cannot hold together, but can once any one is dropped.

    The model is left as it was. `str()` of the result reads as prose, and it has these attributes.

    Attributes
    ----------
    infeasible : bool or None
        None if that was not decided. Unless it is True, the next three are empty.
    constraints : list
        The constraints of the conflict.
    bounds : list
        Its bounds, each a pair of a variable and "lower" or "upper". Integrality, the 0 and 1 of a
        binary variable, and the values of fixed variables are taken as given.
    limits : dict
        For each scale constraint among them, the least limit at which they can all hold.
    doubts : list
        Empty, unless time ran out or a solve was undecided. The set is then still a conflict, but
        it, or a limit, may not be least.
    """
    clock = Clock(settings_from({"time_limit": time_limit}).time_limit)
    return _Filter(model, clock).explain()


class _Filter:
    """Keeps the constraints and bounds that are still known to conflict."""

    def __init__(self, model: Any, clock: Clock) -> None:
        columns = read_model(model).columns
        self._model, self._clock = model, clock
        self._constraints = [*active(model, Constraint), *active(model, SOSConstraint)]
        # These may be a conflict by themselves, even if they are only in the objective.
        self._empty = [x for j, x in columns.variables() if columns.lower[j] > columns.upper[j]]
        self._dropped: set[tuple[int, str]] = set()
        self._nodes = self._seconds = math.inf  # of one solve
        self._undecided = 0
        self._is_cut_short = False

    def explain(self) -> Explanation:
        first = self._search(self._constraints, self._dropped)
        if first.point is not None:
            return Explanation(False)
        if first.status is not Status.INFEASIBLE:
            ending = f"The solve ended with the status {first.status}."
            return Explanation(None, doubts=[ending, *first.notes])
        self._nodes = max(_PATIENCE * first.nodes, _LEAST_NODES)
        self._seconds = max(_PATIENCE * first.seconds, _LEAST_SECONDS)
        # A constraint that is needed with all bounds in place is needed with fewer, too.
        self._constraints = self._needed(
            self._constraints, lambda kept: self._conflicts(kept, set())
        )
        candidates = list(self._bounds())
        keys = {bound.key for bound in candidates}
        bounds = self._needed(
            candidates,
            lambda kept: self._conflicts(self._constraints, keys - {bound.key for bound in kept}),
        )
        self._dropped = keys - {bound.key for bound in bounds}
        doubts = list(self._doubts())
        limits = dict(self._limits(doubts))
        return Explanation(True, self._constraints, bounds, limits, doubts)

    def _needed(
        self, items: list[Item], conflicts: Callable[[list[Item]], bool | None]
    ) -> list[Item]:
        """Drops items in runs, which double after a success and halve after a failure."""
        needed: list[Item] = []
        length = len(items)
        while items and not self._clock.expired:
            length = min(length, len(items))
            verdict = conflicts(needed + items[length:])
            if verdict:
                items, length = items[length:], 2 * length
            elif length > 1:
                length //= 2
            elif verdict is not None or not self._clock.expired:
                self._undecided += verdict is None
                needed, items = [*needed, items[0]], items[1:]
        self._is_cut_short |= bool(items)
        return needed + items

    def _conflicts(self, constraints: list[Any], dropped: set[tuple[int, str]]) -> bool | None:
        """None if it is not decided."""
        try:
            result = self._search(constraints, dropped)
        except (ModelError, UnsupportedModelError):  # such as a power that needs its bounds
            return None
        if result.status is Status.INFEASIBLE:
            return True
        return None if result.point is None else False

    def _bounds(self) -> Iterator[Bound]:
        variables = {id(x): x for x in [*variables_in(self._constraints), *self._empty]}
        for x in variables.values():
            lowest, highest = (0, 1) if x.is_binary() else (-math.inf, math.inf)
            if x.lb is not None and x.lb > lowest:
                yield Bound(x, "lower")
            if x.ub is not None and x.ub < highest:
                yield Bound(x, "upper")

    def _doubts(self) -> Iterator[str]:
        if self._is_cut_short:
            cause = "The search was interrupted" if self._clock.interrupted else "Time ran out"
            yield f"{cause}, so the set may not be least."
        if self._undecided:
            yield (
                f"For {self._undecided} of them, the solve without it was undecided, so the set "
                "may not be least."
            )

    def _limits(self, doubts: list[str]) -> Iterator[tuple[Any, float]]:
        """Minimises the side of each scale constraint that holds its terms, under all the rest."""
        unproved = []
        for constraint in self._constraints:
            if not (sense := _sign_of_terms(constraint)):
                continue
            goal = Objective(expr=constraint.body, sense=sense)
            goal.construct()
            others = [other for other in self._constraints if other is not constraint]
            try:
                found = None if self._clock.expired else self._search(others, self._dropped, goal)
            except (ModelError, UnsupportedModelError):
                found = None
            if found and found.point is not None and found.status is not Status.UNBOUNDED:
                yield constraint, sense * found.best + 0.0
            if not found or found.status is not Status.OPTIMAL:
                unproved.append(constraint)
        if unproved:
            more = f" and {len(unproved) - 1} more" if len(unproved) > 1 else ""
            doubts.append(f"No least limit was proved for '{unproved[0].name}'{more}.")

    def _search(
        self, constraints: list[Any], dropped: set[tuple[int, str]], goal: Any = None
    ) -> Result:
        clock = Clock(min(self._clock.remaining, self._seconds))
        builder = Builder(lambda: None, dropped)
        if goal is not None:
            builder.set_objective(goal)
        for constraint in constraints:
            is_plain = isinstance(constraint, ConstraintData)
            (builder.add_constraint if is_plain else builder.add_sos)(constraint)
        for variable in self._empty:
            builder.columns.of(variable)
        settings = Settings(time_limit=clock.limit, node_limit=self._nodes)
        _, result = Engine().search(finish(builder, self._model), settings, None, clock, Log([]))
        self._clock.interrupted |= clock.interrupted
        return result


def _sign_of_terms(constraint: Any) -> int:
    """That of the terms in a constraint's body. It is 0 if there are none, or some of each sign."""
    if not isinstance(constraint, ConstraintData):
        return 0
    form = Walker(Columns(), lambda: None).read(constraint.body, is_side=True)
    form.net_terms()
    return sum({1 if weight > 0 else -1 for weight, _ in form.signs()})
