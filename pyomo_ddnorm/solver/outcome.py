"""What one solve hands to the interfaces, and how it goes into the model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from pyomo.core.base import Suffix, TraversalStrategy
from pyomo.core.staleflag import StaleFlagManager

from pyomo_ddnorm.modeling.errors import warn
from pyomo_ddnorm.search.result import Status
from pyomo_ddnorm.solver.prices import NoPricesError, Prices
from pyomo_ddnorm.solver.statistics import Statistics
from pyomo_ddnorm.solver.values import Values

_SUFFIXES: dict[str, Callable[[Prices], Mapping[Any, float]]] = {
    "dual": Prices.duals,
    "rc": Prices.reduced_costs,
    "slack": Prices.slacks,
}


@dataclass(frozen=True)
class Outcome:
    """`values` is None if no point was found."""

    statistics: Statistics
    values: Values | None
    log: str
    objectives: int
    size: tuple[int, int] = (0, 0)  # variables and rows
    _prices: Prices | None = None

    @property
    def prices(self) -> Prices:
        if self._prices is None:
            unbounded = self.statistics.status is Status.UNBOUNDED
            raise NoPricesError("The model is unbounded." if unbounded else "No point was found.")
        return self._prices

    def bound_and_best(self) -> tuple[float | None, float | None]:
        """As the newer interfaces report them: None for what the model or the solve lacks."""
        if not self.objectives:
            return None, None
        return self.statistics.bound, None if self.values is None else self.statistics.best

    def summary(self) -> dict[str, Any]:
        statistics = self.statistics
        return {"host": statistics.host, "nodes": statistics.nodes, "cuts": dict(statistics.cuts)}

    def timings(self) -> dict[str, float]:
        statistics = self.statistics
        return {
            "read_time": statistics.read_seconds,
            "search_time": max(statistics.seconds - statistics.read_seconds, 0.0),
            "compile_time": statistics.compile_seconds,
        }

    def load(self, model: Any) -> None:
        """Puts the point into the model."""
        for variable, level in self.values.pairs() if self.values else ():
            variable.set_value(level, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)
        self.load_suffixes(model)

    def load_suffixes(self, model: Any) -> None:
        suffixes = _import_suffixes(model)
        for suffix in suffixes:
            suffix.clear()
        for name, values in self.suffix_values(model).items():
            next(suffix for suffix in suffixes if suffix.local_name == name).update(values)

    def suffix_values(self, model: Any) -> dict[str, Mapping[Any, float]]:
        """For those import suffixes of the model that there are values for."""
        found = {}
        for name in dict.fromkeys(suffix.local_name for suffix in _import_suffixes(model)):
            try:
                if name not in _SUFFIXES:
                    raise NoPricesError(f"It fills only {', '.join(_SUFFIXES)}.")
                found[name] = _SUFFIXES[name](self.prices)
            except NoPricesError as reason:
                warn(f"ddsbc has no values for the suffix '{name}'. {reason}")
        return found


def _import_suffixes(model: Any) -> list[Any]:
    """From the top down. Of several with one name, the first is filled."""
    order = TraversalStrategy.BreadthFirstSearch
    suffixes = model.component_objects(Suffix, active=True, descent_order=order)
    return [suffix for suffix in suffixes if suffix.import_enabled()]
