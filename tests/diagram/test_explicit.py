import itertools
import math

import numpy as np
import pytest
from scipy.optimize import linprog

from pyomo_ddnorm.diagram.explicit import build_diagram
from pyomo_ddnorm.diagram.flow import flow_formulation
from pyomo_ddnorm.diagram.paths import longest_path
from pyomo_ddnorm.diagram.separation import separate

PAPER = [[(-7, -2), (-2, 3), (3, 8)]] * 3


def support(diagram, direction):
    return longest_path(diagram, np.array(direction, float), np.empty(len(direction)))


def lopsided(x):
    return math.sqrt(x) if x >= 0 else 0.5 + x * x


def test_the_example_of_the_paper():
    diagram = build_diagram(abs, PAPER, 4)
    assert diagram.states(1).tolist() == [0, 2, 3]
    assert diagram.states(2).tolist() == [0, 2, 3, 4, 5, 6]
    assert (-support(diagram, [-1, -1, -1]), support(diagram, [1, 1, 1])) == (-16, 14)


def test_the_longest_path_is_the_best_corner_of_the_affordable_boxes():
    breakpoints = [-2, -1.2, -0.3, 0.4, 1, 2]
    diagram = build_diagram(lopsided, [breakpoints] * 3, 2.1)
    corners = [
        corner
        for box in itertools.product(itertools.pairwise(breakpoints), repeat=3)
        if sum(lopsided(np.clip(0, *side)) for side in box) <= 2.1
        for corner in itertools.product(*box)
    ]
    for direction in np.random.default_rng(0).standard_normal((20, 3)):
        path = np.empty(3)
        length = longest_path(diagram, direction, path)
        assert length == pytest.approx(max(corners @ direction))
        assert tuple(path) in corners and path @ direction == pytest.approx(length)


@pytest.mark.parametrize("control", ["merge", "coarsen"])
@pytest.mark.parametrize("width", [1, 2, 12])
def test_a_width_limit_holds_and_only_relaxes(control, width):
    partitions = [np.linspace(-2, 2, 10)] * 4
    whole = build_diagram(lopsided, partitions, 2)
    narrow = build_diagram(lopsided, partitions, 2, width, control)
    assert np.diff(narrow.node_start).max() <= width < np.diff(whole.node_start).max()
    for direction in np.random.default_rng(1).standard_normal((20, 4)):
        assert support(narrow, direction) >= support(whole, direction) - 1e-12
    if width == 12:
        assert support(narrow, [-1] * 4) < 8


def test_the_flow_formulation_projects_onto_the_hull():
    diagram = build_diagram(abs, PAPER, 4)
    flow = flow_formulation(diagram)
    for direction in np.random.default_rng(2).standard_normal((5, 3)):
        best = linprog(-(direction @ flow.labels), A_eq=flow.balance, b_eq=flow.supply)
        assert -best.fun == pytest.approx(support(diagram, direction))


@pytest.mark.parametrize("method", ["min_norm", "subgradient", "lp"])
def test_separators_work_on_stored_arcs(method):
    diagram = build_diagram(abs, PAPER, 4)
    direction, bound = separate(diagram, np.array([7.0, 7, 7]), method)
    assert direction @ [7, 7, 7] > bound >= max(direction @ x for x in 4 * np.eye(3))
    assert separate(diagram, np.array([1.0, -1, 2]), method) is None


def test_infinite_labels_and_an_empty_diagram():
    diagram = build_diagram(abs, [[-np.inf, -1, 1, np.inf], [-3, -2, 2, 3]], 1.5)
    assert (support(diagram, [1, 0]), support(diagram, [0, 1])) == (np.inf, 2)
    assert support(build_diagram(abs, [[2, 3]], 1), [1]) == -np.inf


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((abs, [[3, 1]], 1), "partition 0 .* out of order"),
        ((abs, [[0, 1], [1]], 1), "partition 1 must list"),
        (([abs], [[0, 1]] * 2, 1), "1 functions do not match 2"),
        ((lambda x: x, [[-2, -1]], 1), "function 0 is not a scale function"),
        ((abs, [[0, 1]], 1, 0), "width >= 1"),
        ((math.sqrt, [np.arange(5000.0)] * 3, 9), "the limit is 20,000,000"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        build_diagram(*arguments)
