"""A whole search over blocks: the root, the cores, and the tree for as long as that repays."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_ddnorm.blocks.decomposition import Decomposition, Finder, decompose
from pyomo_ddnorm.hosts.priced.cores import search_cores
from pyomo_ddnorm.hosts.priced.dual import Blocks
from pyomo_ddnorm.hosts.priced.processor import OUT_OF_MEMORY, Priced, PricedProcessor
from pyomo_ddnorm.numerics.tolerances import ROUNDING_GAP
from pyomo_ddnorm.presolve.editing import has_curvature, marked
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.search.implied import Implications
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.plans import HandOver
from pyomo_ddnorm.search.processors import tree_for
from pyomo_ddnorm.search.result import relative_gap
from pyomo_ddnorm.search.tasks import Report
from pyomo_ddnorm.search.tree import Tree

_FIRST_STAGE = 8  # tasks. Each later stage has twice as many as the last.
_REPAYS = 0.15  # the share of the gap that a stage must close
_BYTES_PER_COLUMN = 72  # of a node


class Search:
    """No point outside the blocks' domains is worth less than `outside`."""

    def __init__(self, ledger: Ledger, blocks: Blocks, node_bytes: int, outside: float) -> None:
        self._ledger = ledger
        self._processor = PricedProcessor(ledger.problem, blocks, ledger.settings)
        self._tree: Tree = tree_for(ledger, self._processor, node_bytes)
        self._outside = outside

    @property
    def root(self) -> Priced | None:
        """Its state, as narrowed, unless it was closed at once."""
        return self._processor.root

    def solve_root(self) -> None:
        ledger, tree = self._ledger, self._tree
        nodes = ledger.nodes
        tree.search(Report([self._processor.first_node(ledger.bound)], self._outside), 0)
        while tree.open and ledger.nodes == nodes and not ledger.done:
            tree.search(Report(), 1)
        ledger.root_bound = ledger.bound

    def branch(self, is_on_trial: bool) -> bool:
        """False if it gave way, because a stage closed little of the gap."""
        ledger, tree = self._ledger, self._tree
        if tree.open and not ledger.done:
            ledger.attempt("points/cores", search_cores, ledger, self._processor)
        tasks = _FIRST_STAGE if is_on_trial else math.inf
        while True:
            before = ledger.bound
            tree.search(Report(), tasks)
            if ledger.done or not tree.open:
                return True
            if not ledger.bound - before >= _REPAYS * (ledger.best - before):
                return False
            tasks *= 2


def search_blocks(
    ledger: Ledger, found: Decomposition, finders: Sequence[Finder], is_sure: bool
) -> HandOver | None:
    """Unless it `is_sure` to be the best method, it gives way once it stops gaining."""
    found, outside = _bounded(ledger, found, finders)
    members = found.blocks(ledger.settings.width)
    starts = [np.zeros(ledger.problem.size) for _ in range(max(len(b.starts()) for b in members))]
    for block in members:
        for point, own in zip(starts, block.starts()):
            point[block.part.columns] = own
    for point in sorted(starts, key=ledger.problem.objective):
        if ledger.problem.is_feasible(ledger.problem.snap(point)) and ledger.offer(point):
            break
    ledger.prove(min(found.constant + sum(block.least for block in members), outside))
    blocks = Blocks(members, found.ties, found.constant)
    search = Search(ledger, blocks, _BYTES_PER_COLUMN * ledger.problem.size, outside)
    search.solve_root()
    may_close = len(found.ties.rows) or not found.left_out
    if may_close and not search.branch(is_on_trial=not is_sure):
        return HandOver("branching on the blocks closed little of the gap")
    if ledger.done or OUT_OF_MEMORY in ledger.notes:
        return None
    if found.left_out:
        return HandOver("some of the model lies outside the blocks")
    if relative_gap(ledger.bound, ledger.best) > ROUNDING_GAP:
        return HandOver("the prices between the blocks left a gap")
    ledger.note("Rounding errors kept the bound from rising further.")
    return None


def _bounded(
    ledger: Ledger, found: Decomposition, finders: Sequence[Finder]
) -> tuple[Decomposition, float]:
    """A price on a variable with no bound and no curvature leaves no least cost.

    So such variables get the bounds that the rows imply, with the best point if they need it.
    Also returns the least that a point beyond those bounds is worth.
    """
    problem = found.problem
    is_priced = marked(problem.size, problem.rows[found.ties.rows].indices)
    is_exposed = is_priced & np.isinf(problem.upper - problem.lower) & ~has_curvature(problem)
    if not is_exposed.any():
        return found, math.inf
    implications = Implications(ledger.problem)
    box, outside = Domain.box(problem.lower, problem.upper), math.inf
    implied = implications.within(box, outside)
    if implied and np.isinf(implied.domain.upper - implied.domain.lower)[is_exposed].any():
        ledger.points.finish_first_run()
        outside = ledger.best
        implied = implications.within(box, outside)
    if implied is None:
        return found, math.inf
    lower = np.where(is_exposed & np.isinf(box.lower), implied.domain.lower, box.lower)
    upper = np.where(is_exposed & np.isinf(box.upper), implied.domain.upper, box.upper)
    bounded = decompose(replace(problem, lower=lower, upper=upper), finders)
    return (found, math.inf) if bounded is None else (bounded, outside)
