"""What the transformations share: new components go on one block, and all or nothing changes."""

from collections.abc import Callable
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core.base import Block, Constraint, ConstraintList, Objective, Reals, VarList
from pyomo.core.expr import LinearExpression, exp, log, replace_expressions
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor
from scipy import sparse

from pyomo_ddnorm.modeling.columns import Argument, Columns
from pyomo_ddnorm.modeling.errors import blaming
from pyomo_ddnorm.modeling.nodes import function_of
from pyomo_ddnorm.modeling.reader import active
from pyomo_ddnorm.problem.losses import Loss


class Rewriting:
    """Collects variables and constraints on a block, which joins the model only in `apply`."""

    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        self.block = Block(concrete=True)
        self.block.variables, self.block.constraints = VarList(), ConstraintList()

    def variable(self, lower: float, upper: float, domain: Any = Reals) -> Any:
        variable = self.block.variables.add()
        variable.domain, variable.bounds = domain, (lower, upper)
        return variable

    def require(self, relation: Any) -> None:
        self.block.constraints.add(relation)

    def expression(self, column: int) -> Any:
        """The variable of a column, or the argument that it stands for."""
        owner = self.columns.owners[column]
        if not isinstance(owner, Argument):
            return owner
        return self.affine(owner.constant, list(owner.linear), list(owner.linear.values()))

    def affine(self, constant: float, columns: list[int], coefficients: list[float]) -> Any:
        variables = [self.columns.owners[column] for column in columns]
        return LinearExpression(constant=constant, linear_coefs=coefficients, linear_vars=variables)

    def written_out(self, loss: Loss) -> Any:
        """A loss as a plain expression, row by row."""
        rows, total = sparse.csr_array(loss.matrix), 0.0
        data = zip(loss.target.tolist(), loss.weights.tolist(), loss.offset.tolist())
        for i, (target, weight, offset) in enumerate(data):
            span = slice(rows.indptr[i], rows.indptr[i + 1])
            columns = loss.columns[rows.indices[span]].tolist()
            fit = self.affine(offset, columns, rows.data[span].tolist())
            squared = loss.kind == "squared"
            total += weight * ((fit - target) ** 2 if squared else log(1 + exp(-target * fit)))
        return total

    def apply(self, model: Any, name: str, replacement: Callable[[Any], Any]) -> None:
        """Replaces each call of our functions, in all active objectives and constraints."""
        changes = []
        for kind, ctype in (("objective", Objective), ("constraint", Constraint)):
            for component in active(model, ctype):
                if calls := _calls(component.expr):
                    with blaming(kind, component):
                        new = {id(call): replacement(call) for call in calls}
                    changes.append((component, _replaced(component.expr, new)))
        if changes:
            model.add_component(unique_component_name(model, name), self.block)
        for component, expression in changes:
            component.set_value(expression)


def _calls(expression: Any) -> list[Any]:
    found = {}

    def enter(node: Any) -> tuple[Any, None] | None:
        if function_of(node) is None:
            return None
        found[id(node)] = node
        return (), None

    StreamBasedExpressionVisitor(enterNode=enter).walk_expression(expression)
    return list(found.values())


def _replaced(expression: Any, new: dict[int, Any]) -> Any:
    """A relation stays one, even if all that is left of it is numbers."""
    if not expression.is_relational():
        return replace_expressions(expression, new)
    sides = [replace_expressions(side, new) for side in expression.args]
    return expression.create_node_with_local_data(tuple(sides))
