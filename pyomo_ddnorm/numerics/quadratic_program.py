"""A convex quadratic program, solved for the sake of its point. It proves nothing.

Minimise g'd + d'Hd / 2, with bounds on d and on the rows Jd. The rows are slightly soft, so there
is always an answer, and one that cannot be met shows as a huge multiplier.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from pyomo_ddnorm.numerics.arrays import Bools, Floats

_SOFT = 1e-9  # what is added to the diagonal of a scaled system, so that it is never singular
HELD = 1e30
_HUGE = 1e5
_ACCURACY = 1e-9
_GUESSES, _BARRIER_STEPS = 4, 30
_SMALL, _DENSE = 150, 0.2  # a system of this order, or with this share of nonzeros, is dense
_FILLS_IN = 2000  # a smaller sparse system is cheap even if its factors are full

Solve = Callable[[Floats], Floats]


class Minimum(NamedTuple):
    """g + H step + J'multipliers is 0 in each variable that is not on a bound."""

    step: Floats
    multipliers: Floats
    is_feasible: bool
    products: float  # roughly how many the solve took


class KktSystem:
    """[H J'; J 0], with each row and column multiplied by its `scale` to bring its size near 1."""

    def __init__(self, hessian: Any, jacobian: Any) -> None:
        self.size = hessian.shape[0]
        order = self.size + jacobian.shape[0]
        cells = _nonzeros(hessian) + 2 * _nonzeros(jacobian)
        self.is_dense = order <= _SMALL or cells > _DENSE * order**2
        self.products = 0.0
        self.matrix: Any
        self.scale = np.ones(order)
        if self.is_dense:
            self.matrix = np.zeros((order, order))
            self.matrix[: self.size, : self.size] = as_dense(hessian)
            self.matrix[self.size :, : self.size] = as_dense(jacobian)
            self.matrix[: self.size, self.size :] = self.matrix[self.size :, : self.size].T
            self._equilibrate(self.matrix**2)
            self.matrix *= np.outer(self.scale, self.scale)
        else:
            top, rows = sparse.coo_array(hessian), sparse.coo_array(jacobian)
            every, below = np.arange(order), rows.row + self.size
            places = (
                np.concatenate([top.row, below, rows.col, every]),
                np.concatenate([top.col, rows.col, below, every]),
            )
            values = np.concatenate([top.data, rows.data, rows.data, np.zeros(order)])
            self.matrix = sparse.csc_array((values, places), (order, order))
            self._equilibrate(self.matrix.power(2))
            columns = np.repeat(every, np.diff(self.matrix.indptr))
            self.matrix.data *= self.scale[self.matrix.indices] * self.scale[columns]
            self._diagonal = np.flatnonzero(self.matrix.indices == columns)
            self._shifted = self.matrix.copy()
        self.products += 30 * (order**2 if self.is_dense else 10 * cells) + 4e5

    def _equilibrate(self, squares: Any) -> None:
        """Ruiz's method."""
        for _ in range(5):
            lengths = self.scale * np.sqrt(squares @ self.scale**2)
            self.scale /= np.sqrt(np.where(lengths > 0, lengths, 1.0))

    def factor_products(self) -> float:
        """What one factorisation may take, which cannot be cut short.

        A sparse one fills in only within its envelope, if the few long rows come last.
        """
        order = len(self.scale)
        if self.is_dense or order < _FILLS_IN:
            return order**3 / 3
        short = np.flatnonzero(np.diff(self.matrix.indptr) <= order**0.5)
        border = order - len(short)
        if not len(short):
            return order**3 / 3
        core = self.matrix[:, short][short].tocsc()
        places = np.argsort(reverse_cuthill_mckee(core, symmetric_mode=True))
        widths = places - np.minimum.reduceat(places[core.indices], core.indptr[:-1])
        return float(np.square(widths + float(border)).sum()) + border**3 / 3

    def factor(self, diagonal: Floats) -> Solve:
        """Of the scaled matrix plus a diagonal, which is positive on H and negative below it."""
        if self.is_dense:
            self.products += len(diagonal) ** 3 / 10 + 2e5
            factors, pivots, _ = lapack.dgetrf(self.matrix + np.diag(diagonal), overwrite_a=True)
            return lambda right: lapack.dgetrs(factors, pivots, right)[0]
        self._shifted.data[self._diagonal] = self.matrix.data[self._diagonal] + diagonal
        try:  # a quasi-definite matrix needs no pivoting
            factors = splu(self._shifted, "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=1)
        except RuntimeError:
            return partial(np.full_like, fill_value=np.nan)
        self.products += 100 * factors.nnz + 1000 * len(diagonal) + 5e5
        return factors.solve


def as_dense(matrix: Any) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _nonzeros(matrix: Any) -> int:
    return matrix.nnz if sparse.issparse(matrix) else int(np.count_nonzero(matrix))


def minimise(
    hessian: Any,
    gradient: Floats,
    jacobian: Any,
    lower: Floats,
    upper: Floats,
    affords: Callable[[float], bool] = lambda products: True,
) -> Minimum | None:
    """The bounds are those of d and then of Jd. The first guess holds the bounds that 0 is on.

    None if the caller does not afford the products of one of the factorisations.
    """
    system = KktSystem(hessian, jacobian)
    size, scale = system.size, system.scale
    unit = np.concatenate([scale[:size], 1 / scale[size:]])
    may_factor = partial(affords, system.factor_products())
    program = _Program(system, gradient * scale[:size], lower / unit, upper / unit, may_factor)
    try:
        with np.errstate(all="ignore"):
            values, multipliers = program.solve()
    except _TooCostly:
        return None
    step = np.clip(values[:size] * scale[:size], lower[:size], upper[:size])
    step = np.where(values[:size] <= program.lower[:size], lower[:size], step)
    step = np.where(values[:size] >= program.upper[:size], upper[:size], step)
    is_feasible = np.abs(multipliers).max(initial=0.0) < _HUGE * program.magnitude
    return Minimum(step, multipliers * scale[size:], is_feasible, system.products)


class _TooCostly(Exception):
    """The caller does not afford the next factorisation."""


class _Program:
    """In scaled units. Its `values` are d and then the rows' levels s, which should equal Jd."""

    def __init__(
        self,
        system: KktSystem,
        gradient: Floats,
        lower: Floats,
        upper: Floats,
        may_factor: Callable[[], bool],
    ) -> None:
        self._may_factor = may_factor
        self.system, self.size = system, system.size
        self.gradient, self.lower, self.upper = gradient, lower, upper
        self.is_fixed = lower == upper
        self.start = np.clip(0.0, lower, upper)
        self.magnitude = max(np.abs(gradient).max(), np.abs(self.start).max(), 1e-100)

    def solve(self) -> tuple[Floats, Floats]:
        """Guess which bounds hold, and mend the guess. If that fails, follow the central path."""
        near = _ACCURACY * self.magnitude
        on_lower, on_upper = self.lower >= -near, self.upper <= near
        for _ in range(_GUESSES):
            values, multipliers = self._on_face(on_lower, on_upper, self.start)
            forces, misses = self._residuals(values, multipliers)
            if not np.abs(misses).max(initial=0.0) <= 100 * near:
                break
            to_lower = np.where(on_lower, forces > -near, values < self.lower - near)
            to_upper = np.where(on_upper, forces < near, values > self.upper + near)
            if ((to_lower == on_lower) & (to_upper == on_upper) | self.is_fixed).all():
                return values, multipliers
            on_lower, on_upper = to_lower | self.is_fixed, to_upper
        inside, multipliers, on_lower, on_upper = self._central_path()
        values, exact = self._on_face(on_lower, on_upper, inside, multipliers)
        misses = self._residuals(np.clip(values, self.lower, self.upper), exact)[1]
        is_better = np.abs(misses).max(initial=0.0) <= 100 * near
        is_better &= bool((np.abs(values - np.clip(values, self.lower, self.upper)) <= near).all())
        if is_better:
            return values, exact
        return self._projected(on_lower, on_upper, inside), multipliers

    def _projected(self, on_lower: Bools, on_upper: Bools, start: Floats) -> Floats:
        """The nearest values that are on these bounds and meet the rows."""
        held = on_lower | on_upper
        values = np.where(on_lower, self.lower, np.where(on_upper, self.upper, start))
        changes = self._newton(np.where(held, HELD, 1.0))
        for _ in range(2):
            misses = self._residuals(values, np.zeros(len(values) - self.size))[1]
            values = np.where(held, values, values + changes(0 * values, misses)[0])
        return values

    def _residuals(self, values: Floats, multipliers: Floats) -> tuple[Floats, Floats]:
        """The Lagrangian's slope in each value, and Jd - s."""
        size = self.size
        products = self.system.matrix @ np.concatenate([values[:size], multipliers])
        forces = np.concatenate([self.gradient + products[:size], -multipliers])
        return forces, products[size:] - values[size:]

    def _newton(self, stiffness: Floats) -> Callable[[Floats, Floats], tuple[Floats, Floats]]:
        """Gives the changes of values and multipliers that cancel forces and misses, if each
        value resists with its stiffness.
        """
        if not self._may_factor():
            raise _TooCostly
        size = self.size
        give = 1 / np.maximum(stiffness[size:], 1 / HELD)
        solve = self.system.factor(np.concatenate([stiffness[:size] + _SOFT, -give - _SOFT]))

        def changes(forces: Floats, misses: Floats) -> tuple[Floats, Floats]:
            step = solve(np.concatenate([-forces[:size], -misses - give * forces[size:]]))
            levels = self.system.matrix @ np.concatenate([step[:size], 0 * give])
            moved = np.where(give > 1, levels[size:] + misses, give * (step[size:] - forces[size:]))
            return np.concatenate([step[:size], moved]), step[size:]

        return changes

    def _on_face(
        self, on_lower: Bools, on_upper: Bools, start: Floats, multipliers: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """The minimum with some values held on their bounds, and no bounds on the others."""
        held = on_lower | on_upper
        values = np.where(on_lower, self.lower, np.where(on_upper, self.upper, start))
        if multipliers is None:
            multipliers = np.zeros(len(values) - self.size)
        multipliers = np.where(held[self.size :], multipliers, 0.0)
        changes = self._newton(np.where(held, HELD, 0.0))
        for _ in range(3):  # the later steps take out what softness has left
            step, rise = changes(*self._residuals(values, multipliers))
            values = np.where(held, values, values + step)
            multipliers = np.where(held[self.size :], multipliers + rise, 0.0)
        return values, multipliers

    def _central_path(self) -> tuple[Floats, Floats, Bools, Bools]:
        """Mehrotra's method. Returns values, multipliers, and which bounds hold."""
        below = np.flatnonzero(np.isfinite(self.lower) & ~self.is_fixed)
        above = np.flatnonzero(np.isfinite(self.upper) & ~self.is_fixed)
        places = np.concatenate([below, above])
        signs = np.repeat([1.0, -1.0], [len(below), len(above)])
        bounds = np.concatenate([self.lower[below], self.upper[above]])
        spread = partial(np.bincount, places, minlength=len(self.start))
        values, multipliers = self.start.copy(), np.zeros(len(self.start) - self.size)
        slacks = np.maximum(signs * (values[places] - bounds), self.magnitude)
        duals = self.magnitude**2 / slacks
        for _ in range(_BARRIER_STEPS if len(places) else 0):
            forces, misses = self._residuals(values, multipliers)
            misses -= _SOFT * multipliers
            gaps = signs * (values[places] - bounds) - slacks
            mean = slacks @ duals / len(places)
            error = max(np.abs(gaps).max(), np.abs(misses).max(initial=0.0)) / self.magnitude
            if not max(mean / self.magnitude**2, error * _ACCURACY**0.5) > _ACCURACY**1.5:
                break
            changes = self._newton(np.where(self.is_fixed, HELD, spread(duals / slacks)))
            aims = np.zeros(len(places))  # for each product of a slack and its dual
            for _ in range(2):
                step, rise = changes(
                    forces - spread(signs * (aims - duals * gaps) / slacks), misses
                )
                widening = signs * step[places] + gaps
                growth = (aims - duals * widening) / slacks - duals
                length = 1 / max(1.0, (-widening / slacks).max(), (-growth / duals).max())
                reached = (slacks + length * widening) @ (duals + length * growth) / len(places)
                aims = reached**3 / mean**2 - widening * growth
            if not np.isfinite(step.sum()):
                break
            length *= 0.995
            values, multipliers = values + length * step, multipliers + length * rise
            slacks, duals = slacks + length * widening, duals + length * growth
        holds = duals > slacks
        on_lower = self.is_fixed | (spread(holds & (signs > 0)) > 0)
        return values, multipliers, on_lower, spread(holds & (signs < 0)) > 0
