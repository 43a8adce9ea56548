"""Least sizes and logic, in several spellings, against enumeration of signs and binaries."""

import importlib.util
import itertools
import math
import os

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import lsq_linear

from pyomo_ddnorm import ScaleConstraint, l0, squared_loss
from pyomo_ddnorm.mechanisms import measuring

SIZE = 4
MODELS = int(os.environ.get("DDNORM_MODELS", 0))
SEED = int(os.environ.get("DDNORM_SEED", 0))
NEEDS_SCIP = pytest.mark.skipif(not importlib.util.find_spec("pyscipopt"), reason="needs PySCIPOpt")
GENERAL_HOSTS = "quadratic", "highs", pytest.param("scip", marks=NEEDS_SCIP)
SPELLINGS = "count", "big-M", "least size", "buy-in"
# Each gives conditions on the binaries. They serve numbers too.
LOGIC = {
    "none": lambda z: [],
    "limit": lambda z: [sum(z) <= 2],
    "parents": lambda z: [z[2] <= z[0], z[3] <= z[0], z[3] <= z[1], sum(z) <= 3],
    "either parent": lambda z: [z[3] <= z[0] + z[1], z[2] <= z[3]],
    "not both": lambda z: [z[0] + z[1] <= 1, z[1] + z[2] <= 1, z[3] <= z[2]] * 5,
    "exactly": lambda z: [sum(z) == 3],
    "at least": lambda z: [z[0] + 2 * z[2] + z[3] >= 2, z[1] + z[3] <= 1],
}


