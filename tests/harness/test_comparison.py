"""The benchmark harness: its formulations, verdicts, figures and commands."""

import itertools
import json
import math
import os
import time

import numpy as np
import pytest

from benchmarks.cases.catalogue import CASES, half, l0, mcp, scad
from benchmarks.cases.files import Folder
from benchmarks.cases.instance import Fit, Instance
from benchmarks.cases.recipes import Network, Regression
from benchmarks.cases.synthetic import Design
from benchmarks.cli import main
from benchmarks.comparison.profile import slowdowns
from benchmarks.comparison.runner import Contest
from benchmarks.comparison.summary import paired_seconds, summarise
from benchmarks.judging import Run, cross_examine, judge
from benchmarks.process import CallFailed, CutOff, Worker, begin_timed_part
from benchmarks.solvers import formulations
from benchmarks.solvers.answer import Answer, Task
from benchmarks.solvers.ddsbc import solve_once
from benchmarks.solvers.formulations import Style
from benchmarks.studies.threads import speed_up

TARGETS = np.array([0.4, -1.5, 2.6, -4.0])
PENALTIES = [  # each with its textbook formula
    (l0(multiplier=0.5), lambda t: 0.5 * (t > 0)),
    (half(), np.sqrt),
    (mcp(1, 3), lambda t: np.where(t < 3, t - t**2 / 6, 1.5)),
    (scad(1, 3), lambda t: np.select([t < 1, t < 3], [t, (6 * t - t**2 - 1) / 4], 2)),
]
STYLES = [
    Style(),
    Style(factored=True, indicators=True),
    Style(boxed=True, roots=True),
]


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("term, penalty", PENALTIES)
def test_formulations_reach_the_optimum_of_a_grid(term, penalty, style):
    pytest.importorskip("pyscipopt")
    grid = np.arange(-5000, 5001) / 1000
    smooth = (grid - TARGETS[:, None]) ** 2 + 0.1 * grid**2
    optimum = (smooth + penalty(abs(grid))).min(axis=1).sum()
    instance = Instance.of_fit(Fit(np.eye(4), TARGETS, ridge=0.1), term)
    style = style._replace(perspective=style.roots and term.function == "l0")
    answer = formulations.solve(Task(instance, 30, hint=TARGETS), style)
    run = judge(instance, answer, "scip", "any", 30)
    assert run.verdict == "closed"
    assert [run.bound, run.value] == pytest.approx([optimum] * 2, rel=2e-4)


@pytest.mark.parametrize("term", [l0(), half(), mcp(0.5, 16)])
def test_a_network_has_one_optimum_in_each_formulation(term):
    pytest.importorskip("pyscipopt")
    instance = Network(3, seed=1, term=term).build(Folder(None))
    task = Task(instance, 30)
    answers = [formulations.solve(task, Style(unary=unary)) for unary in (True, False)]
    runs = [judge(instance, one, "scip", "any", 30) for one in (*answers, solve_once(task, {}))]
    assert [run.verdict for run in runs] == ["closed"] * 3
    assert [run.value for run in runs] == pytest.approx([runs[0].value] * 3, rel=2e-4)


@pytest.mark.parametrize(
    "solver, finished, point, bound, verdict",
    [
        ("scip", True, [0, 2], 1, "closed"),
        ("scip", True, [1e-8, 2], 1, "closed"),
        ("ddsbc", True, [1e-8, 2], 1, "wrong"),
        ("scip", True, [1, 2], 0, "wrong"),
        ("scip", True, [0, math.nan], 1, "wrong"),
        ("scip", True, [0, 2], 0.5, "wrong"),
        ("scip", False, [0, 2], 0.5, "open"),
        ("scip", False, [0, 2], 1.5, "wrong"),
        ("scip", True, None, math.inf, "wrong"),
        ("scip", False, None, 0, "open"),
    ],
)
def test_verdicts(solver, finished, point, bound, verdict):
    instance = Instance.of_fit(Fit(np.eye(2), np.array([1.0, 2.0])), l0(budget=1))
    answer = Answer(finished, 1.0, point and np.array(point, float), bound)
    assert judge(instance, answer, solver, "any", 10).verdict == verdict


def run(solver, seconds, verdict="closed", **fields):
    return Run(solver, "any", 10, verdict, seconds, **fields)


def test_a_better_point_condemns_a_proof():
    runs = [run("ddsbc", 1, value=4, bound=4), run("scip", 10, "open", value=1, bound=0)]
    cross_examine(runs)
    assert [each.verdict for each in runs] == ["wrong", "open"]


