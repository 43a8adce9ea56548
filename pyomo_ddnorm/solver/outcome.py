"""What one solve hands to the interfaces, and how it goes into the model."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pyomo.core.base import Suffix, TraversalStrategy
from pyomo.core.staleflag import StaleFlagManager

from pyomo_ddnorm.modeling.errors import warn
from pyomo_ddnorm.search.result import Status
from pyomo_ddnorm.solver.prices import NoPricesError, Prices
from pyomo_ddnorm.solver.statistics import Statistics
from pyomo_ddnorm.solver.values import Values

SuffixValues = dict[str, Mapping[Any, float]]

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
    prices_if_any: Prices | None = None

    @property
    def prices(self) -> Prices:
        if self.prices_if_any is None:
            unbounded = self.statistics.status is Status.UNBOUNDED
            raise NoPricesError("The model is unbounded." if unbounded else "No point was found.")
        return self.prices_if_any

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

    def load(self, model: Any, also: Sequence[str] = ()) -> SuffixValues:
        """Puts the point into the model. Returns the values of its suffixes, and of `also`."""
        for variable, level in self.values.pairs() if self.values else ():
            variable.set_value(level, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)
        return self.load_suffixes(model, also)

    def load_suffixes(self, model: Any, also: Sequence[str] = ()) -> SuffixValues:
        found = self.suffix_values(model, also)
        unfilled = dict(found)
        for suffix in _import_suffixes(model):
            suffix.clear()
            suffix.update(unfilled.pop(suffix.local_name, {}))
        return found

    def suffix_values(self, model: Any, also: Sequence[str] = ()) -> SuffixValues:
        """For the model's import suffixes, and for those that a pattern in `also` matches."""
        names = [suffix.local_name for suffix in _import_suffixes(model)]
        for pattern in also:
            names += [name for name in _SUFFIXES if re.match(pattern, name)] or [pattern]
        found = {}
        for name in dict.fromkeys(names):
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
