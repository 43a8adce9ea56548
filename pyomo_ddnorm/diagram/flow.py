"""The hull of a diagram as a unit flow (Proposition 4), and the LP that cuts it (Proposition 5)."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ddnorm.diagram.explicit import Diagram
from pyomo_ddnorm.numerics.arrays import Floats


class Flow(NamedTuple):
    """The hull is the set of x = labels @ y with balance @ y = supply and y >= 0."""

    balance: Any
    supply: Floats
    labels: Any


def flow_formulation(diagram: Diagram) -> Flow:
    nodes = len(diagram.state)
    arcs = np.arange(len(diagram.tail))
    leaving = sparse.csr_array((np.ones(len(arcs)), (diagram.tail, arcs)), (nodes, len(arcs)))
    entering = sparse.csr_array((np.ones(len(arcs)), (diagram.head, arcs)), (nodes, len(arcs)))
    supply = np.zeros(nodes)
    supply[0], supply[-1] = 1.0, -1.0
    labels = sparse.csr_array(
        (diagram.label, arcs, diagram.arc_start), (diagram.variables, len(arcs))
    )
    if len(diagram.cost):
        costs = sparse.csr_array((diagram.cost, arcs, diagram.arc_start), labels.shape)
        labels = sparse.csr_array(sparse.vstack([labels, costs]))
    return Flow(leaving - entering, supply, labels)


def deepest_direction(diagram: Diagram, point: Floats, seconds: float = np.inf) -> Floats:
    """The cut-generating LP, normalised by |gamma| <= 1. Zero if it stalls or is late.

    max point @ gamma - theta[terminal]
    s.t. theta[tail] - theta[head] + label gamma[layer] <= 0 on each arc, and theta[root] = 0.
    """
    from pyomo_ddnorm.numerics.lp import solve_lp  # only this separator needs HiGHS

    flow = flow_formulation(diagram)
    size = len(point)
    upper = np.r_[np.ones(size), 0.0, np.full(len(diagram.state) - 1, np.inf)]
    lower = -upper
    upper[diagram.variables : size] = 0.0  # costs may rise
    arcs = np.zeros(len(diagram.tail))
    solved = solve_lp(
        np.concatenate([-point, -flow.supply]),
        sparse.hstack([flow.labels.T, flow.balance.T]),
        (arcs - np.inf, arcs),
        (lower, upper),
        time_limit=float(max(seconds, 0.0)),
        presolve="off",  # the LP is very degenerate, and can stall once it is presolved
    )
    return np.zeros(size) if solved is None else solved.x[:size].copy()
