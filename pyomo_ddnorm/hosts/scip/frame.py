"""What a run of SCIP is set up from: bounds, units and ranges, given the best point so far."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.problem.convexity import LP_LOSSES
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.problem.ranges import Ranges
from pyomo_ddnorm.problem.squares import with_squares_completed
from pyomo_ddnorm.reformulate.sizes import variable_units
from pyomo_ddnorm.search.implied import Implications, Implied
from pyomo_ddnorm.search.ledger import Ledger

_FAR_OUT = 1e6  # in units: how far a free variable is expected to go, when ranges are judged
_POLE = 1e-9  # SCIP keeps divisors, and the arguments of log, this far from zero
_MISFIT = 1e4
_WIDE = 2e4  # for a larger integer, the factor on its square falls to what SCIP reads as 0
_FEW_STEPS = 100
_CLEARANCE = 1e-3  # in units
_TRADED = 1e-2  # the clearance in that other unit is then still ten times SCIP's tolerance


class Frame(NamedTuple):
    problem: Problem  # with a formula for each loss that has no better form in SCIP
    root: Domain  # the bounds that SCIP gets
    implied: Implied  # at every feasible point
    likely: Ranges  # at those that beat the best, with no free variable far out
    units: Floats
    reference: Floats  # the best point, or the nearest to zero

    @property
    def whole(self) -> Bools:
        return _whole(self.problem, self.units)

    @property
    def relaxes(self) -> bool:
        return bool((self.problem.integer & ~self.whole).any())

    def is_outgrown(self, point: Floats) -> bool:
        return bool((abs(point) > _MISFIT * self.units)[~self.whole].any())

    def misfits(self, later: "Frame") -> bool:
        """Whether a better point has shown these units to be far off."""
        is_coarse = (self.units > _MISFIT * later.units) & (later.reference != 0)
        is_widened = self.whole & ~later.whole
        return bool((is_coarse | is_widened).any()) or self.is_outgrown(later.reference)


class Framer:
    """`implied` is None if the linear rows alone leave no point."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        others = [loss for loss in ledger.problem.losses if loss.kind not in (*LP_LOSSES, "huber")]
        self.problem = problem = ledger.problem.spelling_out(others)
        self._given = Domain.box(problem.lower, problem.upper)
        if any(loss.kind not in LP_LOSSES for loss in ledger.problem.losses):
            # No loss is below 0, though the range of its formula may be.
            smooth = Implications(replace(ledger.problem, losses=()), nonlinear_rows=False)
            ledger.prove(rest.least if (rest := smooth.within(self._given, np.inf)) else -np.inf)
        self._implications = Implications(completed := with_squares_completed(problem))
        self.implied = self._implications.within(self._given, np.inf)
        if self.implied is None:  # nonlinear rows may still hold within their tolerance
            self._implications = Implications(completed, nonlinear_rows=False)
            self.implied = self._implications.within(self._given, np.inf)

    def frame(self) -> Frame | None:
        """Proves what intervals can. None if they leave no better point."""
        ledger, problem, implied = self._ledger, self.problem, self.implied
        better = implied and self._implications.within(implied.domain, ledger.best)
        ledger.prove(min(better.least, ledger.best) if better else ledger.best)
        if implied is None or better is None:
            return None
        units = _units(problem, implied.domain, better.domain, ledger.point)
        reference = problem.snap(np.zeros(problem.size)) if ledger.point is None else ledger.point
        # Only the terms need bounds, and SCIP is wary in its own way of ones that rest on rounding.
        derived = np.isin(np.arange(problem.size), problem.entries.variable) | problem.integer
        roomy = _roomy(better.domain, _coarsest(problem, units * ~_whole(problem, units)))
        ends = np.where(derived, roomy, self._given[:2])
        root = Domain.box(*np.clip(ends, problem.lower, problem.upper))
        return Frame(problem, root, implied, self._likely(better, units), units, reference)

    def _likely(self, better: Implied, units: Floats) -> Ranges:
        box, curved = better.domain.copy(), self._implications.tape.variables
        centre = np.clip(0.0, box.lower, box.upper)
        for bound, sign in ((box.lower, -1), (box.upper, 1)):
            free = curved[np.isinf(bound[curved])]
            bound[free] = (centre + sign * _FAR_OUT * units)[free]
        return (self._implications.within(box, self._ledger.best, _POLE) or better).ranges


def _units(problem: Problem, box: Domain, better: Domain, point: Floats | None) -> Floats:
    """A large integer gets a unit too, unless the `better` points leave it only a few steps.

    SCIP would take its slope for 0, however far it can go.
    """
    is_wide = problem.integer & (better.upper - better.lower > _FEW_STEPS)
    is_wide &= np.maximum(-box.lower, box.upper) > _WIDE
    if is_wide.any():
        relaxed = replace(problem, integer=problem.integer & ~is_wide)
        is_wide &= variable_units(relaxed, box, point) > _WIDE
        problem = replace(problem, integer=problem.integer & ~is_wide)
    return variable_units(problem, box, point)


def _whole(problem: Problem, units: Floats) -> Bools:
    """The integers that SCIP keeps whole. One that has a unit is continuous there."""
    return problem.integer & (units == 1)


def _coarsest(problem: Problem, units: Floats) -> Floats:
    """Each unit, or a share of a far larger one for which SCIP may trade it in an equation."""
    cells = sparse.coo_array(problem.rows[problem.row_lower == problem.row_upper])
    cells.eliminate_zeros()
    peaks = np.zeros(cells.shape[0])
    np.maximum.at(peaks, cells.row, np.abs(cells.data) * units[cells.col])
    coarsest = units.copy()
    np.maximum.at(coarsest, cells.col, _TRADED * peaks[cells.row] / np.abs(cells.data))
    return coarsest * (units > 0)


def _roomy(derived: Domain, units: Floats) -> tuple[Floats, Floats]:
    """Bounds that are clear of SCIP's tolerances, and on the same side of 0.

    Where rows pin a variable, its derived bounds are a hair apart, or a hair from the rows' own
    limits. SCIP's presolve then fixes it at the wrong one, and finds the rest infeasible.
    """

    def lowered(bound: Floats) -> Floats:
        wider = bound - _CLEARANCE * units
        return np.where(bound >= 0, np.maximum(wider, bound / 2), wider)

    return lowered(derived.lower), 0.0 - lowered(-derived.upper)
