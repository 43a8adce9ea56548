"""A whole search by a subsolver, in units that suit its absolute tolerances."""

import numpy as np

from pyomo_ddnorm.hosts.external.rounds import Rounds
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.reformulate.backend import BackendError
from pyomo_ddnorm.reformulate.sizes import variable_units
from pyomo_ddnorm.reformulate.units import in_units, row_units
from pyomo_ddnorm.search.implied import Implications
from pyomo_ddnorm.search.incumbents import Incumbents
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.outer.rounds import Round
from pyomo_ddnorm.search.plans import HandOver, UnsupportedModelError

_TIDY = 2.0**7  # a size within this factor of its unit needs no other
_MOST_RUNS = 3
_GAP_SHARE = 0.98  # the rest is for what a point loses on the way back


def search(ledger: Ledger, start: Floats | None) -> HandOver | None:
    if ledger.problem.formulas:  # points of our own can refute a false bound
        ledger.points.finish_first_run()
        ledger.points.test_bound()
    try:
        hand_over = _search_until_units_fit(ledger, start)
    except BackendError as error:
        name, reason = ledger.settings.subsolver, " ".join(str(error).split())[:400]
        refusal = f"subsolver '{name}' refused the model or an option: {reason}"
        if not _has_searched(ledger):
            raise UnsupportedModelError(refusal) from error
        ledger.note(f"The gap stayed open, as in a later round {refusal}")
        return None
    return None if ledger.done else hand_over


def _search_until_units_fit(ledger: Ledger, start: Floats | None) -> HandOver | None:
    """A bound is dropped if the point that came with it shows that the units were far off."""
    before, units = ledger.bound, _units(ledger)
    for runs in range(1, _MOST_RUNS + 1):
        hand_over = _search_in(units, ledger, start if ledger.point is None else ledger.point)
        if runs == _MOST_RUNS or ledger.point is None or ledger.clock.expired:
            break
        used, units = units, _units(ledger)
        if _are_tidy((units / used)[ledger.point != 0]):
            break
        ledger.retract(before)
    return hand_over


def _search_in(units: Floats, ledger: Ledger, start: Floats | None) -> HandOver | None:
    """A user's cuts are in the user's units."""
    if ledger.settings.cut_callback or _are_tidy(np.r_[units, row_units(ledger.problem, units)]):
        return Rounds(ledger, np.ones(len(units))).run(start)
    scaled, hand_overs = _Scaled(ledger, units), list[HandOver | None]()
    scaled.run(
        lambda own, guess: hand_overs.append(Rounds(own, units).run(guess)),
        None if start is None else start / units,
    )
    scaled.pass_notes()
    if scaled.closed and not ledger.done:
        ledger.note(f"No point of {ledger.settings.subsolver} was exact enough to close the gap.")
    return hand_overs[0]


def _units(ledger: Ledger) -> Floats:
    """All are 1 if those of the variables nearly are."""
    problem = ledger.problem
    box = Domain.box(problem.lower, problem.upper)
    if ledger.clock.expired or not (implied := Implications(problem).within(box, np.inf)):
        return np.ones(problem.size)
    units = variable_units(problem, implied.domain, ledger.point)
    return np.ones(problem.size) if _are_tidy(units) else units


def _are_tidy(sizes: Floats) -> bool:
    return bool(((1 / _TIDY <= sizes) & (sizes <= _TIDY)).all())


def _has_searched(ledger: Ledger) -> bool:
    return _has_searched(ledger.true) if isinstance(ledger, Round) else ledger.nodes > 0


class _Scaled(Round):
    def __init__(self, true: Ledger, units: Floats) -> None:
        rel_gap, abs_gap = _GAP_SHARE * true.settings.rel_gap, _GAP_SHARE * true.settings.abs_gap
        super().__init__(true, in_units(true.problem, units), rel_gap=rel_gap, abs_gap=abs_gap)
        self._units = units
        self._incumbents = Incumbents(true, np.zeros(len(units)), units)

    def pass_on(self, point: Floats) -> None:
        if not self.true.offer(point * self._units):
            self._incumbents.accept(point * self._units)

    def true_bound(self, bound: float) -> float:
        return bound
