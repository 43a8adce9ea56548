import numpy as np
import pytest

from pyomo_ddnorm.diagram.levels import expand, expanded_size, level_diagram
from pyomo_ddnorm.diagram.paths import longest_path
from pyomo_ddnorm.diagram.separation import separate
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.scales.base import tabulate
from pyomo_ddnorm.scales.capped_l1 import CappedL1
from pyomo_ddnorm.scales.l0 import L0
from pyomo_ddnorm.scales.log_sum import LogSum
from pyomo_ddnorm.scales.lp import Lp
from pyomo_ddnorm.scales.mcp import Mcp
from pyomo_ddnorm.scales.scad import Scad

SCALES = [L0(), Lp(0.5), Lp(2.5), Scad(0.5, 3), Mcp(1, 2), CappedL1(0.7), LogSum(0.5)]
WEIGHTS = np.array([1, 0.5, 1.5, 1])
DOMAIN = Domain(np.array([-2, -1, 0.1, -2]), np.array([2, 3, 2, 1.5]), np.array([-1, 0.2, -1, -1]))


def diagram_of(scale, budget, width, weights=WEIGHTS, domain=DOMAIN):
    scales = np.zeros(len(weights), np.int64)
    return level_diagram(tabulate([scale]), scales, weights, domain, budget, width)


def budget_and_points(scale):
    """A budget that binds, and points that meet it."""
    rng = np.random.default_rng(0)
    points = rng.uniform(DOMAIN.lower, DOMAIN.upper, (20000, 4)) * (rng.random((20000, 4)) < 0.7)
    points = points[((points >= DOMAIN.lower) & (np.abs(points) > DOMAIN.hole)).all(axis=1)]
    costs = scale.value(points) @ WEIGHTS
    budget = float(np.quantile(costs, 0.3))
    return budget, points[costs <= budget]


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("width", [1, 7, 64])
def test_no_direction_cuts_a_feasible_point_and_expanding_changes_nothing(scale, width):
    budget, points = budget_and_points(scale)
    diagram = diagram_of(scale, budget, width)
    stored, path = expand(diagram), np.empty(4)
    assert diagram.width <= width
    assert expanded_size(diagram) == (len(stored.state), len(stored.tail))
    for direction in np.random.default_rng(1).standard_normal((20, 4)):
        length = longest_path(diagram, direction, path)
        assert length == pytest.approx(direction @ path)
        assert length >= (points @ direction).max()
        assert length == pytest.approx(longest_path(stored, direction, path))


def test_a_count_is_exact_and_a_ball_nearly_so():
    box, ones, path = Domain.box(-np.ones(60), np.ones(60)), np.ones(60), np.empty(60)
    assert longest_path(diagram_of(L0(), 30, 256, ones, box), ones, path) == 30
    assert longest_path(diagram_of(L0(), 0, 256, ones, box), ones, path) == 0
    assert 2.25 <= longest_path(diagram_of(Lp(0.5), 2.5, 256, ones, box), ones, path) < 2.35


def test_a_budget_below_what_is_forced_has_no_diagram():
    assert diagram_of(L0(), 1.9, 16) is None
    assert diagram_of(L0(), 2.0, 16) is not None


@pytest.mark.parametrize("method", ["min_norm", "subgradient", "lp"])
def test_separators_agree_on_clear_points(method):
    budget, points = budget_and_points(Lp(0.5))
    diagram, rng = diagram_of(Lp(0.5), budget, 16), np.random.default_rng(2)
    for direction in rng.standard_normal((10, 4)):
        vertex = np.empty(4)
        longest_path(diagram, direction, vertex)
        outside = vertex + 0.5 * direction / np.linalg.norm(direction)
        normal, bound = separate(diagram, outside, method)
        assert normal @ outside > bound >= (points @ normal).max()
        assert separate(diagram, rng.choice(points, 5).mean(axis=0), method) is None


def test_a_width_beyond_memory_is_refused():
    with pytest.raises(ValueError, match="limit on their product is 50,000,000"):
        diagram_of(L0(), 3, 10**9)
