"""Writing the nonlinear part of a `Form` as a formula."""

import math
from collections.abc import Callable, Iterator

from scipy import sparse

from pyomo_ddnorm.modeling.columns import Linear
from pyomo_ddnorm.modeling.errors import ModelError, brief
from pyomo_ddnorm.modeling.form import Form
from pyomo_ddnorm.problem.formula import FUNCTIONS, Formula
from pyomo_ddnorm.problem.losses import Loss


def total(parts: list[Formula]) -> Formula:
    return ("+", *parts) if len(parts) > 1 else parts[0] if parts else 0.0


def times(factor: float, formula: Formula) -> Formula:
    return formula if factor == 1 else ("*", factor, formula)


def _plus(*parts: Formula) -> Formula:
    return ("+", *parts)


def _square(u: Formula) -> Formula:
    return ("^", u, 2.0)


def _softplus(u: Formula) -> Formula:
    return ("log", _plus(1.0, ("exp", u)))


# Pyomo's other functions, in terms of those that a formula has.
_DERIVED: dict[str, Callable[[Formula], Formula]] = {
    "log10": lambda u: times(1 / math.log(10), ("log", u)),
    "tan": lambda u: ("/", ("sin", u), ("cos", u)),
    "sinh": lambda u: times(0.5, _plus(("exp", u), times(-1.0, ("exp", times(-1.0, u))))),
    "cosh": lambda u: times(0.5, _plus(("exp", u), ("exp", times(-1.0, u)))),
    "tanh": lambda u: _plus(1.0, ("/", -2.0, _plus(1.0, ("exp", times(2.0, u))))),
    "asinh": lambda u: ("log", _plus(u, ("sqrt", _plus(_square(u), 1.0)))),
    "acosh": lambda u: ("log", _plus(u, ("sqrt", _plus(_square(u), -1.0)))),
    "atanh": lambda u: times(0.5, ("log", ("/", _plus(1.0, u), _plus(1.0, times(-1.0, u))))),
}


def apply(name: str, operand: Formula) -> Formula:
    """A function of one variable, by Pyomo's name for it."""
    if name in FUNCTIONS:
        return (name, operand)
    if name not in _DERIVED:
        raise ModelError(f"{name}() of a variable is not supported")
    return _DERIVED[name](operand)


def norm(p: float, floor: float, members: list[tuple[int, float]]) -> Formula:
    """(floor + sum of weight |x[column]|^p)^(1/p)."""
    sizes = [(weight, ("abs", ("x", j)) if p % 2 else ("x", j)) for j, weight in members]
    parts = [times(weight, ("^", size, p)) for weight, size in sizes]
    return ("^", total([*parts, floor] if floor else parts), 1 / p)


def whole(form: Form) -> Formula:
    """All of a form, as the operand of something nonlinear."""
    if form.has_terms:
        source = form.signs()[0][1]
        raise ModelError(
            f"{brief(source)} stands inside a nonlinear expression, but a scale term may only be "
            "added and multiplied by constants"
        )
    return total([*_affine(form.linear, form.constant), *curved(form)])


def curved(form: Form) -> Iterator[Formula]:
    """The summands that are neither affine nor scale terms."""
    for factor, i, j in form.pairs:
        if factor:
            yield times(factor, _square(("x", i)) if i == j else ("*", ("x", i), ("x", j)))
    yield from (times(a, _square(whole(base))) for a, base in form.squares if a)
    yield from (times(a, ("*", whole(u), whole(v))) for a, u, v in form.products if a)
    yield from (times(a, _softplus(whole(base))) for a, base in form.softplus if a)
    yield from (times(a, _loss(loss)) for a, loss in form.losses if a)
    yield from (times(a, formula) for a, formula in form.formulas if a)


def _affine(linear: Linear, constant: float) -> list[Formula]:
    parts = [times(a, ("x", column)) for column, a in linear.items() if a]
    return [*parts, constant] if constant else parts


def _loss(loss: Loss) -> Formula:
    rows, parts = sparse.csr_array(loss.matrix), []
    for i, (target, weight) in enumerate(zip(loss.target.tolist(), loss.weights.tolist())):
        span = slice(rows.indptr[i], rows.indptr[i + 1])
        linear = dict(zip(loss.columns[rows.indices[span]].tolist(), rows.data[span].tolist()))
        offset = float(loss.offset[i])
        if weight and loss.kind == "squared":
            parts.append(times(weight, _square(total(_affine(linear, offset - target)))))
        elif weight:
            parts.append(times(weight, _softplus(times(-target, total(_affine(linear, offset))))))
    return total(parts)