class Case:
    """A fit in which variable j is 0 unless binary owner[j] is 1, and is then 0 or large enough."""

    def __init__(self, spelling, logic, seed):
        rng = np.random.default_rng([seed, SPELLINGS.index(spelling), list(LOGIC).index(logic)])
        self.spelling, self.logic = spelling, LOGIC[logic]
        self.X = rng.normal(size=(7, SIZE)) + rng.normal(size=(7, 1))
        self.y = self.X @ rng.normal(0, 1.2, SIZE) + rng.normal(0, 0.3, 7)
        self.whole = (np.arange(SIZE) == 1) & (rng.random() < 0.3)
        self.least = rng.choice([0.3, 0.8, 1.5], SIZE) * (spelling in ("least size", "buy-in"))
        reaches = [1.5, 2.0] + [math.inf] * (spelling in ("count", "least size"))
        reach = np.where(self.whole, 2.0, rng.choice(reaches, SIZE))
        self.sides = rng.choice([1, -1] + [0, 0] * (spelling != "buy-in"), SIZE)  # 0 is both
        self.lower = np.where(self.sides > 0, 0.0, -reach)
        self.upper = np.where(self.sides < 0, 0.0, reach)
        self.owner = np.arange(SIZE) if rng.random() < 0.7 else np.array([0, 1, 1, 3])
        self.fees = rng.uniform(0, 2, SIZE).round(2) * (rng.random() < 0.6)
        self.price = rng.choice([0.0, 0.0, 0.4])
        self.total = float(self.sides.sum() / 2) if rng.random() < 0.3 else None
        self.has_binaries = not (spelling == "least size" and logic == "none")
        self.fees *= self.has_binaries

    def model(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(SIZE))
        m.z = pyo.Var(range(SIZE), domain=pyo.Binary, initialize=1)
        m.rows = pyo.ConstraintList()
        x, z = list(m.x.values()), list(m.z.values())
        for j in range(SIZE):
            x[j].domain = pyo.Integers if self.whole[j] else pyo.Reals
            self._switch(m, j, x[j], z[self.owner[j]])
        for condition in self.logic(z):
            m.rows.add(condition)
        if self.total is not None:
            m.rows.add(sum(x) == self.total)
        fees = sum(float(fee) * on for fee, on in zip(self.fees, z) if fee)
        charge = float(self.price) * l0(x) if self.price else 0
        m.cost = pyo.Objective(expr=squared_loss(self.X, x, self.y) + fees + charge)
        return m

    def _switch(self, m, j, x, z):
        lower, upper, least = float(self.lower[j]), float(self.upper[j]), float(self.least[j])
        size = int(self.sides[j]) * x if self.sides[j] else abs(x)
        if self.spelling in ("count", "least size"):
            x.bounds = lower, upper
            if self.has_binaries:
                m.add_component(f"link{j}", ScaleConstraint(expr=l0([x]) <= z))
            if least:
                m.add_component(f"least{j}", ScaleConstraint(expr=least * l0([x]) <= size))
            return
        m.rows.add(3 * x <= 3 * upper * z)
        m.rows.add(x >= lower * z)
        if least:
            m.rows.add(size >= least * z)

    def fee(self, is_nonzero):
        """Of the cheapest binaries that allow a support."""
        fees = [math.inf]
        for z in itertools.product([0, 1], repeat=SIZE):
            on = np.array(z)[self.owner]
            fits = on == is_nonzero if self.spelling == "buy-in" else on >= is_nonzero
            if fits.all() and all(self.logic(z)):
                fees.append(self.fees @ z)
        return min(fees) + self.price * is_nonzero.sum()

    def intervals(self, j):
        lower, upper, least = self.lower[j], self.upper[j], self.least[j]
        if self.whole[j]:
            values = range(math.ceil(lower), math.floor(upper) + 1)
            return [(v, v) for v in values if v == 0 or abs(v) >= least]
        sides = [(lower, -least)] * bool(lower < 0) + [(least, upper)] * bool(upper > 0)
        return [(0, 0), *sides]

    def optimum(self):
        X, y, best = self.X, self.y, math.inf
        if self.total is not None:  # as one heavy observation
            X, y = np.r_[X, np.full((1, SIZE), 1e5)], np.r_[y, 1e5 * self.total]
        for pattern in itertools.product(*map(self.intervals, range(SIZE))):
            lower, upper = np.array(pattern, float).T
            if (fee := self.fee((lower != 0) | (upper != 0))) >= best:
                continue
            x, free = np.where(lower < upper, 0.0, lower), lower < upper
            if free.any():
                ends = lower[free], upper[free]
                x[free] = lsq_linear(X[:, free], y - X @ x, ends, "bvls", tol=1e-14).x
            if self.total is None or abs(x.sum() - self.total) < 1e-6:
                best = min(best, fee + ((self.X @ x - self.y) ** 2).sum())
        return best


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("logic", LOGIC)
def test_each_spelling_ends_at_the_optimum(spelling, logic):
    for seed in range(SEED, SEED + 3 + MODELS // 1000):
        case = Case(spelling, logic, seed)
        assert_ends_at_the_optimum(case, case.model(), seed, presolve=seed % 3 > 0)


@pytest.mark.parametrize("host", GENERAL_HOSTS)
@pytest.mark.parametrize("logic", ["none", "limit"])
def test_each_host_takes_least_sizes_under_squares_of_single_variables(host, logic):
    for seed in range(SEED, SEED + 3 + MODELS // 1000):
        case = Case("least size", logic, seed)
        m = case.model()
        m.cost.expr += 2 * sum(x**2 for x in m.x.values())
        case.X = np.r_[case.X, math.sqrt(2) * np.eye(SIZE)]
        case.y = np.r_[case.y, np.zeros(SIZE)]
        assert_ends_at_the_optimum(case, m, seed, host=host)


def assert_ends_at_the_optimum(case, m, seed, **options):
    optimum = case.optimum()
    found = pyo.SolverFactory("ddsbc").solve(m, options={"node_limit": 5000} | options).ddsbc
    if optimum == math.inf:
        assert found.status == "infeasible", seed
        return
    assert found.status == "optimal", seed
    assert found.bound <= optimum * (1 + 1e-6), seed
    assert pyo.value(m.cost) == pytest.approx(optimum, rel=1.1e-4), seed
    x, z = (np.array([v.value for v in part.values()]) for part in (m.x, m.z))
    assert ((x == 0) | (abs(x) >= case.least - 1e-6)).all(), seed
    assert ((case.lower - 1e-6 <= x) & (x <= case.upper + 1e-6)).all(), seed
    assert (abs(x) <= 1e-6)[z[case.owner] == 0].all() and all(case.logic(z)), seed


def portfolio(size):
    rng = np.random.default_rng(0)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(0, 0.4))
    m.invested = pyo.Constraint(expr=sum(m.x.values()) == 1)
    risks = rng.uniform(1, 2, size)
    m.cost = pyo.Objective(expr=sum(float(risk) * x**2 for risk, x in zip(risks, m.x.values())))
    return m, np.sort(risks)


@pytest.mark.parametrize("has_binaries", [False, True])
def test_the_envelope_knows_a_least_size(has_binaries):
    """Without it, the bound would spread the money over all assets."""
    m, risks = portfolio(300)
    if has_binaries:
        m.held = pyo.Var(range(300), domain=pyo.Binary)
        m.least = pyo.Constraint(range(300), rule=lambda m, j: m.x[j] >= 0.125 * m.held[j])
        m.most = pyo.Constraint(range(300), rule=lambda m, j: m.x[j] <= 0.4 * m.held[j])
    else:
        m.least = ScaleConstraint(range(300), rule=lambda m, j: 0.125 * l0(m.x[j]) <= m.x[j])
    found = pyo.SolverFactory("ddsbc").solve(m, options={"node_limit": 20}).ddsbc
    assert (found.status, found.host) == ("optimal", "quadratic")
    assert found.bound <= risks[:8].sum() / 64 == pytest.approx(pyo.value(m.cost), rel=1e-4)


@pytest.mark.parametrize("host", GENERAL_HOSTS)
@pytest.mark.parametrize("has_sign", [False, True])
def test_every_envelope_knows_a_least_size_with_no_upper_bound(host, has_sign):
    """The limit is slack. It gives each variable a second count."""
    m, risks = portfolio(30)
    m.x.setlb(None)
    m.x.setub(None)
    size = {j: x if has_sign else abs(x) for j, x in m.x.items()}
    m.least = ScaleConstraint(range(30), rule=lambda m, j: 0.125 * l0(m.x[j]) <= size[j])
    m.few = ScaleConstraint(expr=l0(m.x) <= 20)
    found = pyo.SolverFactory("ddsbc").solve(m, options={"host": host, "node_limit": 20}).ddsbc
    x = np.array([v.value for v in m.x.values()])
    assert found.status == "optimal"
    assert found.bound - 1e-9 <= risks[:8].sum() / 64 == pytest.approx(pyo.value(m.cost), rel=1e-4)
    assert x.sum() == pytest.approx(1) and x[x != 0] == pytest.approx(np.full(8, 0.125), rel=1e-3)


@pytest.mark.parametrize(
    "wishes, held", [([9, 8, 7, 6, 5], [0, 1, 2]), ([9, -3, -1, -4, -2], [0, 2, 4])]
)
def test_an_exact_number_of_holdings_may_bind_from_either_side(wishes, held):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), bounds=(0, 10))
    m.held = pyo.Var(range(5), domain=pyo.Binary)
    m.least = pyo.Constraint(range(5), rule=lambda m, j: m.x[j] >= m.held[j])
    m.most = pyo.Constraint(range(5), rule=lambda m, j: m.x[j] <= 10 * m.held[j])
    m.count = pyo.Constraint(expr=sum(m.held.values()) == 3)
    m.cost = pyo.Objective(expr=squared_loss(np.eye(5), m.x, np.array(wishes, float)))
    found = pyo.SolverFactory("ddsbc").solve(m, options={"node_limit": 50}).ddsbc
    x = np.maximum(wishes, 1) * np.isin(range(5), held)
    assert found.status == "optimal"
    assert [z.value for z in m.held.values()] == list(x > 0)
    assert found.bound <= ((x - wishes) ** 2).sum() == pytest.approx(pyo.value(m.cost), rel=1e-4)


