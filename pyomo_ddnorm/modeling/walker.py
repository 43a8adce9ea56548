"""Sorting a Pyomo expression into a `Form`. No square is expanded, and no depth is too great."""

import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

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
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_ddnorm.modeling import formulas
from pyomo_ddnorm.modeling.arithmetic import is_constant, number
from pyomo_ddnorm.modeling.calls import CallReader
from pyomo_ddnorm.modeling.columns import Columns, Linear, fixed_value
from pyomo_ddnorm.modeling.errors import ModelError, brief
from pyomo_ddnorm.modeling.form import Form
from pyomo_ddnorm.modeling.nodes import BuiltIn, Norm, function_of
from pyomo_ddnorm.problem.formula import times

# Summands that are still to be read, and the factor that multiplies them all.
Pending = tuple[Sequence[Any], float]
# A rule that needs the form of a part yields that part, and is sent its form.
Steps = Generator[Any, Form, Pending | None]
_POLL_EVERY = 5_000  # nodes
_LONG = 16
_IF_RECIPE = (
    ". Write a charge for x != 0 as l0(x), and any cost that grows with |x| as scale(x, f). For "
    "other cases, write a Disjunction of the two and apply gdp.bigm."
)


class _Shared(NamedTuple):
    """Asks for the form of a named expression, whose constant may be infinite."""

    named: Any


