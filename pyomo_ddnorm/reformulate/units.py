"""A problem in units, all powers of two, in which its variables, terms and rows are near 1."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.units import power_of_two
from pyomo_ddnorm.presolve.scaling import stretched
from pyomo_ddnorm.problem.entries import OBJECTIVE, Entries
from pyomo_ddnorm.problem.formula import substitute, times
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.base import Scale, Stretched
from pyomo_ddnorm.scales.pieces import C0, C1, C2, COEF

_LARGEST_PART = 1e3  # of a row, or its rounding would come near a solver's tolerance


@dataclass(frozen=True)
class _Resized(Scale):
    """scale(width x) / height."""

    scale: Scale
    width: float
    height: float
    name = "resized"

    @property
    def may_jump(self) -> bool:
        return self.scale.may_jump

    def value(self, x: Floats) -> Floats:
        return self.scale.value(self.width * x) / self.height

    def pieces(self, negative: bool) -> list[list[float]]:
        pieces = np.array(Stretched(self.scale, self.width).pieces(negative))
        pieces[:, [C0, C1, C2, COEF]] /= self.height
        return pieces.tolist()


def in_units(problem: Problem, units: Floats) -> Problem:
    """Its variables are x / units, and its objective has the same values. Its scales are exact."""
    entries = _resized(problem.entries, units)
    row_unit = np.append(row_units(problem, units), 1.0)  # OBJECTIVE indexes the last
    return replace(
        stretched(problem, units, row_unit[:-1]),
        entries=replace(entries, weight=entries.weight / row_unit[entries.owner]),
        formulas={
            row: substitute(formula, lambda j: times(float(units[j]), ("x", j)))
            for row, formula in problem.formulas.items()
        },
    )


def row_units(problem: Problem, units: Floats) -> Floats:
    """The middle of the sizes of each row's parts. A row with a formula keeps its unit."""
    cells, entries = sparse.coo_array(problem.rows), problem.entries
    rows = np.r_[cells.row, entries.owner]
    sizes = np.r_[np.abs(cells.data) * units[cells.col], term_sizes(entries, units)]
    kept = (rows != OBJECTIVE) & (sizes > 0) & ~np.isin(rows, list(problem.formulas))
    count = len(problem.row_upper)
    totals = np.bincount(rows[kept], np.log2(sizes[kept]), count)
    middles = np.exp2(totals / np.maximum(np.bincount(rows[kept], minlength=count), 1))
    np.maximum.at(middles, rows[kept], sizes[kept] / _LARGEST_PART)
    return power_of_two(middles)


def term_sizes(entries: Entries, units: Floats) -> Floats:
    """What each entry is worth at one unit of its variable."""
    return np.maximum(entries.values(units), entries.values(-units))


def _resized(entries: Entries, units: Floats) -> Entries:
    """A count stays as it is."""
    if not len(entries):
        return entries
    values = term_sizes(entries, units) / entries.weight
    heights = power_of_two(np.where(values > 0, values, 1.0))
    widths = np.where(entries.is_count, 1.0, units[entries.variable])
    kinds, scale = np.unique([entries.scale, widths, heights], axis=1, return_inverse=True)
    scales = tuple(
        entries.scales[int(s)]
        if width == height == 1
        else _Resized(entries.scales[int(s)], width, height)
        for s, width, height in kinds.T.tolist()
    )
    return replace(entries, scales=scales, scale=scale.ravel(), weight=entries.weight * heights)
