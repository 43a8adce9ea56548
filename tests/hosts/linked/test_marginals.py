"""Whatever the split of the costs, the bound holds and no good point loses a value."""

import itertools

import numpy as np
import pytest
from scipy import sparse

from pyomo_ddnorm.blocks.rows.chords import price_values
from pyomo_ddnorm.blocks.rows.linking import link_rows
from pyomo_ddnorm.blocks.rows.rises import row_rises
from pyomo_ddnorm.blocks.rows.values import few_values
from pyomo_ddnorm.diagram.ascent import ascend
from pyomo_ddnorm.diagram.linked import FREE, restrict, shortest_paths
from pyomo_ddnorm.diagram.work import DiagramWork
from pyomo_ddnorm.problem.problem import Problem


@pytest.mark.parametrize("seed", range(40))
def test_no_dropped_value_is_in_a_point_within_the_limit(seed):
    rng, size = np.random.default_rng(seed), 6
    rows = rng.integers(-2, 3, (3, size)) * (0.1 if seed % 2 else 1.0)
    level, reach = rows @ rng.integers(-1, 3, size), np.array([0, 1, 2]) * abs(rows).max()
    problem = Problem.create(
        size,
        lower=np.full(size, -1.0),
        upper=np.full(size, 2.0),
        integer=np.ones(size, bool),
        rows=sparse.csr_array(rows),
        row_lower=level - reach,
        row_upper=level + reach,
    )
    values = few_values(problem)
    values = values._replace(cost=rng.normal(size=len(values.x)) * 10.0 ** (seed % 7 - 3))
    ids = np.array(list(itertools.product(*map(range, values.start, values.start[1:]))))
    ids = ids[(abs(values.x[ids] @ rows.T - level) <= reach + 1e-9).all(axis=1)]
    costs = values.cost[ids].sum(axis=1)
    limit = np.sort(costs)[: 1 + seed % 3][-1]
    good, rises = np.unique(ids[costs <= limit]), row_rises(problem, values)
    duals = rng.normal(size=3) * 10.0 ** (seed % 5 * 2 - 3)
    bound, excess = price_values(values, rises, duals)
    assert bound <= costs.min() and (excess[good] <= limit - bound).all()

    everything, width = np.ones(len(values.x), bool), (256, 256, 3)[seed % 3]
    linked = link_rows(values, rises, everything, duals, width, 10**6, DiagramWork())
    for temperature in abs(values.cost).max() * 100 * 0.3 ** np.arange(12):
        paths = shortest_paths(linked, values.cost)
        assert paths.bound <= costs.min()
        linked = restrict(linked, paths, np.ones(len(linked.value), bool), limit - paths.bound)
        left = np.append(linked.value, linked.fixed[linked.fixed != FREE])
        assert np.isin(good, left).all()
        ascend(linked, shortest_paths(linked, values.cost), temperature, 10, 1e-3)
    if seed % 3 == 0 and seed % 5 < 2:
        assert len(left) < len(values.x)
