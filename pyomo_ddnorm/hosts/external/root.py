"""The bounds and the cuts that a subsolver starts from.

They hold for every feasible point that is no worse than the best.
"""

from dataclasses import replace

import numpy as np

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.hosts.highs.root import root_cuts
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.reformulate.rows import is_tame
from pyomo_ddnorm.search.implied import Implications
from pyomo_ddnorm.search.ledger import Ledger

_SHARE = 0.1  # of the time left
_ROOM = 1e-6  # relative, above the best value
_PADDING = 1e-5  # around a derived bound: solvers misjudge intervals as short as their tolerances


def prepare(ledger: Ledger, box: Domain, wants_cuts: bool) -> tuple[Domain, list[Cut]]:
    """LPs tighten the bounds only if cuts are wanted, a point is known, or a bound is missing."""
    problem, settings, best = ledger.problem, ledger.settings, ledger.best
    if problem.losses:  # no loss is below 0, though the range of its formula may be
        rest = Implications(replace(problem, losses=())).within(box, best)
        ledger.prove(min(rest.least, best) if rest else -np.inf)
    if implied := Implications(problem).within(box, best):
        ledger.prove(min(implied.least, best))
        box = implied.domain
    counted, cuts = problem.entries.variable, list[Cut]()
    is_open = np.isinf(box.upper - box.lower)[counted].any()
    if len(counted) and (wants_cuts or is_open or ledger.point is not None) and not ledger.done:
        diagram = settings.diagram if wants_cuts else "off"
        limits = replace(settings, time_limit=_SHARE * ledger.clock.remaining, diagram=diagram)
        limit = best + _ROOM * (abs(best) + abs(problem.constant))
        boxed = replace(problem, lower=box.lower, upper=box.upper)
        root = root_cuts(boxed, limits, limit, envelopes=False)  # the segments say as much
        box = Domain.box(root.lower, root.upper)
        cuts = list(filter(is_tame, root.cuts))
    return _widened(ledger, box), cuts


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
    ends = np.where(problem.integer, np.floor(ends + _PADDING), ends)  # GLPK takes no other
    return Domain.box(-ends[0] + 0.0, ends[1])
