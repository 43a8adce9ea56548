"""What the transformations share: new components go on one block, and all or nothing changes."""

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core.base import Block, Constraint, ConstraintList, Objective, Reals, VarList
from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.expr import ExpressionType, LinearExpression, exp, log
from pyomo.core.expr.base import ExpressionBase
from pyomo.core.expr.visitor import ExpressionReplacementVisitor
from scipy import sparse

from pyomo_ddnorm.modeling.columns import Argument, Charge, Radius
from pyomo_ddnorm.modeling.errors import blaming
from pyomo_ddnorm.modeling.nodes import function_of
from pyomo_ddnorm.modeling.reader import Reading, active
from pyomo_ddnorm.modeling.walker import Walker
from pyomo_ddnorm.problem.formula import fold
from pyomo_ddnorm.problem.losses import Loss
from pyomo_ddnorm.scales.base import Scale


class Rewriting(ABC):
    """Collects variables and constraints on a block, which joins the model only in `apply`."""

    def __init__(self, reading: Reading) -> None:
        self.problem, self.columns = reading.problem, reading.columns
        self._walker = Walker(reading.columns, lambda: None)
        self._entries: dict[tuple[Scale, int], Any] = {}
        self._radii: dict[tuple[Any, ...], Any] = {}
        self.block = Block(concrete=True)
        self.block.variables, self.block.constraints = VarList(), ConstraintList()

    @abstractmethod
    def entry(self, scale: Scale, column: int) -> Any:
        """What stands for scale(x[column])."""

    @abstractmethod
    def ball(self, p: float, floor: float, members: list[tuple[int, float]]) -> Any:
        """What stands for a norm whose p is not 0, 1 or inf."""

    def shared_entry(self, scale: Scale, column: int) -> Any:
        if (scale, column) not in self._entries:
            self._entries[scale, column] = self.entry(scale, column)
        return self._entries[scale, column]

    def variable(self, lower: float, upper: float, domain: Any = Reals) -> Any:
        variable = self.block.variables.add()
        variable.domain, variable.bounds = domain, (lower, upper)
        return variable

    def require(self, relation: Any) -> None:
        self.block.constraints.add(relation)

    def expression(self, column: int) -> Any:
        """The variable of a column, or what an auxiliary one stands for."""
        owner = self.columns.owners[column]
        if isinstance(owner, Radius):
            return self._radius(owner.p, owner.floor, owner.members)
        if isinstance(owner, Charge):
            return self.shared_entry(owner.scale, owner.argument)
        if not isinstance(owner, Argument):
            return owner
        return self._affine(owner.constant, list(owner.linear), list(owner.linear.values()))

    def apply(self, model: Any, name: str) -> None:
        """Replaces each call of our functions, in all active objectives and constraints."""
        changes = []
        for kind, ctype in (("objective", Objective), ("constraint", Constraint)):
            for component in active(model, ctype):
                if calls := calls_in(component.expr):
                    with blaming(kind, component):
                        new = {id(call): self._replacement(call) for call in calls}
                    changes.append((component, _replaced(component.expr, new)))
        if changes:
            model.add_component(unique_component_name(model, name), self.block)
        for component, expression in changes:
            component.set_value(expression)

    def _replacement(self, call: Any) -> Any:
        form = self._walker.read(call)
        parts = [term.weight * self.shared_entry(term.scale, term.column) for term in form.terms]
        parts += [self._written_out(loss) for _, loss in form.losses]
        for norm in form.norms:
            members = [(term.column, term.weight) for term in norm.terms]
            parts.append(self._radius(norm.p, norm.floor, members))
        return sum(parts, form.constant)

    def _radius(self, p: float, floor: float, members: list[tuple[int, float]]) -> Any:
        """What stands for a norm. See `Radius`."""
        key = (p, floor, *members)
        if key not in self._radii:
            is_peak = p == math.inf
            self._radii[key] = (
                self._peak(floor, members) if is_peak else self.ball(p, floor, members)
            )
        return self._radii[key]

    def _peak(self, floor: float, members: list[tuple[int, float]]) -> Any:
        peak = self.variable(floor, math.inf)
        for column, weight in members:
            self.require(weight * self.expression(column) <= peak)
            self.require(-weight * self.expression(column) <= peak)
        return peak

    def _affine(self, constant: float, columns: list[int], coefficients: list[float]) -> Any:
        variables = [self.columns.owners[column] for column in columns]
        return LinearExpression(constant=constant, linear_coefs=coefficients, linear_vars=variables)

    def _written_out(self, loss: Loss) -> Any:
        """A loss as a plain expression, row by row."""
        rows, total = sparse.csr_array(loss.matrix), 0.0
        data = zip(loss.target.tolist(), loss.weights.tolist(), loss.offset.tolist())
        for i, (target, weight, offset) in enumerate(data):
            span = slice(rows.indptr[i], rows.indptr[i + 1])
            columns = loss.columns[rows.indices[span]].tolist()
            fit = self._affine(offset, columns, rows.data[span].tolist())
            own = loss.function.formula(
                lambda shift: ("+", ("x", 0), shift), target, loss.parameter
            )
            total += weight * fold(own, partial(_operation, fit))
        return total


def _operation(fit: Any, node: tuple, operands: list[Any]) -> Any:
    """One node of a loss's formula, whose one variable is the fit."""
    if node[0] in ("x", "+", "*"):
        return fit if node[0] == "x" else sum(operands) if node[0] == "+" else math.prod(operands)
    if node[0] == "max":
        return (operands[0] + operands[1] + abs(operands[0] - operands[1])) / 2
    if node[0] == "^":
        return operands[0] ** int(operands[1])
    return {"abs": abs, "exp": exp, "softplus": lambda u: log(1 + exp(u))}[node[0]](operands[0])


def calls_in(expression: Any) -> list[Any]:
    """The calls of our functions."""
    found, seen, stack = [], set(), [expression]
    while stack:
        node = stack.pop()
        if id(node) not in seen and isinstance(node, ExpressionBase | NamedExpressionData):
            seen.add(id(node))
            if function_of(node) is None:
                stack.extend(reversed(node.args))
            else:
                found.append(node)
    return found


class _Replacer(ExpressionReplacementVisitor):
    """Walks each named expression once, and keeps those in which nothing is replaced."""

    def exitNode(self, node: Any, data: Any) -> Any:
        result = super().exitNode(node, data)
        if node.is_named_expression_type():
            result = self.substitute[id(node)] = node if result is node.expr else result
        return result


def _replaced(expression: Any, new: dict[int, Any]) -> Any:
    """A relation stays one, even if all that is left of it is numbers."""
    replace = _Replacer(new).walk_expression
    if not expression.is_expression_type(ExpressionType.RELATIONAL):
        return replace(expression)
    return expression.create_node_with_local_data(tuple(map(replace, expression.args)))
