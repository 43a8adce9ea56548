"""The limits of a constraint. One with scale terms gets the shape `terms + rest <= bound`."""

import math
from typing import Any, NamedTuple

from pyomo_ddnorm.modeling.arithmetic import CANCELLED, NEAR_ZERO, constant_size
from pyomo_ddnorm.modeling.columns import Columns
from pyomo_ddnorm.modeling.errors import ModelError, brief
from pyomo_ddnorm.modeling.form import Form
from pyomo_ddnorm.modeling.limits import Lever
from pyomo_ddnorm.scales.l0 import L0
from pyomo_ddnorm.scales.lp import Lp

_WELL_SCALED = 1e6  # a budget radius^p further from 1 than this factor is divided out
_DEFINE_APART = (
    "In an equation, terms may have both signs only if none is a norm, and if the equation defines "
    "a variable. Give each sum of terms a variable and an equation of its own."
)


class Side(NamedTuple):
    """form <= upper, where all terms are positive. If it `relaxes`, the model asks for ==."""

    form: Form
    upper: float
    relaxes: bool = False


def has_both_signs(form: Form) -> bool:
    return len({weight > 0 for weight, _ in form.signs()}) > 1


def small_side(form: Form, lower: float, upper: float) -> Side:
    """Of lower <= form <= upper."""
    signed = form.signs()
    if upper == math.inf or lower > -math.inf and all(weight < 0 for weight, _ in signed):
        negated = Form()
        negated.add(form, -1.0)
        form, lower, upper = negated, -upper, -lower
        signed = [(-weight, source) for weight, source in signed]
    wrong = [source for weight, source in signed if weight < 0]
    # Scale terms are never negative, so 0 <= terms says nothing.
    idle = lower == -math.inf or lower <= form.constant and not (form.nonzeros() or form.is_curved)
    if wrong or not (idle or lower == upper):
        source = (wrong or [signed[0][1]])[0]
        remedy = _DEFINE_APART if lower == upper else remedy_for(form, source)
        raise ModelError(
            f"{brief(source)} is bounded from below, by a limit or by a negative weight, but a "
            f"scale term can only stand on the small side of an inequality. {remedy}"
        )
    return Side(form, upper, not idle)


def remedy_for(form: Form, source: Any) -> str:
    """What to write in place of a term of the form that would be pushed upwards."""
    scale = next((term.scale for term in form.terms if term.source is source), None)
    if isinstance(scale, L0):
        return (
            "To ask for nonzeros, say how small one may be: give each entry a binary z with "
            "x >= least * z, and count with sum(z)."
        )
    if scale is None or isinstance(scale, Lp):
        return "Write it out with abs() and powers, which makes the model nonlinear."
    return "Write it out as a nonlinear expression, or as a table with Pyomo's own Piecewise."


def ball_as_sum(form: Form, upper: float, columns: Columns) -> tuple[Form, float, Lever]:
    """norm(x, p) <= r as sum |x|^p <= r^p. Any other shape comes back as it is.

    r may depend on one binary variable b, as it does after `gdp.bigm`: r^p is linear in b too.
    """
    [norm], linear = form.norms, form.nonzeros()
    is_binary = [
        columns.integer[j] and 0 <= columns.lower[j] <= columns.upper[j] <= 1 for j in linear
    ]
    if is_binary not in ([], [True]):
        return form, upper, Lever([1.0])
    radii = [(upper - form.constant - step) / norm.weight for step in (0.0, *linear.values())]
    try:
        budgets = [radius**norm.p if radius >= 0 else -1.0 for radius in radii]
    except OverflowError:
        raise ModelError(f"the bound of {brief(norm.source)} is too large for its p") from None
    if any(radius > 0 and budget < 1e-300 for radius, budget in zip(radii, budgets)):
        raise ModelError(f"the bound of {brief(norm.source)} is too small for its p")
    tightest = min((budget for budget in budgets if budget > 0), default=1.0)
    unit = 1.0 if 1 / _WELL_SCALED <= tightest <= _WELL_SCALED else tightest
    switch = {column: budgets[0] - budgets[1] for column in linear}
    ball = Form()
    ball.add(Form(norm.floor, switch, terms=norm.terms), 1 / unit)
    slopes = [norm.p * b / (r * norm.weight * unit) if r else 0.0 for r, b in zip(radii, budgets)]
    return ball, budgets[0] / unit, Lever(slopes, next(iter(linear), None))


def less_constant(
    lower: float, body: Any, form: Form, upper: float, holds_fixed: bool
) -> tuple[float, float, float]:
    """The limits less the form's constant, and the size of all the constant parts.

    In x + 0.1 + 0.2 == 0.3 the limit is nothing but rounding, and would shut out x = 0.
    """
    low, high = lower - form.constant, upper - form.constant
    size = abs(form.constant)
    if form.is_affine and (holds_fixed or 0 < max(low, -high) <= NEAR_ZERO):
        size = max(size, constant_size(body))
    size += min(abs(lower), abs(upper))
    if 0 < max(low, -high) <= CANCELLED * size:
        low, high = (0.0, 0.0) if low == high else (min(low, 0.0), max(high, 0.0))
    return low, high, size