def test_the_search_for_points_brings_in_a_child_with_its_parents():
    """The data is too wide for a bound, and one node is too few for a dive."""
    main = np.random.default_rng(0).normal(size=(60, 12))
    pairs = list(itertools.combinations(range(12), 2))
    X = np.column_stack([main, *(main[:, i] * main[:, j] for i, j in pairs)])
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(78))
    m.on = pyo.Var(range(78), domain=pyo.Binary)
    m.link = ScaleConstraint(range(78), rule=lambda m, j: l0(m.x[j]) <= m.on[j])
    m.parents = pyo.Constraint(
        range(66), [0, 1], rule=lambda m, c, k: m.on[12 + c] <= m.on[pairs[c][k]]
    )
    m.size = pyo.Constraint(expr=sum(m.on.values()) <= 4)
    m.cost = pyo.Objective(expr=squared_loss(X, m.x, 3 * X[:, 12] + X[:, 7]) + 1)
    pyo.SolverFactory("ddsbc").solve(m, options={"node_limit": 1})
    assert [j for j in m.on if m.on[j].value] == [0, 1, 7, 12]
    assert pyo.value(m.cost) == pytest.approx(1)


def test_a_least_size_that_rounding_puts_beyond_both_bounds_leaves_three_values():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(20, 8)), 2 * rng.normal(size=20)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(8), bounds=(-0.3, 0.3))
    m.least = ScaleConstraint(range(8), rule=lambda m, j: 0.1 * 3 * l0(m.x[j]) <= abs(m.x[j]))
    m.cost = pyo.Objective(expr=squared_loss(X, m.x, y))
    with measuring([]) as tallies:
        found = pyo.SolverFactory("ddsbc").solve(m, options={"node_limit": 100}).ddsbc
    points = np.array(list(itertools.product([-0.3, 0, 0.3], repeat=8)))
    optimum = ((points @ X.T - y) ** 2).sum(axis=1).min()
    assert found.status == "optimal" and tallies["bounds/least-sizes"].successes
    assert found.bound <= optimum + 1e-9
    assert pyo.value(m.cost) == pytest.approx(optimum, rel=1e-4)


