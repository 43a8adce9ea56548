"""APPSI's persistent methods, for a solver that reads the model anew at each solve."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TextIO

from pyomo.contrib.appsi import base
from pyomo.core.base import Constraint, Objective

from pyomo_ddnorm.modeling.reader import Selection, active, require_model
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.solver.contrib import explaining
from pyomo_ddnorm.solver.engine import Engine
from pyomo_ddnorm.solver.outcome import Outcome
from pyomo_ddnorm.solver.prices import NoPricesError, Prices

Wanted = Sequence[Any] | None


class SolutionLoader(base.SolutionLoaderBase):
    """Holds its own copy of the point, so it outlives later solves."""

    def __init__(self, outcome: Outcome | None = None) -> None:
        self._outcome = outcome

    def get_primals(self, vars_to_load: Wanted = None) -> Mapping[Any, float]:
        if self._outcome is None or self._outcome.values is None:
            raise RuntimeError(
                "Solver does not currently have a valid solution. Please check the termination "
                "condition."
            )
        return self._outcome.values.select(vars_to_load)

    def get_duals(self, cons_to_load: Wanted = None) -> dict[Any, float]:
        with explaining("duals"):
            return self._prices().duals(cons_to_load)

    def get_slacks(self, cons_to_load: Wanted = None) -> dict[Any, float]:
        with explaining("slacks"):
            return self._prices().slacks(cons_to_load)

    def get_reduced_costs(self, vars_to_load: Wanted = None) -> Mapping[Any, float]:
        with explaining("reduced costs"):
            return self._prices().reduced_costs(vars_to_load)

    def _prices(self) -> Prices:
        if self._outcome is None:
            raise NoPricesError("Nothing has been solved yet.")
        return self._outcome.prices


class Persistent(SolutionLoader, base.PersistentSolver):
    """Keeps only which constraints and which objective count, and the last solution.

    Variables, Params and expressions are always read as they stand.
    """

    def __init__(self) -> None:
        super().__init__()
        self._engine, self._update_config = Engine(), base.UpdateConfig()
        self._model: Any = None
        self._constraints: dict[Any, None] = {}
        self._objectives: list[Any] = []

    def __getstate__(self) -> dict[str, Any]:
        """A copy of the solver drags no model along."""
        return vars(self) | dict(_model=None, _outcome=None, _constraints={}, _objectives=[])

    @property
    def update_config(self) -> base.UpdateConfig:
        return self._update_config

    @update_config.setter
    def update_config(self, config: base.UpdateConfig) -> None:
        self._update_config = config

    def set_instance(self, model: Any) -> None:
        require_model(model)
        self._model, self._outcome = model, None
        self._constraints = dict.fromkeys(active(model, Constraint))
        self._objectives = active(model, Objective)

    def update(self, timer: Any = None) -> None:
        if self._model is None:
            raise RuntimeError("There is no model to update: call set_instance or solve first.")
        if self._update_config.check_for_new_or_removed_constraints:
            self._constraints = dict.fromkeys(active(self._model, Constraint))
        if self._update_config.check_for_new_objective:
            self._objectives = active(self._model, Objective)

    def add_constraints(self, cons: Iterable[Any]) -> None:
        self._constraints |= dict.fromkeys(cons)

    def remove_constraints(self, cons: Iterable[Any]) -> None:
        for constraint in cons:
            if self._constraints.pop(constraint, True):
                raise ValueError(f"cannot remove constraint '{constraint}': it was not added")

    def add_block(self, block: Any) -> None:
        self.add_constraints(active(block, Constraint))
        self._objectives = active(block, Objective) or self._objectives

    def remove_block(self, block: Any) -> None:
        self.remove_constraints(active(block, Constraint))

    def set_objective(self, obj: Any) -> None:
        self._objectives = [] if obj is None else [obj]

    def _needs_no_notice(self, *_: Any, **__: Any) -> None:
        """The next solve reads these as they stand."""

    add_variables = remove_variables = update_variables = _needs_no_notice
    add_params = remove_params = update_params = _needs_no_notice

    def _run(
        self, model: Any, settings: Settings, streams: Sequence[TextIO], warmstart: bool
    ) -> Outcome:
        if model is self._model:
            self.update()
        else:
            self.set_instance(model)
        self._outcome = None
        selection = Selection(self._objectives, list(self._constraints))
        outcome = self._engine.solve(model, settings, streams, warmstart, selection)
        if (prices := outcome.prices_if_any) is not None:
            if not self._update_config.treat_fixed_vars_as_params:
                prices = prices.with_fixed_variables(model, selection)
            prices.keep_slacks()
        self._outcome = replace(outcome, prices_if_any=prices)
        return self._outcome
