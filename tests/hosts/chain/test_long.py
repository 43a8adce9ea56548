"""Longer series: narrow diagrams, little memory, limits, and models that are not quite chains."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ddnorm as dd
from pyomo_ddnorm.blocks.chain import passes
from tests.hosts.chain.cases import build, random_trend, solve
from tests.hosts.chain.test_answers import assert_proved, misfit, series


def levels(size, seed=0, length=12):
    rng = np.random.default_rng(seed)
    return np.repeat(rng.normal(0, 3, size), length)[:size] + rng.normal(size=size)


def by_last_change(y, price=0.0, limit=None, decay=1.0):
    """Bellman's recursion over the start of the last segment."""
    best = np.full((1 if limit is None else limit + 2, len(y) + 1), np.inf)
    best[0, 0] = -price
    squares, products, norms, shape = np.zeros((4, len(y)))
    for t, value in enumerate(y, 1):
        shape[:t], shape[t - 1] = decay * shape[:t], 1.0
        squares[:t] += value**2
        products[:t] += value * shape[:t]
        norms[:t] += shape[:t] ** 2
        found = (best[:, :t] + squares[:t] - products[:t] ** 2 / norms[:t]).min(1) + price
        best[limit is not None :, t] = found if limit is None else found[:-1]
    return best[:, -1].min()


def jumps(y, price=0.0, limit=None, **declared):
    m, x, steps = series(y, **declared)
    m.cost = pyo.Objective(expr=misfit(x, y) + price * dd.l0(steps))
    if limit is not None:
        m.limit = dd.ScaleConstraint(expr=dd.l0(steps) <= limit)
    return m, x, steps


def test_auto_finds_the_chain_and_reports_its_diagram():
    y = levels(300)
    found = assert_proved(jumps(y, 8)[0], by_last_change(y, 8), host="auto")
    assert (found.host, found.nodes, found.diagrams.built) == ("chain", 1, 1)
    assert 3 < found.diagrams.width < 30


def test_diagram_off_goes_to_another_host():
    m = jumps(levels(40), 8)[0]
    assert solve(m, host="auto", diagram="off", node_limit=1).host != "chain"
    with pytest.raises(ValueError, match="diagram='off'"):
        solve(m, diagram="off")


@pytest.mark.parametrize("limit", [0, 3, 9, 16, 25])
def test_a_limit_on_the_count(limit):
    y = levels(150, seed=1)
    m, _, steps = jumps(y, limit=limit)
    assert_proved(m, by_last_change(y, limit=limit))
    assert sum(pyo.value(step) != 0 for step in steps) <= limit


def test_a_lone_count_along_a_path_is_kept_however_many_states_it_needs(monkeypatch):
    """An outlier takes two changes, so no price gives a point with three."""
    monkeypatch.setattr("pyomo_ddnorm.blocks.chain.block._MOST_STATES", 2)
    y = 0.1 * np.sin(np.arange(40)) + 9.0 * np.isin(np.arange(40), [12, 25])
    assert_proved(jumps(y, limit=3)[0], by_last_change(y, limit=3))


@pytest.mark.parametrize("backwards", [False, True])
def test_a_long_decay_in_either_order(backwards):
    """Eliminated the wrong way, the curvature would be 4^900."""
    rng = np.random.default_rng(2)
    y = np.convolve(8.0 * (np.arange(1000) % 940 == 20), 0.5 ** np.arange(30))[:1000]
    y += rng.normal(size=1000)
    m, x, _ = series(y)
    x = x[::-1] if backwards else x
    spikes = [b - 0.5 * a for a, b in zip(x, x[1:])]
    order = slice(None, None, -1 if backwards else 1)
    m.cost = pyo.Objective(expr=misfit(x[order], y[order]) + 20 * dd.l0(spikes))
    assert_proved(m, by_last_change(y, 20, decay=0.5))


@pytest.mark.parametrize("limit", [None, 2])
def test_a_narrow_diagram_merges_and_branches(limit):
    y, price = np.linspace(0, 6, 24), 0 if limit else 5
    known = by_last_change(y, price, limit)
    found = assert_proved(jumps(y, price, limit)[0], known, width=5)
    assert found.nodes > 1 and found.diagrams.width == 5
    root = solve(jumps(y, price, limit)[0], width=5, node_limit=1)
    assert root.status == "node_limit" and 0 < root.bound < known <= root.best + 1e-9


def test_a_narrow_diagram_of_kinks_merges_and_branches():
    spec = random_trend(1, size=60)
    spec = replace(spec, price=10 * spec.price)
    wide, narrow = solve(build(spec)), solve(build(spec), width=4)
    assert wide.diagrams.exact == wide.nodes == 1 < narrow.nodes and narrow.diagrams.width == 4
    assert narrow.status == "optimal" and narrow.bound <= wide.best == pytest.approx(narrow.best)


