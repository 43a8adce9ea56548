"""Local solves from scattered points. They find the sizes of a model, and test a bound."""

import numpy as np

from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.search.incumbents import Incumbents
from pyomo_ddnorm.search.polish import shed

_VARIABLES = 200  # in all the solves of one call, since their cost grows fast with the size


def solve_locally(incumbents: Incumbents, box: Domain, count: int, seed: int) -> None:
    """Starts lie in turn anywhere in the box, and near zero. Integers keep their best values."""
    ledger, problem, rng = incumbents.ledger, incumbents.problem, np.random.default_rng(seed)
    if problem.integer.all():
        return
    centre = np.clip(0.0, box.lower, box.upper)
    for turn in range(min(count, _VARIABLES // problem.size)):
        if ledger.clock.expired:
            return
        near = 4 * incumbents.units
        reach = near if turn % 2 else np.where(np.isinf(box.upper - box.lower), 10 * near, np.inf)
        x = rng.uniform(
            np.maximum(box.lower, centre - reach), np.minimum(box.upper, centre + reach)
        )
        if ledger.point is not None:
            x = np.where(problem.integer, ledger.point, x)
        counted = rng.permutation(np.unique(problem.entries.variable))
        x[counted[rng.integers(len(counted) + 1) + 1 :]] = 0.0
        incumbents.improve(shed(problem, problem.snap(x)), rationed=False)
