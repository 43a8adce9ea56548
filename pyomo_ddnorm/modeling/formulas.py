"""Writing the nonlinear part of a `Form` as a formula."""

import math
from collections.abc import Callable, Iterator

from pyomo_ddnorm.modeling.errors import ModelError, brief
from pyomo_ddnorm.modeling.form import Form
from pyomo_ddnorm.problem.formula import FUNCTIONS, Formula, affine, loss_formula, times, total


def _plus(*parts: Formula) -> Formula:
    return ("+", *parts)


def _square(u: Formula) -> Formula:
    return ("^", u, 2.0)


# Pyomo's other functions, in terms of those that a formula has.
_DERIVED: dict[str, Callable[[Formula], Formula]] = {
    "log10": lambda u: times(1 / math.log(10), ("log", u)),
    "tan": lambda u: ("/", ("sin", u), ("cos", u)),
    "sinh": lambda u: times(0.5, _plus(("exp", u), times(-1.0, ("exp", times(-1.0, u))))),
    "cosh": lambda u: times(0.5, _plus(("exp", u), ("exp", times(-1.0, u)))),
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
    return total([*affine(form.linear, form.constant), *curved(form)])


def curved(form: Form) -> Iterator[Formula]:
    """The summands that are neither affine nor scale terms."""
    for factor, i, j in form.pairs:
        if factor:
            yield times(factor, _square(("x", i)) if i == j else ("*", ("x", i), ("x", j)))
    yield from (times(a, _square(whole(base))) for a, base in form.squares if a)
    yield from (times(a, ("*", whole(u), whole(v))) for a, u, v in form.products if a)
    yield from (times(a, ("softplus", whole(base))) for a, base in form.softplus if a)
    yield from (times(a, loss_formula(loss)) for a, loss in form.losses if a)
    yield from (times(a, formula) for a, formula in form.formulas if a)
