"""The smooth part of an objective, as the fields of a `Problem`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.modeling import formulas
from pyomo_ddnorm.modeling.data_matrix import read_only
from pyomo_ddnorm.modeling.form import Form
from pyomo_ddnorm.modeling.magnitudes import is_ordinary
from pyomo_ddnorm.modeling.matrices import same_matrix
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.formula import Formula
from pyomo_ddnorm.problem.losses import Loss
from pyomo_ddnorm.problem.matrices import as_rows, split_form, summed_loss

# Multiplied out, a (x - c)^2 has rounding errors of about 1e-16 a c^2. This caps their sum.
_LARGEST_EXPANDED = 1e4


def smooth_fields(
    form: Form, size: int, known: Sequence[Any]
) -> tuple[dict[str, Any], Formula | None]:
    """The fields, and a formula for what fits none. A matrix equal to a `known` one becomes it."""
    whole, expanded = _sort_squares(form.squares)
    losses = [replace(loss, weights=a * loss.weights) for a, loss in form.losses if a > 0]
    for kind, summands in ("squared", whole), ("logistic", [s for s in form.softplus if s[0] > 0]):
        if summands:
            losses.append(summed_loss(kind, summands, size))
            read_only(losses[-1].matrix)
    rest = Form(
        softplus=[item for item in form.softplus if item[0] < 0],
        losses=[item for item in form.losses if item[0] < 0],
        formulas=form.formulas,
    )
    parts = list(formulas.curved(rest))
    fields = _polynomial(form, [*form.products, *((a, u, u) for a, u in expanded)], size)
    fields["losses"] = tuple(_reusing(loss, known) for loss in losses)
    return fields, formulas.total(parts) if parts else None


def _sort_squares(squares: list[tuple[float, Form]]) -> tuple[list[Any], list[Any]]:
    """Those that stay whole in a loss, and those to multiply out."""
    single = [_has_one_ordinary_term(base) for _, base in squares]
    shift = sum(abs(a) * u.constant * u.constant for (a, u), alone in zip(squares, single) if alone)
    whole, expanded = [], []
    for (weight, base), alone in zip(squares, single):
        if weight < 0 or alone and (base.constant == 0 or shift <= _LARGEST_EXPANDED):
            expanded.append((weight, base))
        elif weight:
            whole.append((weight, base))
    return whole, expanded


def _has_one_ordinary_term(base: Form) -> bool:
    """An extreme coefficient stays in a loss, where it is noticed before its square is lost."""
    coefficients = base.nonzeros().values()
    return len(coefficients) == 1 and is_ordinary((a := sum(coefficients)) * a)


def _reusing(loss: Loss, known: Sequence[Any]) -> Loss:
    if not any(matrix is loss.matrix for matrix in known):
        for matrix in known:
            if same_matrix(matrix, loss.matrix):
                return replace(loss, matrix=matrix)
    return loss


def _polynomial(form: Form, products: list[tuple[float, Form, Form]], size: int) -> dict[str, Any]:
    constant, linear = form.constant, np.zeros(size)
    linear[list(form.linear)] = list(form.linear.values())
    if not (form.pairs or products):
        return {"constant": constant, "linear": linear}
    values, i, j = np.fromiter(chain.from_iterable(form.pairs), float).reshape(-1, 3).T
    matrix = sparse.csr_array(
        (values, (i.astype(np.int64), j.astype(np.int64))), shape=(size, size)
    )
    if products:  # sum of w (a'x + c) (b'x + d)
        weights, left, right = zip(*products)
        w = np.array(weights)
        a, c = _arrays(left, size)
        b, d = _arrays(right, size) if form.products else (a, c)
        matrix = matrix + a.T @ b.multiply(w[:, None])
        linear += a.T @ (w * d) + b.T @ (w * c)
        constant += math.fsum(w * c * d)
    return {"constant": constant, "linear": linear} | split_form(matrix)


def _arrays(forms: Sequence[Form], size: int) -> tuple[Any, Floats]:
    return as_rows([u.linear for u in forms], size), np.array([u.constant for u in forms])
