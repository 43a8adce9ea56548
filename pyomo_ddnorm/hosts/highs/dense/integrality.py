"""When to make cuts from integrality: in every round at the root, and below it while they pay."""

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.hosts.highs.dense.integer_cuts import integer_cuts
from pyomo_ddnorm.hosts.highs.milp.kinds import has_counts, is_milp
from pyomo_ddnorm.hosts.highs.workspace import Workspace

_ROOT_ROUNDS, _MOST_AT_ROOT, _MOST_BELOW = 15, 40, 10
_LEAST_PAUSE, _MOST_PAUSE, _PACE = 2.0, 100.0, 1.2  # nodes between two tries
_WORTHWHILE = 0.15  # of a node's gap


class IntegerCutter:
    """All its cuts hold on the whole root. `bounds` are a node's, one for each round so far."""

    def __init__(self, space: Workspace) -> None:
        self._space, problem = space, space.model.problem
        trial = has_counts(problem) and is_milp(problem)  # its counts are about to get binaries
        self._in_use = problem.integer.any() and space.settings.method != "paper" and not trial
        self._pause, self._wait, self._trying = _LEAST_PAUSE, 0.0, False

    def at_root(self, bounds: list[float]) -> list[Cut]:
        return self._cuts(_MOST_AT_ROOT) if self._in_use and len(bounds) <= _ROOT_ROUNDS else []

    def below_root(self, bounds: list[float]) -> list[Cut]:
        if not self._in_use or len(bounds) > 1:
            return []
        self._wait -= 1
        if self._wait > 0:
            return []
        self._wait = self._pause = min(_PACE * self._pause, _MOST_PAUSE)
        cuts = self._cuts(_MOST_BELOW)
        self._trying = bool(cuts)
        return cuts

    def observe(self, bounds: list[float]) -> None:
        """After each round: come back sooner if the last cuts have paid."""
        if self._trying and bounds[-1] - bounds[0] > _WORTHWHILE * self._space.gap(bounds[0]):
            self._pause = max(self._pause / _PACE**2, _LEAST_PAUSE / _PACE)
        self._trying = False

    def _cuts(self, most: int) -> list[Cut]:
        relaxation = self._space.relaxation
        cuts = integer_cuts(relaxation, self._space.root, most)
        if cuts:
            relaxation.pool.purge()
        return cuts
