"""The hull of a diagram as a unit flow (Proposition 4), and the LP that cuts it (Proposition 5)."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ddnorm.diagram.explicit import Diagram
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.simplex import iteration_limit


class Flow(NamedTuple):
    """The hull is the set of x = labels @ y with balance @ y = supply and y >= 0."""

    balance: Any
    supply: Floats
    labels: Any


def flow_formulation(diagram: Diagram) -> Flow:
    nodes, arcs = len(diagram.state), np.arange(len(diagram.tail))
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
    from scipy.optimize import linprog  # slow to import, and only this separator needs it

    flow, size = flow_formulation(diagram), len(point)
    columns = size + len(diagram.state)
    gammas = [(-1, 1 if i < diagram.variables else 0) for i in range(size)]  # costs may rise
    solved = linprog(
        np.concatenate([-point, -flow.supply]),
        A_ub=sparse.hstack([flow.labels.T, flow.balance.T]),
        b_ub=np.zeros(len(diagram.tail)),
        bounds=gammas + [(0, 0)] + [(None, None)] * (len(diagram.state) - 1),
        # The LP is very degenerate, and after presolve the simplex method can stall on it.
        options={"time_limit": seconds, "presolve": False, "maxiter": iteration_limit(columns)},
    )
    return solved.x[:size].copy() if solved.status == 0 else np.zeros(size)
