"""Products of neighbours, written as squares of a chain's links."""

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.presolve.structure.forests import Forest
from pyomo_ddnorm.presolve.structure.forms import Forms, Squares
from pyomo_ddnorm.presolve.structure.sites import Polynomial, sums


def multiplied_out(
    forms: Forms, forest: Forest, crossing: Ints, given: Polynomial, products: sparse.coo_array
) -> tuple[Polynomial, sparse.coo_array]:
    """Turn the squares of some forms into products."""
    square, count = np.searchsorted(forms.squares.form, crossing), len(given.linear)
    weight, matrix = forms.squares.weight[square], forms.matrix[crossing]
    target = forms.squares.target[square] - forms.offset[crossing]
    linear = sums(forest.place, -2 * (matrix.T @ (weight * target)), count)
    size = sums(forest.place, 2 * (abs(matrix).T @ np.abs(weight * target)), count)
    polynomial = given._replace(
        constant=np.r_[given.constant, weight * target**2],
        linear=given.linear + linear,
        linear_size=given.linear_size + size,
    )
    return polynomial, sparse.coo_array(products + matrix.T @ matrix.multiply(weight[:, None]))


def with_products(
    forest: Forest, gain: Floats, offset: Floats, products: sparse.coo_array, given: Polynomial
) -> tuple[Polynomial, Squares] | None:
    """2 q x y = k ((x - a y)^2 - x^2 - a^2 y^2), with k = -q / a for the link's gain a."""
    size, count = len(gain), len(given.linear)
    row, column, values = forest.place[products.row], forest.place[products.col], products.data
    diagonal, above = row == column, row < column
    child, parent = row[above], column[above]
    if (forest.parent[child] != parent).any():
        return None
    weight = -values[above] / gain[child]
    if (weight < 0).any():
        return None
    site = np.r_[row[diagonal], child, parent]
    parts = np.r_[values[diagonal], -weight, -weight * gain[child] ** 2]
    polynomial = given._replace(
        ridge=given.ridge + sums(site, parts, count),
        ridge_size=given.ridge_size + sums(site, np.abs(parts), count),
    )
    return polynomial, Squares(size + 1 + child, weight, -offset[child])
