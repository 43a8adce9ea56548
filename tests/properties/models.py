"""Random `Spec`s, their Pyomo models, and the judge of an answer."""

import numpy as np
import pyomo.environ as pyo

import pyomo_ddnorm
from tests.properties.oracle import Spec, Term, lopsided

HOSTS = ("quadratic", "highs", "scip")
KINDS = {
    "l0": [()],
    "lp": [(0.1,), (0.5,), (0.5,), (0.8,), (1,), (1.5,), (2,), (4,)],
    "scad": [(0.3, 3.7), (1, 2.5)],
    "mcp": [(0.5, 3), (1, 0.5), (2, 1)],
    "capped_l1": [(0.5,), (2,)],
    "log_sum": [(0.1,), (1,)],
    "scale": [(lopsided,)],
}
_INF = np.inf
_DOMAINS = [(-_INF, _INF)] * 4 + [(-2, 2), (-1, 3), (0, _INF), (-_INF, 0), (0, 1.5), (-_INF, 1)]
_DOMAINS += [(0.1, 3), (0, 0), (0.3, 0.3), (-1e4, 1e4)]


def random_spec(seed, kind, budgeted):
    """A model whose objective is bounded below. Some have whole numbers as data, for ties."""
    rng = np.random.default_rng(seed)
    n = rng.choice([1, 2, 3, 3, 3, 4])
    samples = rng.choice([0, max(n - 1, 1), n, n + 3, n + 3, n + 3])
    digits = rng.choice([0, 1, 8])

    def numbers(*shape):
        return np.round(1.5 * rng.normal(size=shape), digits)

    X, y = numbers(samples, n), numbers(samples) * 2
    dependent = n > 1 and rng.random() < 0.1
    if dependent:
        X[:, 0] = X[:, 1] * rng.choice([0, 1, -2])
    picks = rng.integers(len(_DOMAINS), size=n) * (rng.random() < 0.75)
    lower, upper = np.array(_DOMAINS, float)[picks].T
    integer = (rng.random(n) < 0.15) & (lower < upper)
    logistic = samples > 0 and rng.random() < 0.1
    ridge = 0.3 if logistic or rng.random() < 0.2 else 0.0
    cost = numbers(n) * (samples == 0 or rng.random() < 0.15)
    if cost.any() and not ridge or integer.any() and (samples <= n or dependent):
        lower, upper = np.maximum(lower, -3), np.minimum(upper, 3)
    rows = [(numbers(n), rng.choice(["<=", "<=", "=="]), float(numbers())) for _ in range(2)]
    rows = [row for row in rows[: rng.choice([0, 0, 1, 1, 2])] if row[0].any()]
    if any(sense == "==" for _, sense, _ in rows):
        lower, upper = (
            np.where(integer, np.maximum(lower, -5), lower),
            np.where(integer, np.minimum(upper, 5), upper),
        )
    terms = [_random_term(rng, n, kind, budgeted)]
    for _ in range(rng.choice([0, 0, 0, 1, 1, 2])):
        terms.append(_random_term(rng, n, rng.choice(list(KINDS)[:-1]), rng.random() < 0.6))
    y = np.where(y < 0, -1.0, 1.0) if logistic else y
    return Spec(X, y, lower, upper, integer, cost, terms, rows, ridge, logistic)


def _random_term(rng, n, kind, budgeted):
    weights = rng.choice([0, 0.5, 1, 1, 2], n) if rng.random() < 0.4 else np.ones(n)
    weights[rng.integers(n)] = 1
    term = Term(kind, KINDS[kind][rng.integers(len(KINDS[kind]))], weights)
    if budgeted:  # often what some point spends, so that it falls on a breakpoint
        point = rng.choice([0, 0, 1, -1, 2, 0.5], n)
        term.budget = float(term.value(point) if rng.random() < 0.5 else rng.uniform(0.2, 2))
        if rng.random() < 0.2:
            term.slope = rng.choice([0, 0, 1, -1, -0.5], n)
    else:
        term.weights = weights * rng.choice([0.1, 1, 1, 4])
    return term


