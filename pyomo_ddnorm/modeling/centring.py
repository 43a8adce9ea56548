"""Products far from the origin, such as (t - 1.7e9) (u - 1.7e9), get variables for their factors.

Multiplied out as they stand, their parts would cancel to nothing but rounding.
"""

from typing import Any

from pyomo.core.expr import LinearExpression

from pyomo_ddnorm.modeling.columns import Columns
from pyomo_ddnorm.modeling.form import Form

_FAR = 1e10  # the product of the factors' distances from the origin
_LARGE = 1e4  # a smaller constant is rounded by less than any gap


def centre_products(form: Form, columns: Columns) -> None:
    """All factors that are parallel to a far one use its variable, so a convex sum stays so."""
    centres: dict[tuple[Any, ...], Form] = {}
    concave = [(weight, u, u) for weight, u in form.squares if weight < 0]
    for weight, u, v in [*form.products, *concave]:
        if abs(weight * u.constant * v.constant) > _LARGE and _distance(u) * _distance(v) > _FAR:
            centres.setdefault(_direction(u), u)
            centres.setdefault(_direction(v), v)
    if not centres:
        return
    own = {direction: _column(u, columns) for direction, u in centres.items()}

    def centred(u: Form) -> Form:
        if (centre := centres.get(direction := _direction(u))) is None:
            return u
        ratio = _leading(u) / _leading(centre)
        return Form.affine(u.constant - ratio * centre.constant, {own[direction]: ratio})

    form.squares = [(weight, centred(u)) for weight, u in form.squares]
    form.products = [(weight, centred(u), centred(v)) for weight, u, v in form.products]


def _distance(u: Form) -> float:
    return abs(u.constant) / max(map(abs, u.linear.values()))


def _leading(u: Form) -> float:
    return min(u.nonzeros().items())[1]


def _direction(u: Form) -> tuple[Any, ...]:
    leading = _leading(u)
    return tuple(sorted((j, a / leading) for j, a in u.nonzeros().items()))


def _column(u: Form, columns: Columns) -> int:
    linear = u.nonzeros()
    spelling = LinearExpression(
        constant=u.constant,
        linear_coefs=list(linear.values()),
        linear_vars=[columns.owners[j] for j in linear],
    )
    return columns.argument(linear, u.constant, spelling, netted=False)
