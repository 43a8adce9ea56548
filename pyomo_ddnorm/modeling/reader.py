"""From a Pyomo model to a `Problem`. The model is never changed."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

from pyomo.common.gc_manager import PauseGC
from pyomo.core.base import Block, Constraint, Objective, SOSConstraint, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.constraint import ConstraintData

from pyomo_ddnorm.modeling.auxiliaries import Auxiliaries
from pyomo_ddnorm.modeling.builder import Builder
from pyomo_ddnorm.modeling.columns import Columns, Names
from pyomo_ddnorm.modeling.errors import ModelError, warn
from pyomo_ddnorm.modeling.magnitudes import require_ordinary_problem
from pyomo_ddnorm.problem.problem import Problem

_UNDERSTOOD = {Block, Constraint, Objective, SOSConstraint, Suffix}
_UNDISCRETISED = {"DerivativeVar", "Integral"}  # they change their ctype once they are


@dataclass(frozen=True)
class Reading:
    """A problem, and the way back to its model, whose objective is `sign` times the problem's.

    `contradiction` says why the model is infeasible, if that is plain from reading it. No host
    may be given such a problem. `warnings` tell of likely slips in the model.
    """

    problem: Problem
    columns: Columns
    sign: int = 1
    contradiction: str | None = None
    warnings: Sequence[str] = ()

    @property
    def row_owners(self) -> list[Any]:
        """For each row, its constraint or the auxiliary variable that it defines."""
        return cast(Names, self.problem.row_names).owners

    @cached_property
    def auxiliaries(self) -> Auxiliaries:
        return Auxiliaries(self.problem, self.columns, self.row_owners)


def read_model(
    model: Any, known_matrices: Sequence[Any] = (), poll: Callable[[], None] = lambda: None
) -> Reading:
    """Reads all that is active. A loss matrix that equals one of `known_matrices` becomes it."""
    _refuse_unknown_components(model)
    objectives = active(model, Objective)
    if len(objectives) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in objectives[:5])
        raise ModelError(f"there are several active objectives ({names}): deactivate all but one")
    builder = Builder(poll)
    with PauseGC():
        for objective in objectives:
            builder.set_objective(objective)
        for constraint in active(model, Constraint):
            builder.add_constraint(constraint)
        for ordered_set in active(model, SOSConstraint):
            builder.add_sos(ordered_set)
        problem = builder.problem(model.model(), known_matrices)
        warnings = builder.slips.warnings(model.model())
        reading = Reading(
            problem, builder.columns, objective_sign(model), builder.contradiction, warnings
        )
        del builder  # or the next collection would go through all of its forms
    require_ordinary_problem(problem, known_matrices)
    for message in warnings:
        warn(message)
    return reading


def read_constraint(constraint: Any) -> Reading:
    """One constraint as a problem over its own variables, with no objective. It becomes row 0.

    Further rows, if any, define the auxiliary variables of arguments such as x - y.
    """
    if not isinstance(constraint, ConstraintData):
        name = getattr(constraint, "name", constraint)
        raise ModelError(f"'{name}' is not a single constraint. Of an indexed one, pick a member.")
    builder = Builder(lambda: None)
    builder.add_constraint(constraint)
    problem = builder.problem(constraint.model())
    return Reading(problem, builder.columns, contradiction=builder.contradiction)


def objective_sign(model: Any) -> int:
    """-1 if the model maximises, and else 1."""
    return min((int(objective.sense) for objective in active(model, Objective)), default=1)


def active(model: Any, ctype: type) -> list[Any]:
    return list(model.component_data_objects(ctype, active=True, descend_into=True))


def _refuse_unknown_components(model: Any) -> None:
    if not isinstance(model, BlockData):
        raise ModelError(f"a model or block of pyomo.environ is needed, not {type(model).__name__}")
    if not model.parent_component().is_constructed():
        raise ModelError(f"model '{model.name}' is abstract: call create_instance() first")
    for component in _unknown_components(model):
        raise ModelError(
            f"{component.ctype.__name__} '{component.name}' is not supported. Transform it into "
            "constraints first (as gdp.bigm does for a disjunction), or deactivate it."
        )


def _unknown_components(model: Any) -> Iterable[Any]:
    for ctype in sorted(model.collect_ctypes(active=True) - _UNDERSTOOD, key=str):
        if issubclass(ctype, ActiveComponent) or ctype.__name__ in _UNDISCRETISED:
            yield from active(model, ctype)