@pytest.mark.parametrize("limit", [None, 9])
def test_a_short_tape_is_replayed_from_checkpoints(limit, monkeypatch):
    monkeypatch.setattr(passes, "MOST_ROWS", 1500)
    restores, restore = [], passes.Pass._restore
    monkeypatch.setattr(passes.Pass, "_restore", lambda *args: restores.append(restore(*args)))
    y = levels(600, seed=3)
    assert_proved(jumps(y, 4, limit)[0], by_last_change(y, 4, limit))
    assert len(restores) > 3


def test_an_interrupt_within_a_pass_leaves_true_bounds(monkeypatch):
    monkeypatch.setattr(passes, "MOST_ROWS", 1500)
    monkeypatch.setattr(
        passes.Pass, "_restore", lambda self, _: setattr(self.clock, "interrupted", True)
    )
    y = levels(600)
    m = jumps(y, 4)[0]
    found = solve(m)
    assert found.status == "interrupted"
    assert (
        -1e-9
        <= found.bound
        <= by_last_change(y, 4)
        <= found.best
        == pytest.approx(pyo.value(m.cost))
    )


def test_parameters_that_vary_by_entry():
    """No path on a grid is better than the bound, and the best is about as good as the point."""
    y, grid = levels(40), np.linspace(-6, 6, 301)
    caps = np.random.default_rng(0).uniform(0.5, 2, 39)
    least = (grid - y[0]) ** 2
    for target, cap in zip(y[1:], caps):
        moves = 3 * np.minimum(abs(grid[:, None] - grid), cap)
        least = (least + moves).min(1) + (grid - target) ** 2
    m, x, steps = series(y)
    m.cost = pyo.Objective(expr=misfit(x, y) + 3 * dd.capped_l1(steps, caps))
    found = solve(m)
    assert found.status == "optimal" and found.best == pytest.approx(pyo.value(m.cost))
    assert least.min() - 0.05 < found.bound <= found.best <= least.min()


def test_steps_that_stop_exactly_at_a_jump_of_their_function():
    """Steps up to 0.3 are free, and the data climbs by 0.4."""
    y = 7.1 + 0.4 * np.arange(21)
    m, x, steps = series(y)
    m.cost = pyo.Objective(expr=misfit(x, y) + 50 * dd.scale(steps, lambda t: float(abs(t) > 0.3)))
    assert_proved(m, np.sum((0.1 * np.arange(-10, 11)) ** 2))


def test_a_side_row_that_the_chains_point_meets_needs_no_other_host():
    y = levels(60)
    m, x, _ = jumps(y, 8)
    m.total = pyo.Constraint(expr=sum(x) <= y.sum() + 1)
    assert assert_proved(m, by_last_change(y, 8), host="auto").host == "chain"


def test_a_side_row_that_binds_is_priced():
    """The whole fit must rise by 0.2, at a cost of 0.04 for each point."""
    y = levels(24)
    m, x, _ = jumps(y, 8)
    m.total = pyo.Constraint(expr=sum(x) == y.sum() + 0.2 * 24)
    found, known = solve(m, host="auto", rel_gap=1e-4), by_last_change(y, 8) + 0.04 * 24
    assert (found.host, found.status, found.notes) == ("chain", "optimal", [])
    assert found.bound <= known + 1e-9 and found.best == pytest.approx(known, rel=1e-4)
    assert sum(v.value for v in x) == pytest.approx(y.sum() + 0.2 * 24)


def test_the_link_that_closes_a_ring_is_priced():
    y = np.r_[np.zeros(5), np.full(5, 4.0)] + 0.1 * np.sin(np.arange(10))
    m, x, steps = series(y, bounds=(-1, 5))
    m.cost = pyo.Objective(expr=misfit(x, y) + dd.l0([*steps, x[0] - x[-1]]))
    opened = by_last_change(y, 1)
    early = solve(m, node_limit=1)
    assert opened < early.bound < opened + 1 == pytest.approx(early.best)
    found = solve(m)
    assert found.status == "optimal" and found.best == pytest.approx(opened + 1)
    assert found.bound <= opened + 1 and not found.notes


def test_a_budget_on_the_total_variation_is_priced():
    """Each of two levels moves towards the other, by the same amount."""
    y = np.repeat([0.0, 5.0], 20)
    m, x, steps = series(y)
    m.cost = pyo.Objective(expr=misfit(x, y))
    m.variation = dd.ScaleConstraint(expr=dd.lp(steps, 1) <= 3)
    assert_proved(m, 40.0, host="auto")
