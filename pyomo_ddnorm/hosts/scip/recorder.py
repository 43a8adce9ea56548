"""SCIP's tree as a list of records."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pyscipopt import SCIP_EVENTTYPE

from pyomo_ddnorm.hosts.scip.terms import Terms
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.search.result import TreeRecord


class Recorder:
    """A node has its parent's domain until SCIP turns to it."""

    def __init__(
        self, records: list[TreeRecord], terms: Terms, to_ours: Callable[[float], float]
    ) -> None:
        records[:] = [TreeRecord(None, terms.columns.root.copy(), -math.inf)]
        self.records, self.terms, self.model, self.to_ours = records, terms, terms.model, to_ours
        self._index = {1: 0}  # by SCIP's number for the node

    def hear(self, event: Any) -> None:
        kind, node = event.getType(), self.model.getCurrentNode()
        if node is None or node.getNumber() not in self._index:
            return
        index = self._index[node.getNumber()]
        record, bound = self.records[index], self.to_ours(node.getLowerbound())
        if kind == SCIP_EVENTTYPE.NODEFOCUSED:
            record.domain = self._domain()
        elif kind == SCIP_EVENTTYPE.NODEBRANCHED:
            record.fate = "branched"
            for child in self.model.getChildren():
                self._index[child.getNumber()] = len(self.records)
                self.records.append(TreeRecord(index, record.domain, bound))
        elif kind & SCIP_EVENTTYPE.NODESOLVED and record.fate == "open":
            # With a cutoff among its constraints, SCIP does not tell pruned from infeasible.
            cutoff = self.to_ours(self.model.getCutoffbound())
            record.fate = "pruned" if cutoff < math.inf else "infeasible"
            bound = cutoff
        if record.fate != "stalled" and (bound < math.inf or record.fate == "infeasible"):
            record.bound = max(record.bound, bound)

    def give_up(self) -> None:
        if node := self.model.getCurrentNode():
            self.records[self._index[node.getNumber()]].fate = "stalled"

    def finish(self, unfinished: list[Any], bound: float) -> None:
        """SCIP drops nodes above the cutoff without a word."""
        left = {self._index.get(node.getNumber()) for node in unfinished}
        for index, record in enumerate(self.records):
            if record.fate == "open" and index not in left:
                record.fate = "pruned" if bound < math.inf else "infeasible"
                record.bound = max(record.bound, bound)

    def _domain(self) -> Domain:
        size, box = self.terms.size, self.terms.box()
        lower, upper = self.terms.columns.local_bounds(np.arange(size))
        domain = Domain.box(lower[:size], upper[:size])
        return domain if box is None else domain._replace(hole=box.hole)
