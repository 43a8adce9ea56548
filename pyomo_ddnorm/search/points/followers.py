"""Binaries that only switch variables are not chosen. They follow from which are nonzero."""

from collections.abc import Iterable, Iterator

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.presolve.editing import is_curved
from pyomo_ddnorm.presolve.logic import Binaries, as_domains
from pyomo_ddnorm.search.points.patterns import Move, Patterns
from pyomo_ddnorm.search.points.work import Work

_SWAPS = 3  # that are tried for one add


class Followers:
    def __init__(self, patterns: Patterns, binaries: Binaries, work: Work) -> None:
        self._work = work
        self._patterns = patterns
        self._binaries = binaries
        self.columns = binaries.columns

    @classmethod
    def of(cls, patterns: Patterns, work: Work) -> "Followers | None":
        """A linear model has none, as HiGHS chooses its binaries better."""
        if not (is_curved(patterns.whole) and patterns.whole.integer.any()):
            return None
        binaries = as_domains(patterns.whole).binaries
        if binaries is None or not patterns.is_switch[binaries.switched.indices].all():
            return None
        return cls(patterns, binaries, work)

    def following(self, x: Floats) -> Floats:
        x = x.copy()
        x[self.columns] = 0.0
        self._binaries.restore(x)
        self._work.add(20 * len(x), calls=2)
        return x

    def with_room(self, x: Floats, adds: Iterable[Move]) -> Iterator[Move]:
        """Each add to x, beside drops of small entries if the logic has no room for it."""
        used = np.flatnonzero(self._patterns.may_vanish & (x != 0))
        used = used[np.argsort(np.abs(x[used]), kind="stable")]
        singles = list(used[:, None])
        several = [used[:count] for count in range(2, min(len(used), _SWAPS + 1) + 1)]
        for add in adds:
            if self._binaries.hold(self.following(add.start)):
                yield add
                continue
            found = 0
            for dropped in singles + several:
                start = add.start.copy()
                start[dropped] = 0.0
                if self._binaries.hold(self.following(start)):
                    yield Move(start)
                    found += 1
                if found == _SWAPS or self._work.is_over:
                    break
