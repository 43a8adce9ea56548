"""A host that is asked for, and cannot take a model, names the component that is the cause."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ddnorm as dd

SIZE = 12
COUNTS = np.arange(SIZE) % 5


def model(host):
    """One that the host takes, with its terms in m.terms and the rest of its cost in m.rest."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(
        range(SIZE), bounds=(-9, 9), domain=pyo.Integers if host == "linked" else pyo.Reals
    )
    x = list(m.x.values())
    m.rest = pyo.Expression(expr=dd.squared_loss(np.eye(SIZE), x, COUNTS))
    if host == "chain":
        counted = [b - a for a, b in zip(x, x[1:])]
    elif host == "groups":
        counted = [dd.norm(x[j : j + 3], 2) for j in range(0, SIZE, 3)]
    else:
        counted = x
        m.rest.expr = sum(x)
    m.cost = pyo.Objective(expr=m.rest)
    m.few = dd.ScaleConstraint(expr=dd.l0(counted) <= 2)
    return m, x


def poisson(m, x):
    m.rest.expr = dd.poisson_loss(np.eye(SIZE), x, COUNTS)


def dense_counts(m, x):
    m.rest.expr = dd.poisson_loss(np.tri(SIZE), x, COUNTS)


def exponential(m, x):
    m.rest.expr += pyo.exp(x[0] * x[1])


def dense_fit(m, x):
    m.rest.expr = dd.squared_loss(np.random.default_rng(0).normal(size=(20, SIZE)), x, np.ones(20))


def all_pairs(m, x):
    m.near = pyo.ConstraintList()
    for i in range(SIZE):
        for j in range(i):
            m.near.add(x[i] - x[j] <= 3)


def endless_gain(m, x):
    m.spare = pyo.Var()
    m.rest.expr += m.spare


def circle(m, x):
    m.circle = pyo.Constraint(expr=x[0] ** 2 + x[5] ** 2 >= 1)


def whole(m, x):
    x[7].domain = pyo.Integers


def signed_lengths(m, x):
    x[7].setlb(0)
    m.few.deactivate()
    m.rest.expr += dd.mcp([dd.norm(x[:6], 2), dd.norm(x[6:], 2)], 1, 2)


def spare_in_a_row(m, x):
    m.spare = pyo.Var(bounds=(0, 1))
    m.total = pyo.Constraint(expr=sum(x) + m.spare <= 4)


def overlap(m, x):
    m.few.set_value(dd.l0([dd.norm(x[:7], 2), dd.norm(x[6:], 2)]) <= 1)


def no_groups(m, x):
    m.few.set_value(dd.l0(x) <= 2)


@pytest.mark.parametrize(
    ("host", "change", "cause"),
    [
        *((host, poisson, "cost has a poisson_loss") for host in ("groups", "linked")),
        *(
            (host, exponential, "cost.* nonlinear")
            for host in ("chain", "groups", "budget", "linked")
        ),
        *((host, circle, "circle is ") for host in ("groups", "budget", "linked")),
        ("chain", dense_fit, "the squares in cost"),
        ("chain", all_pairs, r"cycles, as they do x\[\d+\], x\[\d+\]"),
        ("chain", endless_gain, "bounds on spare"),
        ("budget", dense_fit, "the squares in cost"),
        ("chain", dense_counts, "cost has a poisson_loss"),
        ("budget", dense_counts, "cost has a loss"),
        ("budget", whole, r"integer variables \(x\[7\]\)"),
        ("groups", spare_in_a_row, r"in no loss \(spare\)"),
        ("groups", whole, r"integer variables \(x\[7\]\)"),
        ("groups", signed_lengths, r"set a sign \(x\[7\]\)"),
        ("groups", overlap, r"several groups \(x\[6\]\)"),
        ("groups", no_groups, "no term is on the norm of a group"),
    ],
)
def test_the_cause_is_named(host, change, cause):
    solver = pyo.SolverFactory("ddsbc")
    m, x = model(host)
    assert solver.solve(m, options={"host": host, "node_limit": 0}).ddsbc.host == host
    change(m, x)
    with pytest.raises(ValueError, match=f"host '{host}' cannot take this model: .*{cause}"):
        solver.solve(m, options={"host": host, "node_limit": 0})
