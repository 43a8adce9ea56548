"""The units in which SCIP sees a problem. Its tolerances are absolute, so they suit numbers near 1.

SCIP's objective is `gain` times ours, and each of its variables is ours divided by a unit.
"""

import math

import numpy as np

from pyomo_ddnorm.hosts.scip.frame import Frame
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.reformulate.sizes import curvature, loss_at_zero, probe
from pyomo_ddnorm.search.settings import Settings

_RESOLVED = 1e-3  # the size, in SCIP's units, at which a gap is far above its tolerances
_LARGEST_COST, _LARGEST_CURVED = 1e6, 1e4  # a curved part stands in a row, with its tolerance


def first_gain(frame: Frame) -> float:
    """A gain from the objective's coefficients, before anything is known of its optimum."""
    problem, units, typical = frame.problem, frame.units, probe(frame.implied.domain, frame.units)
    formula = np.r_[tuple(map(problem.objective_tape.values, (typical, frame.reference)))]
    curved = _largest(np.r_[curvature(problem) * units**2, formula])
    penalties = problem.entries.values(typical)[problem.entries.owner == OBJECTIVE]
    costs = _largest(np.r_[problem.linear * units, penalties])
    if (at_zero := loss_at_zero(problem)) > 0:
        return power_of_two(min(100 / at_zero, _LARGEST_CURVED / (curved or at_zero)))
    if curved > _LARGEST_CURVED or costs > _LARGEST_COST:
        return power_of_two(1e3 / max(curved, costs))
    return power_of_two(1 / min(max(curved, costs) or 1.0, 1.0))


def gain_for(value: float, settings: Settings) -> float:
    """The gain at which SCIP can tell apart what the settings ask for, around this value."""
    tolerance = max(settings.tolerance(value), 1e-7 * abs(value))
    return power_of_two(_RESOLVED / (tolerance or 1e-9))


def epigraph_units(problem: Problem, units: Floats, gain: float) -> Floats:
    """One unit of an entry is one of the objective, a tenth of its budget, or else its value."""
    entries, budget = problem.entries, abs(problem.row_upper)
    alone = (np.diff(problem.rows.indptr) == 0) & (budget > 0) & np.isfinite(budget)
    alone[problem.row_tape.owners] = False
    shares = np.append(np.where(alone, budget / 10, 0.0), 1 / gain)[entries.owner]
    values = np.maximum(entries.values(units), entries.values(-units))
    shares = np.where(shares > 0, shares, np.where((0 < values) & (values < np.inf), values, 1.0))
    sizes = np.exp2(np.round(np.log2(shares / entries.weight)))
    return np.where(entries.is_count, 1.0, sizes)


def power_of_two(number: float) -> float:
    """Scaling by a power of two rounds nothing."""
    return 2.0 ** round(math.log2(number))


def _largest(numbers: Floats) -> float:
    return float(abs(numbers[np.isfinite(numbers)]).max(initial=0))
