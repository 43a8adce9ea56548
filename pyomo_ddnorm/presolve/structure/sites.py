"""The costs of forms, gathered by *site*: one number of which several forms are multiples."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.numerics.tolerances import ROW_ROUNDING, ROW_TOLERANCE
from pyomo_ddnorm.presolve.structure.forms import Forms, Squares
from pyomo_ddnorm.problem.problem import Problem

_ROUNDING = 8 * UNIT
_CANCELLED = 1e-9  # the share of a constant that may be the rounding of larger ones


class Placement(NamedTuple):
    """Each form is factor * (the value of its site) + shift."""

    site: Ints
    factor: Floats
    shift: Floats

    def of(self, forms: Ints | slice) -> "Placement":
        return Placement(self.site[forms], self.factor[forms], self.shift[forms])


class Polynomial(NamedTuple):
    """constant + sum of linear t + ridge t^2 over the sites t. The sizes ignore cancellation."""

    constant: Floats  # its parts
    linear: Floats
    ridge: Floats
    linear_size: Floats
    ridge_size: Floats


class Costs(NamedTuple):
    """A site t lies in [lower, upper], and costs value + slope (t - at) + curve (t - at)^2 >= 0.

    The true slope is within `doubt` of that. The smooth objective is at least `floor` plus these.
    """

    lower: Floats
    upper: Floats
    at: Floats
    value: Floats
    slope: Floats
    curve: Floats
    doubt: Floats
    floor: float

    def rounding(self, ceiling: float) -> float:
        """What the doubts can cost at points that are worth at most `floor` + ceiling."""
        unsure = np.flatnonzero(self.doubt)
        curve, slope = self.curve[unsure], np.abs(self.slope[unsure])
        with np.errstate(all="ignore"):
            way = np.where(curve > 0, np.sqrt(ceiling / curve) + slope / curve, ceiling / slope)
        way = np.fmin(np.where(curve < 0, np.inf, way), self.upper[unsure] - self.lower[unsure])
        return float(self.doubt[unsure] @ way)


class Smooth(NamedTuple):
    """The objective without its terms, by site. `columns` places the problem's columns."""

    columns: Placement
    polynomial: Polynomial
    squares: Squares
    rounded: bool  # the squares' targets are

    def costs(self, lower: Floats, upper: Floats) -> Costs | None:
        return site_costs(self.polynomial, self.squares, self.rounded, lower, upper)

    def plus(self, slopes: Floats, errors: Floats) -> "Smooth":
        """With a further linear cost for each column, which may be off by its error."""
        site, factor, shift = self.columns
        given, count = self.polynomial, len(self.polynomial.linear)
        sizes = (np.abs(slopes) + errors / _ROUNDING) * np.abs(factor)
        polynomial = given._replace(
            constant=np.r_[given.constant, slopes * shift, -errors @ np.abs(shift)],
            linear=given.linear + sums(site, slopes * factor, count),
            linear_size=given.linear_size + sums(site, sizes, count),
        )
        return self._replace(polynomial=polynomial)


def site_ranges(forms: Forms, placed: Placement, count: int) -> tuple[Floats, Floats]:
    bounded = np.flatnonzero((forms.lower > -np.inf) | (forms.upper < np.inf))
    site, factor, shift = placed.of(bounded)
    ends = (forms.lower[bounded] - shift) / factor, (forms.upper[bounded] - shift) / factor
    lower, upper = np.full(count, -np.inf), np.full(count, np.inf)
    np.maximum.at(lower, site, np.minimum(*ends))
    np.minimum.at(upper, site, np.maximum(*ends))
    if forms.moves_jumps:  # rounding must not put all of a range beyond a jump that it reaches
        shifts = np.zeros(count)
        np.maximum.at(shifts, placed.site, np.abs(forms.offset / placed.factor))
        lower -= ROW_ROUNDING * (np.abs(lower) + shifts)
        upper += ROW_ROUNDING * (np.abs(upper) + shifts)
    return lower, upper