class Walker:
    """`poll` is called now and then, and may raise to stop the reading.

    The model must not change while one walker reads it.
    """

    def __init__(self, columns: Columns, poll: Callable[[], None]) -> None:
        self.columns, self._poll, self._until_poll = columns, poll, 0
        self.calls = CallReader(columns, self.read, poll)
        # By id, each named expression that has been met, and its form once it has been met twice.
        self._named: dict[int, tuple[Any, Form | None]] = {}
        self._holding_fixed: set[int] = set()

    def read(self, expression: Any, factor: float = 1.0, *, is_side: bool = False) -> Form:
        """factor * expression. In the side of an inequality, the constant may be infinite."""
        form = self._flat(expression) if factor == 1 else None
        stack = [] if form else [self._steps(expression, factor, is_side)]
        while stack:
            try:
                part = stack[-1].send(form)  # type: ignore[arg-type]
            except StopIteration as finished:
                form = finished.value
                stack.pop()
                continue
            if part.__class__ is _Shared:
                form = None
                stack.append(self._steps(part.named.expr, 1.0, True))
            elif not (form := self._flat(part)):
                stack.append(self._steps(part, 1.0, False))
        assert form is not None
        return form

    def _flat(self, node: Any) -> Form | None:
        """The form of a plain sum of numbers and multiples of free variables, if all are finite."""
        if node.__class__ is not LinearExpression:
            return None
        column_of, constant, total = self.columns.free.get, 0.0, 0.0
        linear: Linear = {}
        for x in node.args:
            kind, a = x.__class__, 1.0
            if kind is MonomialTermExpression:
                a, x = x.args
                a = float(a) if a.__class__ in native_numeric_types else number(a)
            elif kind in native_numeric_types:
                constant += float(x)
                continue
            j = column_of(id(x))
            if j is None:
                if not isinstance(x, VarData) or x.fixed:
                    return None
                j = self.columns.of(x)
            linear[j] = linear.get(j, 0.0) + a
            total += abs(a)
        self._count(len(linear))
        return Form.affine(constant, linear) if math.isfinite(total + constant) else None

    def _count(self, nodes: int) -> None:
        self._until_poll -= nodes
        if self._until_poll < 0:
            self._until_poll = _POLL_EVERY
            self._poll()

    def _steps(self, expression: Any, factor: float, is_side: bool) -> Generator[Any, Form, Form]:
        form = Form()
        pending: list[Pending] = [((expression,), factor)]
        for nodes, factor in pending:  # the list grows meanwhile
            if not math.isfinite(factor):
                raise ModelError(f"the factor of {brief(nodes[0])} is {factor}")
            self._count(len(nodes))
            for run in self._runs(nodes, factor, form) if len(nodes) >= _LONG else (nodes,):
                for node in run:
                    rule = _RULES.get(node.__class__, Walker._other)
                    if more := rule(self, node, factor, form):
                        if more.__class__ is tuple or (more := (yield from more)):
                            pending.append(more)
        self._require_finite(form, is_side)
        return form

    def _runs(self, nodes: Sequence[Any], factor: float, form: Form) -> Iterator[Iterable[Any]]:
        """Reads the shapes that come by the thousand in a long sum, and leaves the rest."""
        for first in range(0, len(nodes), _POLL_EVERY):
            batch = nodes[first : first + _POLL_EVERY]
            self._count(len(batch))
            if function_of(batch[0]) is function_of(batch[-1]) is None:
                yield self._but_products(batch, factor, form)
                continue
            for function, group in groupby(batch, lambda node: getattr(node, "_fcn", None)):
                run = list(group)
                if not (function.__class__ is BuiltIn and self.calls.add_run(run, factor, form)):
                    yield self._but_products(run, factor, form)

    def _but_products(self, nodes: Sequence[Any], factor: float, form: Form) -> Iterator[Any]:
        """Adds each a * x and a * x * y over known variables, and yields the other nodes."""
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
            yield node

    def _variable(self, node: Any, factor: float, form: Form) -> None:
        if node.fixed:
            form.constant += factor * fixed_value(node)
            self.columns.fixed_met += 1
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

    def _product(self, node: Any, factor: float, form: Form) -> Pending | Steps | None:
        left, right = node.args
        if is_constant(right):
            left, right = right, left
        if is_constant(left):
            factor *= number(left)
            is_pair = right.__class__ is ProductExpression and self._pair(right, factor, form)
            return None if is_pair else ((right,), factor)
        return None if self._pair(node, factor, form) else self._factors(left, right, factor, form)

    def _factors(self, left: Any, right: Any, factor: float, form: Form) -> Steps:
        """A fixed side is a multiplier, so that a long recursion is read in linear time."""
        for side, other in ((left, right), (right, left)):
            if _is_plainly_fixed(side) and (level := (yield side).constant):
                return (other,), factor * level
        u = yield left
        v = u if right is left else (yield right)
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

    def _division(self, node: Any, factor: float, form: Form) -> Steps:
        top, bottom = node.args
        divisor = yield bottom
        if not divisor.is_constant:
            quotient = ("/", formulas.whole((yield top)), formulas.whole(divisor))
            form.formulas.append((factor, quotient))
            return None
        if divisor.constant == 0:
            raise ModelError(f"{brief(node)} divides by zero")
        return (top,), factor / divisor.constant

    def _power(self, node: Any, factor: float, form: Form) -> Steps | None:
        base, exponent = node.args
        if exponent.__class__ is int and exponent == 2:
            if (column := self.columns.free.get(id(base))) is not None:
                form.pairs.append((factor, column, column))
                return None
            if (u := self._flat(base)) and any(u.linear.values()):
                form.squares.append((factor, u))
                return None
        return self._any_power(node, factor, form)

    def _any_power(self, node: Any, factor: float, form: Form) -> Steps:
        base, exponent = node.args
        power = yield exponent
        if power.is_constant and power.constant == 1:
            return (base,), factor
        u = yield base
        if power.is_constant and (u.is_constant or power.constant == 0):
            form.constant += factor * _real(node, math.pow, u.constant, power.constant)
        elif power.is_constant and power.constant == 2 and u.is_affine:
            form.squares.append((factor, u))
        elif power.is_constant and isinstance(function_of(base), Norm) and u.norms:
            self.calls.add_power_of_norm(u.norms[0], power.constant, factor, form)
        else:
            form.formulas.append((factor, ("^", formulas.whole(u), formulas.whole(power))))
        return None

    def _function(self, node: Any, factor: float, form: Form) -> Steps:
        name = node.getname()
        if name == "log" and (inner := _softplus_argument(node.arg(0))) is not None:
            if not (margin := (yield inner)).is_affine:
                form.formulas.append((factor, formulas.whole(Form(softplus=[(1.0, margin)]))))
                return None
            if not margin.is_constant:
                form.softplus.append((factor, margin))
                return None
        operand = yield node.arg(0)
        if operand.is_constant:
            form.constant += factor * _real(node, node._apply_operation, [operand.constant])
        else:
            form.formulas.append((factor, formulas.apply(name, formulas.whole(operand))))
        return None

    def _extreme(self, node: Any, factor: float, form: Form) -> Steps:
        """The least of some expressions is minus the largest of their negatives."""
        sign, sides = 1.0 if isinstance(node, MaxExpression) else -1.0, []
        for side in node.args:
            sides.append((yield side))
        if all(side.is_constant for side in sides):
            form.constant += factor * sign * max(sign * side.constant for side in sides)
        else:
            operands = (times(sign, formulas.whole(side)) for side in sides)
            form.formulas.append((factor * sign, ("max", *operands)))
        return None

    def _call(self, node: Any, factor: float, form: Form) -> Pending | None:
        if function_of(node) is None:
            return self._unsupported(node, factor)
        self.calls.add(node, factor, form)
        return None

    def _shared(self, node: Any, factor: float, form: Form) -> Steps:
        """A named expression that has been met before, and from now on is not walked again."""
        if (known := self._named[id(node)][1]) is None:
            before = self.columns.fixed_met
            known = yield _Shared(node)
            if self.columns.fixed_met > before:
                self._holding_fixed.add(id(node))
            known.merge_repeats()
            self._named[id(node)] = node, known
        self.columns.fixed_met += id(node) in self._holding_fixed
        self._count(len(known.linear) + 1)
        form.add(known, factor)
        return None

    def _other(self, node: Any, factor: float, form: Form) -> Pending | Steps | None:
        """Constants, named expressions, and subclasses of the nodes that have a rule."""
        if node is None:
            raise ModelError("it holds an Expression that has no value")
        if is_constant(node):
            form.constant += factor * number(node)
            return None
        if node.is_named_expression_type():
            if id(node) in self._named:
                return self._shared(node, factor, form)
            self._named[id(node)] = node, None
            return (node.expr,), factor
        if isinstance(node, Expr_ifExpression) and is_fixed(node.arg(0)):
            return (node.arg(1 if value(node.arg(0)) else 2),), factor
        for kind in node.__class__.__mro__:
            if kind in _RULES:
                return _RULES[kind](self, node, factor, form)
        return self._unsupported(node, factor)

    def _unsupported(self, node: Any, factor: float) -> Pending:
        if not is_fixed(node):
            recipe = _IF_RECIPE if isinstance(node, Expr_ifExpression) else ""
            raise ModelError(f"{brief(node)} is not supported while it holds a variable{recipe}")
        return (number(node),), factor

    def _require_finite(self, form: Form, is_side: bool) -> None:
        if math.isnan(form.constant) or math.isinf(form.constant) and not is_side:
            raise ModelError(f"it holds the constant {form.constant}")
        if math.isfinite(sum(form.linear.values()) + sum([pair[0] for pair in form.pairs])):
            return
        singles = [(a, [j]) for j, a in form.linear.items()]
        for a, columns in singles + [(a, [i, j]) for a, i, j in form.pairs]:
            if not math.isfinite(a):
                names = "*".join(self.columns.owners[j].name for j in columns)
                raise ModelError(f"the coefficient of {names} is {a}")


def _is_plainly_fixed(node: Any) -> bool:
    """Whether it is a fixed variable, or a plain sum or multiple of such."""
    parts = node.args if node.__class__ is LinearExpression else (node,)
    variables = (
        part.arg(1) if part.__class__ is MonomialTermExpression else part for part in parts
    )
    return all(is_constant(x) or isinstance(x, VarData) and x.fixed for x in variables)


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


_RULES: dict[type, Callable[[Walker, Any, float, Form], Any]] = {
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
    MaxExpression: Walker._extreme,
    MinExpression: Walker._extreme,
    ExternalFunctionExpression: Walker._call,
}
