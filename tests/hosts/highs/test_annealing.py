"""Annealing on its own: what it returns is feasible, and it finds optima that are known."""

import pytest

from pyomo_ddnorm.hosts.highs.annealing import Annealer
from pyomo_ddnorm.hosts.highs.lp.scaling import choose_units
from pyomo_ddnorm.hosts.highs.lp.separable import separable_form
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.search.clock import Clock
from tests.hosts.highs.models import evaluate, network, run, sensing


def best_of_runs(problem):
    box = Domain.box(problem.lower, problem.upper)
    annealer, values = Annealer(problem, choose_units(separable_form(problem), box, 0.0)), []
    for _ in range(10):
        if (x := annealer.run(Clock())) is not None:
            [value], [miss] = evaluate(problem, x[None])
            assert miss < 1e-6
            values.append(value)
    return min(values)


@pytest.mark.parametrize("seed", range(3))
def test_free_variables_under_a_penalty(seed):
    problem, optimum = sensing(seed, 5, 12)
    assert best_of_runs(problem) == pytest.approx(optimum)


@pytest.mark.parametrize("seed", range(3))
def test_a_count_that_is_limited(seed):
    problem = network(seed, 9)
    proved = run(problem)
    assert proved.bound - 1e-6 <= best_of_runs(problem) <= 1.02 * proved.best
