"""Variables that the model's own binaries switch off, in many spellings, against enumeration."""

import itertools

import numpy as np
import pytest

from pyomo_ddnorm.presolve.structure import milps
from pyomo_ddnorm.presolve.structure.switches import find_switches
from tests.hosts.highs.models import INF, OBJECTIVE, SCALES, assert_proves, make, run, terms


def switched(seed):
    """Three amounts with a given sum, and three binaries. All data lie on a grid of 0.1."""
    rng = np.random.default_rng(seed)
    lower, upper = rng.choice([0, 0, -1.0], 3), rng.choice([1.0, 2.0], 3)
    total = rng.integers(3, 25) / 10
    rows = [([1, 1, 1, 0, 0, 0], total, total)]
    for j in range(3):
        x, y = np.eye(6)[j], np.eye(6)[3 + (j if rng.random() < 0.8 else 0)]
        on, shift = (y, 0) if rng.random() < 0.7 else (-y, 1)  # on @ point + shift is 1 if on
        rows.append((x - 3 * on, -INF, 3 * shift))
        if lower[j] < 0 and rng.random() < 0.8:
            rows.append((x + on, -shift, INF))
        elif rng.random() < 0.3:
            rows.append((0.4 * on - x, -INF, -0.4 * shift))
    if rng.random() < 0.6:
        rows.append((np.r_[0, 0, 0, rng.choice([-1, 0, 1], 3)], -INF, rng.integers(0, 2)))
    scale = SCALES[rng.choice([0, 0, 0, 1, 4, 5])]
    given = [(scale, range(3), rng.uniform(0.3, 1.5), OBJECTIVE)]
    if seed % 8 == 7:  # a power and a logarithm on one variable, for which the LP makes copies
        given = [(SCALES[k], range(3), 0.5, OBJECTIVE) for k in (1, 7)]
    elif rng.random() < 0.4:
        given = [(SCALES[0], range(3), 1, len(rows)), *given[: rng.integers(2)]]
        rows.append((np.zeros(6), -INF, 2))
    return make(
        6,
        lower=np.r_[lower, 0, 0, 0],
        upper=np.r_[upper, 1, 1, 1],
        integer=np.arange(6) >= 3,
        linear=np.r_[rng.standard_normal(3), rng.uniform(-0.4, 0.8, 3)],
        ridge=np.r_[rng.uniform(0.5, 3, 3) * (seed % 2), 0, 0, 0],
        **dict(zip(("rows", "row_lower", "row_upper"), map(list, zip(*rows)))),
        entries=terms(*given),
    )


def least_on_grid(problem):
    """The optimum if all is concave, and else a little more."""
    a, b = (part.ravel() for part in np.meshgrid(*[np.arange(-50, 101) / 50] * 2))
    amounts = np.column_stack([a, b, np.round(problem.row_upper[0] - a - b, 9)])
    entries, best = problem.entries, INF
    paid = np.zeros((len(a), len(problem.row_upper) + 1))
    for s, j, weight, owner in zip(entries.scale, entries.variable, entries.weight, entries.owner):
        paid[:, owner] += weight * entries.scales[s].value(amounts[:, j])
    for binaries in itertools.product([0, 1], repeat=3):
        x = np.column_stack([amounts, np.tile(binaries, (len(a), 1))])
        bodies = x @ problem.rows.T + paid[:, :-1]
        fits = ((problem.row_lower - 1e-9 <= bodies) & (bodies <= problem.row_upper + 1e-9)).all(1)
        fits &= ((problem.lower <= x) & (x <= problem.upper)).all(axis=1)
        values = x @ problem.linear + x**2 @ problem.ridge + paid[:, -1]
        best = min(best, values[fits].min(initial=INF))
    return best


@pytest.mark.parametrize("way", ["milp", "own tree", "scip"])
@pytest.mark.parametrize("seed", range(12))
def test_switches_leave_the_optimum(seed, way, monkeypatch):
    if way == "scip":
        pytest.importorskip("pyscipopt")
    monkeypatch.setattr(milps, "_SPARSE", INF if way == "milp" else 0)
    problem = switched(seed)
    result = run(problem, host="scip" if way == "scip" else "highs", presolve=False)
    if (best := least_on_grid(problem)) == INF:
        assert result.status == "infeasible"
    else:
        assert_proves(problem, result, best + 1e-6)
        assert result.best > best - 2e-3


@pytest.mark.parametrize(
    ("rows", "limits", "cost", "expected"),
    [
        ([[1, 0, -5]], [0], 1, (2, 1, True)),
        ([[1, 0, 5]], [5], -1, (2, 0, True)),
        ([[1, 0, -5]], [0], -1, (2, 1, False)),  # it pays to be on
        ([[1, 0, -5], [-1, 0, 2]], [0, 0], -1, (2, 1, True)),  # but then x >= 2
        ([[1, 1, -5]], [0], 1, (2, 1, False)),  # it may be on for the other variable
        ([[1, 0, -5], [0, -1, -1]], [0, -1], 1, (2, 1, False)),  # or for another row
        ([[1, -1, -5]], [0], 1, (-1, 1, False)),
        ([[1, 0, -5]], [1e-9], 1, (-1, 1, False)),
    ],
)
def test_which_binary_switches_a_variable(rows, limits, cost, expected):
    problem = make(
        3,
        lower=[0, 0, 0],
        upper=[9, 9, 1],
        integer=[0, 0, 1],
        linear=[0, 0, cost],
        rows=rows,
        row_upper=limits,
    )
    assert tuple(part[0] for part in find_switches(problem)) == expected