RESPELLINGS = ("epigraphs", "rows", "units")


def pyomo_model(spec, respelling=None):
    """With "epigraphs" each part of the objective has a variable over it, with "rows" equalities
    define the fit, and with "units" terms stand on copies in other units and rows are rescaled.
    """
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(spec.size), bounds=lambda _, j: (spec.lower[j], spec.upper[j]))
    for j in np.flatnonzero(spec.integer):
        m.x[j].domain = pyo.Integers
    m.more, m.rows = pyo.VarList(), pyo.ConstraintList()
    x = list(m.x.values())

    def defined(expression):
        m.rows.add((variable := m.more.add()) == expression)
        return variable

    def minimised(part):
        if respelling != "epigraphs":
            return part
        m.rows.add((variable := m.more.add()) >= part)
        return variable

    cost = sum(float(c) * v + spec.ridge * v**2 for c, v in zip(spec.cost, x))
    if len(spec.y):
        loss = pyomo_ddnorm.logistic_loss if spec.logistic else pyomo_ddnorm.squared_loss
        if respelling == "rows":
            fitted = [defined(_dot(row, x)) for row in spec.X]
            cost += loss(np.eye(len(fitted)), fitted, spec.y)
        else:
            cost += minimised(loss(spec.X, x, spec.y))
    for (a, sense, b), unit in zip(spec.rows, (2.0**-20, 2.0**20)):
        unit = unit if respelling == "units" else 1.0
        body = _dot(unit * a, x)
        m.rows.add(body == unit * b if sense == "==" else body <= unit * b)
    if spec.curve:
        m.rows.add(spec.curve.unit * spec.curve.body(x, pyo) <= spec.curve.unit * spec.curve.limit)
    inside = [defined(4096 * v) / 4096 for v in x] if respelling == "units" else x
    for i, term in enumerate(spec.terms):
        made = getattr(pyomo_ddnorm, term.kind)(inside, *term.parameters, weights=term.weights)
        if term.slope is not None:
            made += _dot(term.slope, x)
        if term.budget is None:
            cost += minimised(made)
        else:
            m.add_component(f"limit{i}", pyomo_ddnorm.ScaleConstraint(expr=made <= term.budget))
    m.cost = pyo.Objective(expr=spec.factor * cost)
    return m


def _dot(coefficients, variables):
    return sum(float(c) * v for c, v in zip(coefficients, variables))


def solve(spec, respelling=None, **options):
    """The statistics of a solve, and its point or None."""
    m = pyomo_model(spec, respelling)
    found = pyo.SolverFactory("ddsbc").solve(m, options={"time_limit": 20, **options}).ddsbc
    if found.point is None:
        return found, None
    unused = np.clip(0, spec.lower, spec.upper)
    values = [v.value for v in m.x.values()]
    if respelling == "units":  # the terms see the copies, which may be a last digit short of a jump
        values = [v.value / 4096 for v in m.more.values()]
    return found, np.array([unused[j] if v is None else v for j, v in enumerate(values)], float)


def assert_true_answer(spec, found, x, known, rel_gap=1e-4, abs_gap=1e-9, worth_within=1e-9):
    """`known` is the value of some feasible point, or infinite.

    `worth_within` is for spellings whose further variables stand between x and the objective.
    """
    assert found.status != "unbounded"
    assert found.bound <= known + 2e-7 * abs(known) + 1e-9 * spec.factor or known == np.inf
    assert found.bound <= found.best
    if x is None:
        assert found.status != "optimal" and found.best == np.inf
        return
    assert spec.violation(x) <= 1e-6
    assert abs(found.best - spec.objective(x)) <= worth_within * (abs(found.best) + spec.factor)
    assert found.best >= spec.objective(x) - 1e-5 * (abs(found.best) + spec.factor)
    if found.status == "optimal":
        assert found.best - found.bound <= max(rel_gap * abs(found.best), abs_gap) * (1 + 1e-9)
