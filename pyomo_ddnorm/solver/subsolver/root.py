"""The bounds and the cuts that a subsolver starts from.

They hold for every feasible point that is no worse than the best.
"""

from dataclasses import replace

import numpy as np

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.hosts.highs.root import root_cuts
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.search.implied import Implications
from pyomo_ddnorm.search.ledger import Ledger

_SHARE = 0.1  # of the time left
_LEAST_CELL = 1e-4  # of a cut's largest
_ROOM = 1e-6  # relative, above the best value
_PADDING = 1e-5  # around a derived bound: solvers misjudge intervals as short as their tolerances


def prepare(ledger: Ledger, box: Domain, wants_cuts: bool) -> tuple[Domain, list[Cut]]:
    """LPs tighten the bounds only if cuts are wanted, a point is known, or a bound is missing."""
    problem, settings, best = ledger.problem, ledger.settings, ledger.best
    if implied := Implications(problem).within(box, best):
        ledger.prove(min(implied.least, best))
        box = implied.domain
    counted, cuts = problem.entries.variable, list[Cut]()
    is_open = np.isinf(box.upper - box.lower)[counted].any()
    if len(counted) and (wants_cuts or is_open or ledger.point is not None) and not ledger.done:
        diagram = settings.diagram if wants_cuts else "off"
        limits = replace(settings, time_limit=_SHARE * ledger.clock.remaining, diagram=diagram)
        limit = best + _ROOM * (abs(best) + abs(problem.constant))
        root = root_cuts(replace(problem, lower=box.lower, upper=box.upper), limits, limit)
        box = Domain.box(root.lower, root.upper)
        cuts = [
            cut for cut in root.cuts if wants_cuts and _adds_to_segments(cut, problem.size, box)
        ]
    return _widened(ledger, box), cuts


def is_well_scaled(cut: Cut) -> bool:
    """A solver takes a small coefficient for 0, and the cut would then be false."""
    sizes = np.abs(cut.coefficients)
    least = max(_LEAST_CELL * sizes.max(initial=0.0), 1e-8)
    return bool(len(sizes) and np.isfinite(cut.bound) and sizes.min() >= least)


def _widened(ledger: Ledger, box: Domain) -> Domain:
    """It holds the best point. Derived bounds go only to terms, and to formulas that lack any."""
    problem, every = ledger.problem, np.arange(ledger.problem.size)
    given, ends = np.array([-problem.lower, problem.upper]), np.array([-box.lower, box.upper])
    if ledger.point is not None:
        ends = np.maximum(ends, [-ledger.point, ledger.point])
    sizes = np.minimum(np.abs(ends), 1e300)
    padding = np.minimum(_PADDING * (1 + sizes), np.where(ends > 0, np.inf, sizes / 2))
    is_wanted = np.isin(every, problem.entries.variable) | (
        np.isin(every, problem.row_tape.variables) & np.isinf(given)
    )
    ends = np.where(is_wanted, np.minimum(ends + padding * ~problem.integer, given), given)
    return Domain.box(-ends[0] + 0.0, ends[1])


def _adds_to_segments(cut: Cut, size: int, box: Domain) -> bool:
    """On one side of zero, the segments already imply a concave term's envelope."""
    if not is_well_scaled(cut):
        return False
    j = cut.columns[0]
    return cut.kind != "envelope" or bool(j < size and box.lower[j] < 0 < box.upper[j])
