"""Sorting a Pyomo expression into a `Form`. No square is expanded."""

import math
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any

from pyomo.common.numeric_types import native_numeric_types, value
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.core.expr import (
    DivisionExpression,
    Expr_ifExpression,
    ExternalFunctionExpression,
    LinearExpression,
    MonomialTermExpression,
    NegationExpression,
    PowExpression,
    ProductExpression,
    SumExpression,
    UnaryFunctionExpression,
    is_fixed,
)

from pyomo_ddnorm.modeling import formulas
from pyomo_ddnorm.modeling.arithmetic import is_constant, number
from pyomo_ddnorm.modeling.calls import CallReader
from pyomo_ddnorm.modeling.columns import Columns, fixed_value
from pyomo_ddnorm.modeling.errors import ModelError, brief
from pyomo_ddnorm.modeling.form import Form
from pyomo_ddnorm.modeling.nodes import BuiltIn, Norm, function_of

# Summands that are still to be read, and the factor that multiplies them all.
Pending = tuple[Sequence[Any], float]
_POLL_EVERY = 20_000
_LONG = 16


class Walker:
    """`poll` is called now and then, and may raise to stop the reading."""

    def __init__(self, columns: Columns, poll: Callable[[], None]) -> None:
        self.columns, self._poll = columns, poll
        self._calls = CallReader(columns, self.read)

    def read(self, expression: Any, factor: float = 1.0) -> Form:
        """factor * expression."""
        form = Form()
        pending: list[Pending] = [((expression,), factor)]
        for nodes, factor in pending:  # the list grows meanwhile
            if not math.isfinite(factor):
                raise ModelError(f"the factor of {brief(nodes[0])} is {factor}")
            for first in range(0, len(nodes), _POLL_EVERY):
                self._poll()
                self._read_batch(nodes[first : first + _POLL_EVERY], factor, form, pending)
        self._require_finite(form)
        return form

    def _read_batch(
        self, nodes: Sequence[Any], factor: float, form: Form, pending: list[Pending]
    ) -> None:
        """A long sum is cut into runs of calls of one function, and runs of anything else."""
        if len(nodes) < _LONG or function_of(nodes[0]) is function_of(nodes[-1]) is None:
            self._read_summands(nodes, factor, form, pending)
            return
        for function, group in groupby(nodes, lambda node: getattr(node, "_fcn", None)):
            run = list(group)
            if not (function.__class__ is BuiltIn and self._calls.add_run(run, factor, form)):
                self._read_summands(run, factor, form, pending)

    def _read_summands(
        self, nodes: Sequence[Any], factor: float, form: Form, pending: list[Pending]
    ) -> None:
        """The shapes that come by the thousand, a * x and a * x * y, are read in line."""
        column_of, linear, pairs = self.columns.free.get, form.linear, form.pairs
        for node in nodes:
            kind = node.__class__
            if kind is MonomialTermExpression:
                a, x = node.args
                i = column_of(id(x))
                if i is not None and a.__class__ in native_numeric_types:
                    linear[i] = linear.get(i, 0.0) + factor * float(a)
                    continue
            elif kind is ProductExpression:
                left, y = node.args
                if left.__class__ is MonomialTermExpression:
                    a, x = left.args
                    i, j = column_of(id(x)), column_of(id(y))
                    if i is not None and j is not None and a.__class__ in native_numeric_types:
                        pairs.append((factor * float(a), i, j))
                        continue
            if more := _RULES.get(kind, Walker._other)(self, node, factor, form):
                pending.append(more)

    def _variable(self, node: Any, factor: float, form: Form) -> None:
        if node.fixed:
            form.constant += factor * fixed_value(node)
        else:
            column = self.columns.of(node)
            form.linear[column] = form.linear.get(column, 0.0) + factor

    def _monomial(self, node: Any, factor: float, form: Form) -> None:
        coefficient, variable = node.args
        self._variable(variable, factor * number(coefficient), form)

    def _sum(self, node: Any, factor: float, form: Form) -> Pending:
        return node.args, factor

    def _negation(self, node: Any, factor: float, form: Form) -> Pending:
        return node.args, -factor

    def _product(self, node: Any, factor: float, form: Form) -> Pending | None:
        left, right = node.args
        if is_constant(right):
            left, right = right, left
        if is_constant(left):
            factor *= number(left)
            is_pair = right.__class__ is ProductExpression and self._pair(right, factor, form)
            return None if is_pair else ((right,), factor)
        if self._pair(node, factor, form):
            return None
        u = self.read(left)
        v = u if right is left else self.read(right)
        if u.is_constant:
            form.add(v, factor * u.constant)
        elif v.is_constant:
            form.add(u, factor * v.constant)
        elif not (u.is_affine and v.is_affine):
            form.formulas.append((factor, ("*", formulas.whole(u), formulas.whole(v))))
        else:
            _multiply(u, v, factor, form)
        return None

    def _pair(self, product: Any, factor: float, form: Form) -> bool:
        """Adds factor * product, if each of its two sides is a multiple of a known variable."""
        x, y = product.args
        if x.__class__ is MonomialTermExpression:
            a, x = x.args
            factor *= number(a)
        if y.__class__ is MonomialTermExpression:
            b, y = y.args
            factor *= number(b)
        i, j = self.columns.free.get(id(x)), self.columns.free.get(id(y))
        if i is None or j is None:
            return False
        form.pairs.append((factor, i, j))
        return True

    def _division(self, node: Any, factor: float, form: Form) -> Pending | None:
        top, bottom = node.args
        divisor = self.read(bottom)
        if not divisor.is_constant:
            quotient = ("/", formulas.whole(self.read(top)), formulas.whole(divisor))
            form.formulas.append((factor, quotient))
            return None
        if divisor.constant == 0:
            raise ModelError(f"{brief(node)} divides by zero")
        return (top,), factor / divisor.constant

    def _power(self, node: Any, factor: float, form: Form) -> Pending | None:
        base, exponent = node.args
        column = self.columns.free.get(id(base))
        if column is not None and exponent.__class__ is int and exponent == 2:
            form.pairs.append((factor, column, column))
            return None
        power = self.read(exponent)
        if power.is_constant and power.constant == 1:
            return (base,), factor
        u = self.read(base)
        if power.is_constant and (u.is_constant or power.constant == 0):
            form.constant += factor * _real(node, math.pow, u.constant, power.constant)
        elif power.is_constant and power.constant == 2 and u.is_affine:
            form.squares.append((factor, u))
        elif power.is_constant and isinstance(function_of(base), Norm) and u.norms:
            self._calls.add_power_of_norm(u.norms[0], power.constant, factor, form)
        else:
            form.formulas.append((factor, ("^", formulas.whole(u), formulas.whole(power))))
        return None

    def _function(self, node: Any, factor: float, form: Form) -> None:
        name = node.getname()
        if name == "log" and (inner := _softplus_argument(node.arg(0))) is not None:
            if (margin := self.read(inner)).is_affine and not margin.is_constant:
                form.softplus.append((factor, margin))
                return
        operand = self.read(node.arg(0))
        if operand.is_constant:
            form.constant += factor * _real(node, node._apply_operation, [operand.constant])
        else:
            form.formulas.append((factor, formulas.apply(name, formulas.whole(operand))))

    def _call(self, node: Any, factor: float, form: Form) -> Pending | None:
        if function_of(node) is None:
            return self._unsupported(node, factor)
        self._calls.add(node, factor, form)
        return None

    def _other(self, node: Any, factor: float, form: Form) -> Pending | None:
        """Constants, named expressions, and subclasses of the nodes that have a rule."""
        if node is None:
            raise ModelError("it holds an Expression that has no value")
        if is_constant(node):
            form.constant += factor * number(node)
            return None
        if node.is_named_expression_type():
            return (node.expr,), factor
        if isinstance(node, Expr_ifExpression) and is_fixed(node.arg(0)):
            return (node.arg(1 if value(node.arg(0)) else 2),), factor
        for kind in node.__class__.__mro__:
            if kind in _RULES:
                return _RULES[kind](self, node, factor, form)
        return self._unsupported(node, factor)

    def _unsupported(self, node: Any, factor: float) -> Pending:
        if not is_fixed(node):
            raise ModelError(f"{brief(node)} is not supported while it depends on a variable")
        return (number(node),), factor

    def _require_finite(self, form: Form) -> None:
        if not math.isfinite(form.constant):
            raise ModelError(f"it holds the constant {form.constant}")
        if math.isfinite(sum(form.linear.values()) + sum([pair[0] for pair in form.pairs])):
            return
        singles = [(a, [j]) for j, a in form.linear.items()]
        for a, columns in singles + [(a, [i, j]) for a, i, j in form.pairs]:
            if not math.isfinite(a):
                names = "*".join(self.columns.owners[j].name for j in columns)
                raise ModelError(f"the coefficient of {names} is {a}")


