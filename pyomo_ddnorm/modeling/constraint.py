"""`ScaleConstraint`. It keeps the ctype of `Constraint`, so no other solver can overlook it."""

from typing import Any

from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.constraint import Constraint, IndexedConstraint, ScalarConstraint
from pyomo.core.base.disable_methods import disable_methods
from pyomo.core.base.global_set import UnindexedComponent_set


@ModelComponentFactory.register("A constraint with scale terms on its small side.")
class ScaleConstraint(Constraint):
    """A constraint that bounds terms from above, such as `l0(m.x) <= 5`.

    It takes what `Constraint` takes: index sets, and `expr=` or `rule=`.
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if cls is not ScaleConstraint:
            return super().__new__(cls)
        if not args or (args[0] is UnindexedComponent_set and len(args) == 1):
            return super().__new__(AbstractScalarScaleConstraint)
        return super().__new__(IndexedScaleConstraint)


class ScalarScaleConstraint(ScalarConstraint, ScaleConstraint):
    """One constraint."""


@disable_methods(
    {"__call__", "add", "set_value", "to_bounded_expression", "expr", "body", "lower", "upper"}
)
class AbstractScalarScaleConstraint(ScalarScaleConstraint):
    """One constraint, until it is constructed."""


class IndexedScaleConstraint(IndexedConstraint, ScaleConstraint):
    """One constraint for each index."""