def site_blurs(forms: Forms, placed: Placement, count: int) -> Floats:
    """By how much rounding may keep a site from a term's zero, as in l0(3 x - 0.3) with x >= 0.1.

    The problem accepts that zero, so a bound must allow for it.
    """
    sizes, blurs = np.abs(forms.offset), np.zeros(count)
    misses = ROW_ROUNDING * sizes + np.minimum(_CANCELLED * sizes, ROW_TOLERANCE)
    np.maximum.at(blurs, placed.site, misses / np.abs(placed.factor))
    return blurs


def column_costs(
    problem: Problem, placed: Placement, squares: Squares, count: int
) -> tuple[Polynomial, Squares]:
    """The problem's linear and ridge parts and the given squares, in terms of the sites."""
    site, factor, shift = placed.of(slice(problem.size))
    whole = np.flatnonzero((problem.ridge > 0) & (shift != 0))  # multiplied out, these would cancel
    ridge = problem.ridge.copy()
    ridge[whole] = 0.0
    form, weight = np.r_[squares.form, whole], np.r_[squares.weight, problem.ridge[whole]]
    target = np.r_[squares.target, np.zeros(len(whole))] - placed.shift[form]
    stretch = placed.factor[form]
    linear, cross, square = problem.linear * factor, 2 * ridge * shift * factor, ridge * factor**2
    polynomial = Polynomial(
        np.r_[problem.constant, problem.linear * shift, ridge * shift**2],
        *(sums(site, part, count) for part in (linear + cross, square)),
        *(sums(site, part, count) for part in (np.abs(linear) + np.abs(cross), np.abs(square))),
    )
    return polynomial, Squares(placed.site[form], weight * stretch**2, target / stretch)


def sums(index: Ints, values: Floats | Ints, count: int) -> Floats:
    return np.bincount(index, values, count).astype(float, copy=False)


def site_costs(
    polynomial: Polynomial, squares: Squares, rounded: bool, lower: Floats, upper: Floats
) -> Costs | None:
    """None if some site's cost has no least value. `rounded` says that the targets are."""
    if (lower > upper).any():
        return None
    site, weight, target = squares
    count, linear = len(lower), polynomial.linear
    cancelled = polynomial.ridge_size - np.maximum(polynomial.ridge, 0.0)
    ridge = polynomial.ridge - np.where(cancelled > 0, _ROUNDING * polynomial.ridge_size, 0.0)
    curve, at = ridge + sums(site, weight, count), np.zeros(count)

    def slope_at(t: Floats) -> Floats:
        return linear + 2 * ridge * t + 2 * sums(site, weight * (t[site] - target), count)

    convex = curve > 0
    for _ in range(2):  # the second step lands on a lone target exactly
        at[convex] -= slope_at(at)[convex] / (2 * curve[convex])
    if not convex.all():
        bent = curve < 0
        if np.isinf(upper[bent] - lower[bent]).any():
            return None
        at[bent] = (lower[bent] + upper[bent]) / 2
        slope = slope_at(at)
        at = np.where(convex | ~bent & (slope == 0), at, np.where(slope > 0, lower, upper))
    at = np.clip(at, lower, upper)
    if not np.isfinite(at).all():
        return None
    slope, miss = slope_at(at), at[site] - target
    blur = weight * (np.abs(miss) + rounded * np.abs(target))
    size = polynomial.linear_size + 2 * polynomial.ridge_size * np.abs(at)
    doubt = _ROUNDING * (size + 2 * sums(site, blur, count))
    if (~convex & (np.abs(slope) < 2 * doubt) & np.isinf(upper - lower)).any():
        return None
    dips = convex & np.where(slope > 0, at > lower, at < upper)
    value = np.zeros(count)
    value[dips] = slope[dips] ** 2 / (4 * curve[dips])
    parts = np.r_[polynomial.constant, at * (linear + ridge * at) - value, weight * miss**2]
    sizes = np.abs(polynomial.constant).sum() + size @ np.abs(at) + 2 * blur @ np.abs(miss)
    floor = math.fsum(parts[parts != 0].tolist()) - _ROUNDING * sizes
    return Costs(lower, upper, at, value, slope, curve, doubt, floor)