def _multiply(u: Form, v: Form, factor: float, form: Form) -> None:
    """Adds factor * u * v for affine u and v, as a square if they are proportional."""
    if u.linear.keys() == v.linear.keys():
        column, a = next(iter(u.nonzeros().items()))
        ratio = v.linear[column] / a
        pairs = [(u.constant, v.constant), *((a, v.linear[j]) for j, a in u.linear.items())]
        if all(abs(ratio * a - b) <= 1e-15 * abs(b) for a, b in pairs):
            form.squares.append((factor * ratio, u))
            return
    form.products.append((factor, u, v))


def _softplus_argument(node: Any) -> Any:
    """u, if the node is 1 + exp(u)."""
    if node.__class__ is SumExpression and node.nargs() == 2:
        for one, other in (node.args, node.args[::-1]):
            if one.__class__ in native_numeric_types and one == 1:
                if other.__class__ is UnaryFunctionExpression and other.getname() == "exp":
                    return other.arg(0)
    return None


def _real(node: Any, operation: Callable[..., float], *operands: Any) -> float:
    try:
        return float(operation(*operands))
    except (ValueError, ArithmeticError):
        raise ModelError(f"{brief(node)} has no real value") from None


_RULES: dict[type, Callable[[Walker, Any, float, Form], Pending | None]] = {
    VarData: Walker._variable,
    ScalarVar: Walker._variable,
    MonomialTermExpression: Walker._monomial,
    SumExpression: Walker._sum,
    LinearExpression: Walker._sum,
    NegationExpression: Walker._negation,
    ProductExpression: Walker._product,
    DivisionExpression: Walker._division,
    PowExpression: Walker._power,
    UnaryFunctionExpression: Walker._function,
    ExternalFunctionExpression: Walker._call,
}
