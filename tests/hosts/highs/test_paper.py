"""The paper's branch-and-cut: its answers, its rule, and the options that it shares."""

import os
import re
from pathlib import Path

import numpy as np
import pytest

import pyomo_ddnorm
from pyomo_ddnorm.hosts.highs.paper import nearest_to_middle
from pyomo_ddnorm.search.settings import LinearCut
from tests.hosts.highs.models import (
    SCALES,
    assert_agrees_with_grid,
    assert_proves,
    make,
    random_problem,
    run,
    sensing,
    terms,
)
from tests.hosts.highs.test_controls import PicklingExecutor

PAPER = {"method": "paper", "host": "auto", "width": 32, "rel_gap": 0.05}


@pytest.mark.parametrize("form", ["penalty", "constraint"])
@pytest.mark.parametrize("scale", SCALES, ids=repr)
def test_the_recipe_reaches_its_gap(scale, form):
    slow = scale is SCALES[-1] and form == "penalty" and "DDNORM_MODELS" not in os.environ
    for seed in range(slow, 2):
        problem = random_problem([seed, SCALES.index(scale)], scale, form)
        result = assert_agrees_with_grid(problem, time_limit=300, **PAPER)  # it is slow at jumps
        assert result.host == "highs" and "envelope" not in result.cuts


def test_the_rule_measures_each_distance_by_its_own_interval():
    x, lower, upper = np.array([[0.9, 60, -1], [0, 0, -4], [1, 100, 1]])
    assert nearest_to_middle(x[:2], lower[:2], upper[:2]).tolist() == [1, 0]
    assert nearest_to_middle(x - [0, 15, 0], lower, upper).tolist() == [1, 2, 0]


def test_its_tree_is_recorded_and_runs_on_an_executor():
    problem, best = sensing(2, 3, 5)
    recorded = run(problem, record_tree=True, **PAPER)
    assert_proves(problem, recorded, best, gap=0.05)
    assert len(recorded.tree) > 1 and len(recorded.diagrams.cuts) == recorded.cuts["diagram"] > 0
    with PicklingExecutor(2) as executor:
        found = run(problem, executor=executor, searches_points=False, **PAPER)
        assert_proves(problem, found, best, gap=0.05)
        assert executor.used


def test_it_takes_a_users_cut():
    """On sqrt(x) + sqrt(y) <= 2, the most that x + y can be is 4."""
    entries = terms((SCALES[1], [0, 1], 1, 0))
    problem = make(2, lower=[0, 0], upper=[9, 9], linear=[-1, -1], row_upper=[2], entries=entries)
    cut = LinearCut(np.arange(2), np.ones(2), 4.0)
    result = run(problem, cut_callback=lambda x: [cut], **PAPER)
    assert_proves(problem, result, -4, gap=0.05)
    assert result.cuts["user"] == 1


def test_only_the_options_and_the_table_ask_for_it():
    files = Path(pyomo_ddnorm.__file__).parent.rglob("*.py")
    asking = {path.name for path in files if re.search(r'[=!]= "paper"', path.read_text())}
    assert asking == {"options.py", "table.py"}
