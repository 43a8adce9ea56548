"""Fill numba's cache once, so that parallel test processes do not each compile the same kernels."""

from concurrent.futures import ProcessPoolExecutor

import pyomo.environ as pyo

import pyomo_ddnorm as dd
from pyomo_ddnorm.numerics.plain import ALLOWANCE
from tests.hosts.budget.test_budgets import random_case
from tests.hosts.chain import cases as chains
from tests.hosts.groups import models as groups
from tests.hosts.linked.models import transport
from tests.hosts.quadratic import cases
from tests.properties.models import random_spec, solve


def compile_host(host):
    ALLOWANCE.close()
    if host == "chain":
        for spec in chains.random_spec(0, "half"), chains.random_trend(1):
            chains.solve(chains.build(spec), rel_gap=1e-4)
        chains.solve(random_case(0, "l0")[0], host="budget")
        for term in dd.l0, sum:
            X, Y, columns = groups.data(0)
            m, norms = groups.regression(X[:, :4], Y, columns[:1])
            m.cost = pyo.Objective(expr=m.loss + term(norms))
            pyo.SolverFactory("ddsbc").solve(m, host="groups")
        return
    if host == "highs":
        pyo.SolverFactory("ddsbc").solve(transport(1, 12, unit=0.1))
        pyo.SolverFactory("ddsbc").solve(transport(1, 4), options={"host": host, "diagram": "on"})
    for seed in range(6):
        solve(random_spec(seed, "scad", seed % 2), host=host, diagram="on")
    cases.solve(cases.regression(*cases.correlated(9, 5), limit=3), host=host)


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(compile_host, ["quadratic", "highs", "chain"]))
