"""Most of a pattern is kept, and a host searches the rest for a short while."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.tolerances import POINT_IS_WHOLE
from pyomo_ddnorm.presolve.editing import without_objective
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.outer.rounds import Run
from pyomo_ddnorm.search.points.descent import Descent
from pyomo_ddnorm.search.result import Observer
from pyomo_ddnorm.search.settings import Settings

_FIRST_SHARE, _WIDER = 0.3, 1.2  # of the choices, which are free
_MOST_AT_FIRST = 60
_SIZE_PER_SET_UP = 500  # variables
_FEW_INTEGERS = 20  # with more, a descent that holds them all gains little
_WORK, _SET_UP = 0.3, 0.02  # nominal seconds


class _Allowance(Clock):
    """Expires with another clock, or once the hosts have reported this much work."""

    def __init__(self, whole: Clock, work: float) -> None:
        super().__init__()
        self._whole, self._most_work = whole, work

    @property
    def remaining(self) -> float:
        is_spent = self.interrupted or self.work >= self._most_work
        return 0.0 if is_spent else self._whole.remaining


class Neighbourhoods:
    """One frees some switches and every integer, and the other some integers and every switch.

    Each widens when the host exhausts it, and narrows when the host runs out of work.
    """

    def __init__(self, descent: Descent, search: Run, random: np.random.Generator) -> None:
        self._descent, self._search, self._random = descent, search, random
        self._patterns = patterns = descent.patterns
        self._problem = problem = patterns.whole
        self.switches = np.flatnonzero(patterns.may_vanish)
        self.integers = np.flatnonzero(problem.integer & (problem.lower < problem.upper))
        if descent.followers is not None:
            self.integers = np.setdiff1d(self.integers, descent.followers.columns)
        self._counts = {
            kind: min(_FIRST_SHARE * len(choices), _MOST_AT_FIRST) + 2
            for kind, choices in (("switches", self.switches), ("integers", self.integers))
        }
        self.has_many_integers = len(self.integers) > _FEW_INTEGERS
        self._work_for_any = _WORK

    def complete(self, x: Floats) -> Floats | None:
        """Values for the integers, on the pattern of x's terms."""
        lines = self._patterns.lines(x, holds_integers=False)
        return self._any_point(self._patterns.with_lines(lines, np.zeros(len(x), bool)))

    def without_terms(self) -> Floats | None:
        return self._any_point(self._patterns.smooth)

    def least_use(self) -> Floats | None:
        """A tight budget is met sooner if what it holds is minimised in place of the objective."""
        problem = self._problem
        entries = problem.entries.select(~self._patterns.is_priced)
        sparing = replace(
            without_objective(problem),
            linear=np.asarray(problem.rows[entries.rows].sum(axis=0), float),
            entries=replace(entries, owner=np.full(len(entries), OBJECTIVE)),
        )
        return self._any_point(sparing)

    def _any_point(self, easier: Problem) -> Floats | None:
        """While there is no point at all, each try that runs out of work gets more."""
        has_point = self._descent.ledger.point is not None
        before = self._descent.work.spent
        found = self._solved(easier, None, _WORK if has_point else self._work_for_any)[0]
        has_run_out = self._descent.work.spent - before >= self._work_for_any
        if self._descent.ledger.point is None and has_run_out:
            self._work_for_any *= 2
        return found

    def agreed(self, x: Floats, guide: Floats | None) -> Floats | None:
        """Keeps the zeros and the integers on which a relaxation agrees with x."""
        problem = self._problem
        agrees = np.zeros(len(x), bool) if guide is None else np.abs(guide - x) < POINT_IS_WHOLE
        is_fixed = agrees & (problem.integer | self._patterns.may_vanish & (x == 0))
        lower, upper = (np.where(is_fixed, x, side) for side in (problem.lower, problem.upper))
        return self._solved(replace(problem, lower=lower, upper=upper), x)[0]

    def of_switches(self, x: Floats, guide: Floats | None) -> Floats | None:
        differs = np.zeros(len(x)) if guide is None else (x == 0) != (np.abs(guide) < 1e-9)
        is_free = self._chosen("switches", self.switches, differs, x != 0)
        is_free |= self._patterns.is_switch & ~self._patterns.may_vanish
        return self._adapted(
            "switches",
            self._patterns.with_lines(self._patterns.lines(x, holds_integers=False), is_free),
            x,
        )

    def of_integers(self, x: Floats, guide: Floats | None) -> Floats | None:
        """A term in use has its tangent, and the others their chords, so the host sees none."""
        patterns = self._patterns
        differs = np.zeros(len(x)) if guide is None else np.minimum(np.abs(guide - x), 1.0)
        is_fixed = self._problem.integer & ~self._chosen("integers", self.integers, differs, x != 0)
        reach = patterns.signed(patterns.reach(x), None if guide is None else -guide)
        lines = patterns.lines(x, reach, holds_integers=False)
        lines.lower[is_fixed] = lines.upper[is_fixed] = x[is_fixed]
        return self._adapted("integers", patterns.with_lines(lines, np.zeros(len(x), bool)), x)

    def _chosen(self, kind: str, choices: Ints, differs: Floats, is_used: Bools) -> Bools:
        """Those on which a relaxation differs tend to be freed, and those near a random one in use.

        Up to half are in use, so that they can swap.
        """
        size, count = self._problem.size, int(self._counts[kind])
        urge = differs * self._random.random() + self._random.random(size)
        if self._random.random() < 0.5 and is_used[choices].any():
            urge += 2 * self._nearness(self._random.choice(choices[is_used[choices]]), choices)
        order = choices[np.argsort(-urge[choices], kind="stable")]
        used, unused = order[is_used[order]], order[~is_used[order]]
        used = used[: max(count // 2, count - len(unused))]
        is_free = np.zeros(size, bool)
        is_free[used] = is_free[unused[: count - len(used)]] = True
        return is_free

    def _nearness(self, centre: int, choices: Ints) -> Floats:
        """From 0 to 1, by how much of a short random walk along the rows ends at each."""
        pattern = sparse.csr_array(abs(self._problem.rows).sign())
        lengths = np.maximum(pattern.sum(axis=1), 1)
        heights = np.maximum(pattern.sum(axis=0), 1)
        mass = np.zeros(self._problem.size)
        mass[centre] = 1.0
        for _ in range(8):
            mass += (pattern @ (mass / heights) / lengths) @ pattern
        ranks = np.zeros(len(mass))
        ranks[choices] = np.searchsorted(np.sort(mass[choices]), mass[choices]) / len(choices)
        return ranks

    def _adapted(self, kind: str, around: Problem, x: Floats) -> Floats | None:
        before = self._descent.work.spent
        found, is_exhausted = self._solved(around, x)
        was_easy = self._descent.work.spent - before < _WORK / 4
        most = len(self.switches if kind == "switches" else self.integers)
        count = self._counts[kind] * (_WIDER ** (1 + was_easy) if is_exhausted else 1 / _WIDER)
        self._counts[kind] = min(max(count, 2.0), most)
        return found

    def _solved(
        self, around: Problem, start: Floats | None, most_work: float = _WORK
    ) -> tuple[Floats | None, bool]:
        """The host's best point, and whether it has proved that none is much better."""
        ledger, work = self._descent.ledger, self._descent.work
        gap = 0.01 if start is None else 1e-4
        settings = Settings(rel_gap=gap, searches_points=False, is_neighbourhood=True)
        trial = Ledger(around, settings, _Allowance(ledger.clock, most_work), Observer())
        if start is not None:
            trial.offer(start)
        self._search(trial, start)
        ledger.clock.interrupted |= trial.clock.interrupted  # SCIP takes Ctrl-C for itself
        work.spent += trial.clock.work + _SET_UP * (1 + around.size / _SIZE_PER_SET_UP)
        if trial.point is not None:
            ledger.offer(trial.point, self._descent.source)
        return trial.point, trial.closed
