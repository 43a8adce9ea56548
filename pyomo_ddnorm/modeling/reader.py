"""From a Pyomo model to a `Problem`. The model is never changed."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base import Block, Constraint, Objective, SOSConstraint, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.kernel.base import ICategorizedObject

from pyomo_ddnorm.modeling.auxiliaries import Auxiliaries
from pyomo_ddnorm.modeling.builder import Builder
from pyomo_ddnorm.modeling.columns import Columns, Names
from pyomo_ddnorm.modeling.equations import Equations
from pyomo_ddnorm.modeling.errors import ModelError, warn
from pyomo_ddnorm.modeling.fixed import widened, with_near_misses_met
from pyomo_ddnorm.modeling.limits import Limits
from pyomo_ddnorm.modeling.magnitudes import require_ordinary_problem
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.problem import Problem

_UNDERSTOOD = {Block, Constraint, Objective, SOSConstraint, Suffix}
_UNDISCRETISED = {"DerivativeVar", "Integral"}  # they change their ctype once they are
_BIG_M = (
    "Apply TransformationFactory('gdp.bigm').apply_to(model, bigM=M) first. Pyomo cannot work out "
    "M for a scale term, so give the most by which its constraint can be broken: n - k for "
    "l0(x) <= k over n entries"
)
_RECIPES = {
    "Disjunct": _BIG_M,
    "Disjunction": _BIG_M,
    "LogicalConstraint": "Apply the transformation core.logical_to_linear first",
    **dict.fromkeys(_UNDISCRETISED, "Discretise the model first, and declare its terms after that"),
}


@dataclass(frozen=True)
class Reading:
    """A problem, and the way back to its model, whose objective is `sign` times the problem's.

    `contradiction` says why the model is infeasible, if that is plain from reading it. No host
    may be given such a problem. `warnings` tell of likely slips in the model. For each row that
    holds fixed variables, `fixed_parts` has the size of its constants. `equations` are those that
    hold terms, which the problem relaxes.
    """

    problem: Problem
    columns: Columns
    sign: int = 1
    contradiction: str | None = None
    warnings: Sequence[str] = ()
    limits: Limits = field(default_factory=Limits)
    fixed_parts: Floats = field(default_factory=lambda: np.zeros(0))
    equations: Equations | None = None

    def with_near_misses_met(self) -> "Reading":
        """With room in the rows that the values of fixed variables miss by a hair."""
        if not self.fixed_parts.any():
            return self
        own = np.array([isinstance(owner, ConstraintData) for owner in self.row_owners])
        return replace(self, problem=with_near_misses_met(self.problem, self.fixed_parts, own))

    def widened(self) -> "Reading":
        """With all of their room in the rows that hold fixed variables."""
        return replace(self, problem=widened(self.problem, self.fixed_parts))

    @property
    def row_owners(self) -> list[Any]:
        """For each row, its constraint or the auxiliary variable that it defines."""
        return cast(Names, self.problem.row_names).owners

    @cached_property
    def exact(self) -> Problem:
        """With its equations whole. It judges points, and no host may be given it."""
        return self.equations.imposed_on(self.problem) if self.equations else self.problem

    @property
    def needs_settling(self) -> bool:
        """Whether a point of the problem may differ from one of the model. See `points.settled`."""
        return bool(self.columns.auxiliary or self.equations)

    @cached_property
    def auxiliaries(self) -> Auxiliaries:
        return Auxiliaries(self.problem, self.columns, self.row_owners)


class Selection(NamedTuple):
    """What to read in place of a model's active components, where it is not None."""

    objectives: list[Any] | None = None
    constraints: list[Any] | None = None


def read_model(
    model: Any,
    known_matrices: Sequence[Any] = (),
    poll: Callable[[], None] = lambda: None,
    selection: Selection | None = None,
) -> Reading:
    """Reads all that is active. A loss matrix that equals one of `known_matrices` becomes it."""
    require_model(model)
    _refuse_unknown_components(model)
    objectives, constraints = selection or Selection()
    objectives = active(model, Objective) if objectives is None else objectives
    if len(objectives) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in objectives[:5])
        raise ModelError(f"there are several active objectives ({names}): deactivate all but one")
    builder = Builder(poll)
    with PauseGC():
        for objective in objectives:
            builder.set_objective(objective)
        for constraint in active(model, Constraint) if constraints is None else constraints:
            builder.add_constraint(constraint)
        for ordered_set in active(model, SOSConstraint):
            builder.add_sos(ordered_set)
        reading = finish(builder, model, objective_sign(objectives), known_matrices)
        del builder  # or the next collection would go through all of its forms
    for message in reading.warnings:
        warn(message)
    return reading


def finish(
    builder: Builder, model: Any, sign: int = 1, known_matrices: Sequence[Any] = ()
) -> Reading:
    """The reading of all that a builder has been given."""
    problem = builder.problem(model.model(), known_matrices)
    require_ordinary_problem(problem, known_matrices)
    owners = cast(Names, problem.row_names).owners
    return Reading(
        problem,
        builder.columns,
        sign,
        builder.contradiction,
        builder.slips.warnings(model.model()),
        builder.limits,
        builder.fixed_parts(len(problem.row_upper)),
        Equations(problem, builder.levels, owners) if builder.levels else None,
    )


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
    if builder.levels:
        raise ModelError(
            f"'{constraint.name}' is an equation that holds terms. Write it as the inequality "
            "that bounds them from above, which is what the solver works on."
        )
    return Reading(problem, builder.columns, contradiction=builder.contradiction)


def objective_sign(objectives: list[Any]) -> int:
    """-1 if the model maximises, and else 1."""
    return min((int(objective.sense) for objective in objectives), default=1)


def active(model: Any, ctype: type) -> list[Any]:
    return list(model.component_data_objects(ctype, active=True, descend_into=True))


def require_model(model: Any) -> None:
    if isinstance(model, ICategorizedObject):
        raise ModelError(
            "ddsbc does not take pyomo.kernel models. Build the model with pyomo.environ: "
            "ConcreteModel, Var, Constraint and Objective take the place of block, variable, "
            "constraint and objective, and the expressions stay as they are."
        )
    if not isinstance(model, BlockData):
        raise ModelError(f"a model or block of pyomo.environ is needed, not {type(model).__name__}")
    if not model.parent_component().is_constructed():
        raise ModelError(f"model '{model.name}' is abstract: call create_instance() first")


def _refuse_unknown_components(model: Any) -> None:
    for component in _unknown_components(model):
        kind = component.ctype.__name__
        recipe = _RECIPES.get(kind, "Transform it into constraints first, or deactivate it")
        raise ModelError(f"{kind} '{component.name}' is not supported. {recipe}.")


def _unknown_components(model: Any) -> Iterable[Any]:
    for ctype in sorted(model.collect_ctypes(active=True) - _UNDERSTOOD, key=str):
        if issubclass(ctype, ActiveComponent) or ctype.__name__ in _UNDISCRETISED:
            yield from active(model, ctype)
