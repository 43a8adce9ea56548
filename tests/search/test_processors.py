"""The loop that runs a processor's nodes, on a search small enough to enumerate."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_ddnorm.modeling.reader import read_model
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.processors import Child, NodeProcessor, Processed, search
from pyomo_ddnorm.search.result import Observer
from pyomo_ddnorm.search.settings import Settings

COSTS = np.array([-9.0, -8, -7, -5, -4, -3, -2, -1])
WEIGHTS = np.array([7.0, 5, 6, 2, 3, 4, 1, 2])
ROOM = 13
OPTIMUM = min(COSTS @ x for x in itertools.product((0, 1), repeat=8) if WEIGHTS @ x <= ROOM)


class Knapsack(NodeProcessor):
    """A state is the first few choices, and whether the node has had its first visit."""

    work_per_task = 7

    def __init__(self, plunge):
        self.plunge = plunge

    def process(self, node, cutoff, clock):
        taken, visited = node.state
        domain = self.domain(node)
        bound = COSTS @ domain.upper if WEIGHTS @ domain.lower <= ROOM else np.inf
        if not visited:
            return Processed(bound, [Child((taken, True))], finished=False)
        children = [Child(((*taken, x), False)) for x in (0, 1) if len(taken) < len(COSTS)]
        return Processed(bound, children, [domain.lower])

    def domain(self, node):
        taken = node.state[0]
        free = len(COSTS) - len(taken)
        return Domain.box(np.r_[taken, np.zeros(free)], np.r_[taken, np.ones(free)])


def searched(plunge, **options):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(COSTS)), domain=pyo.Binary)
    m.cost = pyo.Objective(expr=sum(c * m.x[j] for j, c in enumerate(COSTS)))
    m.room = pyo.Constraint(expr=sum(w * m.x[j] for j, w in enumerate(WEIGHTS)) <= ROOM)
    ledger = Ledger(read_model(m).problem, Settings(**options), Clock(), Observer())
    search(ledger, Knapsack(plunge), ((), False))
    return ledger.result("test", "")


@pytest.mark.parametrize("plunge", [None, 0.3, 1.0])
@pytest.mark.parametrize("options", [{}, {"max_open_nodes": 2}, {"record_tree": True}])
def test_every_order_of_nodes_finds_the_optimum(plunge, options):
    result = searched(plunge, **options)
    assert result.status == "optimal"
    assert result.bound == result.best == COSTS @ result.point == OPTIMUM
    assert WEIGHTS @ result.point <= ROOM
    assert all(record.fate in ("branched", "pruned", "infeasible") for record in result.tree or ())


@pytest.mark.parametrize("limit", [1, 5, 20])
def test_a_node_that_takes_two_visits_counts_once(limit):
    result = searched(0.3, node_limit=limit, record_tree=True)
    assert result.status == "node_limit"
    assert result.nodes == sum(record.fate != "open" for record in result.tree) == limit
    assert result.bound <= OPTIMUM <= result.best
