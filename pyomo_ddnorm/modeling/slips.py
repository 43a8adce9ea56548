"""Models that can be solved as they stand, but are unlikely to say what was meant."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from pyomo.core.expr import SumExpression, identify_variables
from pyomo.dae import ContinuousSet

from pyomo_ddnorm.modeling.arithmetic import is_constant
from pyomo_ddnorm.modeling.columns import Columns
from pyomo_ddnorm.modeling.losses import LossFunction


class Slips:
    """Hears of each component as it is read. Each kind of slip gets one warning."""

    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        self._components: list[Any] = []
        self._ends: list[int] = []  # the number of columns after each component
        self._calls: list[tuple[Any, list[Any]]] = []

    def hear(self, component: Any, calls: list[Any]) -> None:
        """`calls` are those of our functions."""
        self._components.append(component)
        self._ends.append(len(self._columns))
        if calls:
            self._calls.append((component, calls))

    def warnings(self, model: Any) -> list[str]:
        kinds = self._idle_terms(), self._foreign_variables(model), self._stale_grids(model)
        return [found for kind in kinds if (found := next(kind, None))]

    def _idle_terms(self) -> Iterator[str]:
        """The calls of one term share their function."""
        varied = set()
        for _, calls in self._calls:
            for call in calls:
                if call._fcn not in varied and any(map(_holds_variable, call.args)):
                    varied.add(call._fcn)
        for component, calls in self._calls:
            for name in [call.getname() for call in calls if call._fcn not in varied]:
                yield (
                    f"In '{component.name}', {name}() holds no variable, so it is a constant. "
                    "Looping over an indexed variable gives its indices: pass the variable "
                    "itself, or its values()."
                )

    def _foreign_variables(self, model: Any) -> Iterator[str]:
        owners = self._columns.owners
        # One variable stands for all of its component. A deleted one has no component.
        samples = {id(owners[j]._component): j for j in reversed(self._columns.free.values())}
        for j in sorted(samples.values()):
            if owners[j].parent_component() is None or owners[j].model() is not model:
                user = self._components[bisect_right(self._ends, j)]
                yield (
                    f"'{user.name}' uses the variable '{owners[j].name}', which belongs to another "
                    "model or has been deleted. It is solved for as a variable of its own."
                )

    def _stale_grids(self, model: Any) -> Iterator[str]:
        if not self._calls or not any(True for _ in model.component_objects(ContinuousSet)):
            return
        for component, calls in self._calls:
            own = {id(grid) for _, grid, _ in _grid_points(component)}
            covered: dict[tuple[Any, ...], set[float]] = defaultdict(set)
            holders = {}
            for variable in _counted_variables(calls):
                for holder, grid, place in _grid_points(variable):
                    if id(grid) not in own:
                        holders[key := (id(holder.parent_component()), place)] = holder, grid
                        covered[key].add(_flat(holder.index())[place])
            for key, points in covered.items():
                holder, grid = holders[key]
                first = _first_points(holder.parent_component(), key[1])
                # A rule may have left out one end.
                covers_first = points <= first and len(points) >= max(len(first) - 1, 2)
                if covers_first and len(first) < len(grid):
                    yield (
                        f"The terms in '{component.name}' cover only {len(points)} of the "
                        f"{len(grid)} points of '{grid.name}': those that it had before the model "
                        "was discretised. To cover all, declare the terms after discretising."
                    )


def _holds_variable(node: Any) -> bool:
    """Pyomo calls any external function potentially variable, even a norm of numbers."""
    pending, seen = [node], set()
    while pending:  # a shared part is visited once
        node = pending.pop()
        if not is_constant(node) and id(node) not in seen:
            if node.is_variable_type():
                return True
            seen.add(id(node))
            pending += node.args
    return False


def _counted_variables(calls: list[Any]) -> Iterator[Any]:
    """A loss is left out, as the first points of a grid are often those of the measurements."""
    terms = [call for call in calls if not isinstance(call._fcn, LossFunction)]
    return identify_variables(SumExpression(terms))


def _grid_points(member: Any) -> Iterator[tuple[Any, Any, int]]:
    """The member, and each block above it, with each ContinuousSet in its index and the place."""
    while member is not None and (component := member.parent_component()) is not None:
        place = 0
        for subset in component.index_set().subsets() if component.is_indexed() else ():
            if isinstance(subset, ContinuousSet):
                yield member, subset, place
            if not isinstance(subset.dimen, int):
                break
            place += subset.dimen
        member = member.parent_block()


def _first_points(component: Any, place: int) -> set[float]:
    """The points that a component was built on. pyomo.dae appends the others, after the last."""
    points = list(dict.fromkeys(_flat(index)[place] for index in component._data))
    return set(points[: points.index(max(points)) + 1])


def _flat(index: Any) -> tuple[Any, ...]:
    return index if isinstance(index, tuple) else (index,)