def test_many_pairs_that_exclude_each_other_stay_on_the_quadratic_host():
    wishes = np.random.default_rng(0).normal(size=14)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(14))
    m.apart = ScaleConstraint(range(13), rule=lambda m, j: l0([m.x[j], m.x[j + 1]]) <= 1)
    m.cost = pyo.Objective(expr=squared_loss(np.eye(14), m.x, wishes))
    found = pyo.SolverFactory("ddsbc").solve(m, options={"node_limit": 5000}).ddsbc
    used = np.array(list(itertools.product([0, 1], repeat=14)))
    optimum = ((1 - used[~(used[:, 1:] & used[:, :-1]).any(axis=1)]) @ wishes**2).min()
    assert (found.status, found.host) == ("optimal", "quadratic")
    assert found.bound <= optimum == pytest.approx(pyo.value(m.cost), rel=1e-4)


def test_a_linear_model_needs_no_bound_for_a_least_size_of_either_sign():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    m.least = ScaleConstraint(range(2), rule=lambda m, j: (2 + j) * l0(m.x[j]) <= abs(m.x[j]))
    m.total = pyo.Constraint(expr=m.x[0] + m.x[1] == 0.5)
    m.cost = pyo.Objective(expr=abs(m.x[0]) + abs(m.x[1]))
    found = pyo.SolverFactory("ddsbc").solve(m).ddsbc
    assert (found.status, found.host) == ("optimal", "highs")
    assert [x.value for x in m.x.values()] == pytest.approx([-2.5, 3])
    assert 5.499 < found.bound <= 5.5


@NEEDS_SCIP
@pytest.mark.parametrize("rows", [1, 2])
def test_fixed_charges_under_convex_rows_go_to_scip(rows):
    """Whole orders from a ring of depots, so that all plans can be listed."""
    rng = np.random.default_rng(rows)
    fees, fares = rng.uniform(1, 5, (2, 8))
    risks = rng.uniform(1, 2, (rows, 8))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(8), bounds=(0, 3), domain=pyo.Integers)
    x = np.array(list(m.x.values()))
    m.needs = pyo.Constraint(range(8), rule=lambda m, j: x[j] + x[j - 1] >= 2)
    m.risks = pyo.Constraint(range(rows), rule=lambda m, i: risks[i] @ x**2 <= 18)
    m.cost = pyo.Objective(expr=fares @ x + l0(m.x, weights=fees))
    found = pyo.SolverFactory("ddsbc").solve(m).ddsbc
    plans = np.indices([4] * 8).reshape(8, -1).T
    plans = plans[(plans + np.roll(plans, 1, axis=1) >= 2).all(axis=1)]
    plans = plans[(plans**2 @ risks.T <= 18).all(axis=1)]
    optimum = (plans @ fares + (plans > 0) @ fees).min()
    assert (found.status, found.host) == ("optimal", "scip")
    assert found.bound - 1e-6 <= optimum == pytest.approx(pyo.value(m.cost), rel=1e-4)
    assert [v.value for v in x] in plans.tolist()
