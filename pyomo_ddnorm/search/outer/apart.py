"""Independent parts are solved one after another, so that their trees add and do not multiply."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.presolve.parts import MOST_PARTS, split
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.outer.rounds import QUICK, Aside, Round, Run
from pyomo_ddnorm.search.plans import Plan, Refusal, Solver
from pyomo_ddnorm.search.settings import Settings

_LEAST_PASSES = 3


class _Whole(Round):
    def true_bound(self, bound: float) -> float:
        return bound


class _AnyPoint(Aside):
    @property
    def closed(self) -> bool:
        return self.point is not None or super().closed


def plan(problem: Problem, settings: Settings) -> Plan | Refusal:
    if not (parts := split(problem)):
        return Refusal("it has no independent parts")
    parts.sort(key=lambda part: len(part[0]))  # a small part leaves its time to the larger ones
    return Plan(partial(_run, parts), "split into independent parts")


def _run(
    parts: list[tuple[Ints, Problem]], ledger: Ledger, start: Floats | None, solver: Solver
) -> None:
    """Pass over the parts. A later pass shares the whole's gap among those still open."""
    settings, count = ledger.settings, len(parts)
    _find_any_point(parts, ledger, solver.search)
    if count == MOST_PARTS:  # one root may close them all sooner
        with _share_of(ledger.clock, 0.25):
            _Whole(ledger, ledger.problem, 1).run(solver.host, start)
    start = start if ledger.point is None else ledger.point
    x = np.zeros(ledger.problem.size) if start is None else start.copy()
    bounds, bests, unbounded = np.full(count, -math.inf), np.full(count, math.inf), False
    gaps: dict[str, Any] = {"abs_gap": settings.abs_gap / count}
    waiting, roots = list(range(count)), np.full(count, -math.inf)
    for turn in itertools.count(1):
        for place, k in enumerate(waiting):
            if ledger.done:
                break
            (columns, problem), left = parts[k], len(waiting) - place
            guess = x[columns] if start is not None or bests[k] < math.inf else None
            part = _solved(ledger, problem, guess, solver.search, left, gaps)
            bounds[k], unbounded = max(bounds[k], part.proved), unbounded or part.unbounded
            roots[k] = max(roots[k], min(part.root_bound, part.proved))
            if part.point is not None:
                x[columns], bests[k] = part.point, part.best
            if bounds[k] == math.inf:
                ledger.prove(math.inf)
                return
            if ledger.point is not None or (bests < math.inf).all():
                ledger.offer(x)
            ledger.prove(math.fsum(bounds))
        ledger.root_bound = max(ledger.root_bound, math.fsum(roots))
        ledger.unbounded = unbounded and ledger.point is not None
        gaps = {"abs_gap": settings.tolerance(ledger.best) / (2 * count), "rel_gap": 0.0}
        tried, waiting = waiting, np.flatnonzero(bests - bounds > gaps["abs_gap"]).tolist()
        if ledger.done or turn >= _LEAST_PASSES and len(waiting) >= len(tried):
            break
        gaps = gaps if ledger.point is not None else {}


def _find_any_point(parts: list[tuple[Ints, Problem]], ledger: Ledger, search: Run) -> None:
    """No part should use up its time before all have a point."""
    x = ledger.problem.snap(np.zeros(ledger.problem.size))
    if ledger.point is not None or ledger.offer(x, "nothing"):
        return
    for columns, problem in parts:
        part = _AnyPoint(ledger, problem, QUICK)
        with _share_of(ledger.clock, 0.5):
            part.run(search, x[columns])
        if part.point is None:
            return
        x[columns] = part.point
    ledger.offer(x)


def _solved(
    ledger: Ledger, problem: Problem, start: Floats | None, search: Run, left: int, gaps: Any
) -> Aside:
    """With an equal share of the time and the nodes that are left."""
    nodes = (ledger.settings.node_limit - ledger.nodes) / left
    part = Aside(ledger, problem, nodes if math.isinf(nodes) else math.ceil(nodes), **gaps)
    with _share_of(ledger.clock, 1 / left):
        part.run(search, start)
    part.pass_notes()
    return part


@contextmanager
def _share_of(clock: Clock, share: float) -> Iterator[None]:
    limit, clock.limit = clock.limit, clock.elapsed + share * clock.remaining
    try:
        yield
    finally:
        clock.limit = limit