def test_figures():
    contests = [
        Contest("linear/won", [run("ddsbc", 0.5), run("el0ps", 4), run("scip", 11, "open")]),
        Contest("linear/lost", [run("ddsbc", 2), run("scip", 3), run("scip", 1)]),
        Contest("linear/easy", [run("ddsbc", 0.2), run("el0ps", 0.1), run("scip", 1, "wrong")]),
        Contest("ball/open", [run("ddsbc", 10, "open"), run("el0ps", 0.2)]),
        Contest("minlp/one", [run("ddsbc", 1), run("scip", 2)]),
        Contest("minlp/two", [run("ddsbc", 1), run("scip", math.nan, "refused")]),
    ]
    linear, overall = (summarise(contests)[name] for name in ("linear", "overall"))
    assert (linear.ratios, linear.named_ratios) == ([8, 0.5], [20, 0.5])
    assert (overall.cases, overall.closed, overall.ratios) == (4, 3, [8, 0.5])
    assert overall.lost == ["linear/lost", "ball/open"]
    assert overall.easy_seconds == {"linear/easy": 0.2, "ball/open": 10}
    assert paired_seconds(contests, "minlp") == [(1, 2)]
    curves = {"ddsbc": [1, 2, 2], "fastest peer": [1, 1, 8], "scip": [1]}
    assert slowdowns(contests[:3], ["scip"]) == curves


def test_open_solves_are_compared_at_the_same_gap():
    one = run("ddsbc", 10, "open", value=1, bound=0.5, details={"history": [(8, 0.5, 1)]})
    history = [(1, 0.2, 1), (4, 0.5, 1), (9, 0.7, 1)]
    two = run("ddsbc", 10, "open", value=1, bound=0.7, details={"history": history})
    assert speed_up(one, two, 5) == "2x (8 s and 4 s to a gap of 50%)"
    assert speed_up(one, two, 9) == "none: the gap stopped moving"


def test_a_worker_outlives_errors_deaths_and_hangs():
    hang = f"import {begin_timed_part.__module__} as p, time; p.begin_timed_part(); time.sleep(600)"
    with Worker() as worker:
        with pytest.raises(CallFailed, match="ValueError: sleep length"):
            worker.call(time.sleep, -1)
        with pytest.raises(CallFailed, match="ended with code 3"):
            worker.call(os._exit, 3)
        with pytest.raises(CutOff):
            worker.call(exec, hang, {}, patience=0.1)
        assert worker.call(print, "noise") is None
        assert worker.call(np.transpose, np.array([[1, 2], [3, 4]])).tolist() == [[1, 3], [2, 4]]


@pytest.fixture
def least_error(monkeypatch):
    """Adds the case subset/tiny, and gives its optimum by enumeration."""
    recipe = Regression(Design(20, 6, 3, 0.5, 2, seed=1), l0(budget=2))
    monkeypatch.setitem(CASES, "subset/tiny", recipe)
    X, y, *_ = recipe.build(Folder(None)).fit
    pairs = itertools.combinations(range(6), 2)
    return min(np.linalg.lstsq(X[:, pair], y, rcond=None)[1][0] for pair in pairs)


def test_compare_writes_a_table_a_record_and_a_profile(least_error, tmp_path):
    pytest.importorskip("pyscipopt")
    pytest.importorskip("matplotlib")
    flags = ["--peers", "scip", "--skip", "scip.boxed:subset", "--out", str(tmp_path)]
    assert main(["compare", "subset/tiny", "subset/sonar*", *flags]) == 0
    record = json.loads((tmp_path / "record.json").read_text())
    runs = record["cases"]["subset/tiny"]
    assert [(r["solver"], r["verdict"]) for r in runs] == [("ddsbc", "closed"), ("scip", "closed")]
    for each in runs:
        assert [each["bound"], each["value"]] == pytest.approx([least_error] * 2, rel=2e-4)
    assert record["machine"]["cores"] == os.cpu_count()
    assert "pyscipopt" in record["peer_versions"]
    table = (tmp_path / "table.md").read_text()
    assert "| subset/tiny |" in table and "subset/sonar-k6: no --data folder" in table
    assert (tmp_path / "profile.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "line, first_cell",
    [
        ("diagram subset/tiny", "subset, geometric mean"),
        ("threads subset/tiny --shortest 0", "subset/tiny"),
        ("nodes subset/tiny", "subset/tiny"),
        ("points --rows 20 --columns 40 --k 2 --option node_limit=50", "20 x 40"),
        ("paths --rows 10 --columns 20 --repeats 1", "generated"),
        ("series --points 300 --segments 50", "300"),
        ("wide --rows 200 --columns 40 --ridge 1", "sparse"),
    ],
)
def test_studies_print_a_table(least_error, capsys, line, first_cell):
    assert main(line.split()) == 0
    rows = [row.split(" | ") for row in capsys.readouterr().out.splitlines()]
    assert len({len(row) for row in rows}) == 1
    assert rows[-1][0] == f"| {first_cell}"


def test_a_failure_of_ddsbc_is_shown_and_sets_the_exit_code(least_error, capsys):
    assert main(["nodes", "subset/tiny", "--option", "host=nowhere"]) == 1
    assert "subset/tiny: refused;" in capsys.readouterr().out


@pytest.mark.parametrize(
    "flags, cause",
    [
        ("nothing/*", "matches no case"),
        ("--peers cplex", "not a list of peers"),
        ("--skip scip", "a peer and a colon"),
        ("--skip scip.fancy:ball", "'fancy' is not one of"),
        ("--data no-such-folder", "not a folder"),
        ("--seconds 0", "not a positive"),
    ],
)
def test_bad_arguments_are_named(capsys, flags, cause):
    with pytest.raises(SystemExit, match="2"):
        main(["compare", *flags.split()])
    assert cause in capsys.readouterr().err
