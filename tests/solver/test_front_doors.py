"""The three interfaces and the command line: keywords, options, outcomes and statistics."""

import io
import json
import math
import pickle
import subprocess
import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.contrib import appsi
from pyomo.contrib.solver.common import factory, util
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition

import pyomo_ddnorm as dd
from tests.solver.models import assert_proved, least, subset, values

classic = pytest.mark.parametrize("name", ["ddsbc", "appsi_ddsbc"])


@classic
def test_classic(name, capfd):
    m = subset()
    pyo.SolverFactory(name).solve(subset())  # a first solve may say that it compiles
    capfd.readouterr()
    results = pyo.SolverFactory(name).solve(m)
    assert capfd.readouterr() == ("", "")
    pyo.assert_optimal_termination(results)
    assert_proved(m, results, least())
    found = results.ddsbc
    assert (results.problem.lower_bound, results.problem.upper_bound) == (found.bound, found.best)
    assert (results.solver.host, results.solver.nodes) == (found.host, found.nodes)
    assert dict(zip(found.variable_names, found.point)) == {x.name: x.value for x in m.x.values()}
    assert pickle.loads(pickle.dumps(results)).ddsbc.variable_names[0] == "x[0]"
    assert "Termination condition: optimal" in str(results)


def test_contrib():
    m, stream = subset(), io.StringIO()
    results = factory.SolverFactory("ddsbc").solve(m, tee=stream, rel_gap=1e-6, host="highs")
    assert_proved(m, results, least())
    assert results.termination_condition is TerminationCondition.convergenceCriteriaSatisfied
    assert results.solution_status is SolutionStatus.optimal
    assert results.incumbent_objective - results.objective_bound <= 1e-6 * least() * 1.01
    assert results.extra_info.host == "highs" and results.extra_info.nodes >= 1
    assert results.timing_info.wall_time >= results.timing_info.read_time > 0
    assert results.solver_log == stream.getvalue()


def test_contrib_raises_by_its_conventions():
    m, solver = subset(k=-1), dd.Ddsbc()
    with pytest.raises(util.NoOptimalSolutionError):
        solver.solve(m)
    with pytest.raises(util.NoFeasibleSolutionError):
        solver.solve(m, raise_exception_on_nonoptimal_result=False)
    results = solver.solve(m, raise_exception_on_nonoptimal_result=False, load_solutions=False)
    assert results.termination_condition is TerminationCondition.provenInfeasible
    assert results.incumbent_objective is None


def test_appsi():
    m, solver = subset(), appsi.base.SolverFactory("ddsbc")
    assert isinstance(solver, appsi.base.Solver) and solver.available()
    solver.config.load_solution, solver.ddsbc_options["host"] = False, "highs"
    results = solver.solve(m)
    assert results.termination_condition is appsi.base.TerminationCondition.optimal
    assert values(m) == [None] * 7 and results.ddsbc.host == "highs"
    results.solution_loader.load_vars()
    assert_proved(m, results, least())
    assert results.best_feasible_objective == results.ddsbc.best
    m.k, solver.config.load_solution = -1, True
    with pytest.raises(RuntimeError, match="feasible solution was not found"):
        solver.solve(m)


def test_command_line(tmp_path):
    script = tmp_path / "model.py"
    script.write_text("from tests.solver.models import subset\nmodel = subset()\n")
    arguments = ["solve", "--solver=ddsbc", "--solver-options=rel_gap=1e-6 host=highs", str(script)]
    arguments += ["--stream-solver", "--json", f"--save-results={tmp_path / 'out.json'}"]
    command = [sys.executable, "-c", "from pyomo.scripting.pyomo_main import main; main()"]
    root = Path(__file__).parents[2]
    run = subprocess.run(command + arguments, cwd=root, capture_output=True, text=True, check=True)
    assert "highs (asked for)" in run.stdout, run.stdout + run.stderr
    solution = json.loads((tmp_path / "out.json").read_text())["Solution"][1]
    assert solution["Objective"]["cost"]["Value"] == pytest.approx(least(), 1e-6)


@classic
def test_nothing_lingers(name, capsys, tmp_path):
    m, solver, logfile = subset(), pyo.SolverFactory(name), tmp_path / "solve.log"
    solver.options["rel_gap"] = 1e-5
    results = solver.solve(
        m, tee=True, logfile=logfile, timelimit=0, load_solutions=False, options={"host": "highs"}
    )
    assert results.solver.termination_condition == "maxTimeLimit"
    assert results.problem.lower_bound <= least() <= results.problem.upper_bound + 1e-9
    text = logfile.read_text()
    assert text in capsys.readouterr().out
    assert all(word in text for word in ("7 variables", "7 l0", "highs (asked for)", "time limit"))
    assert values(m) == [None] * 7
    results = solver.solve(m)
    assert_proved(m, results, least())
    assert results.ddsbc.host_reason != "asked for" and results.ddsbc.gap <= 1e-5
    assert logfile.read_text() == text and "Status" not in capsys.readouterr().out
    assert dict(solver.options.items()) == {"rel_gap": 1e-5}


def test_nothing_lingers_in_contrib():
    m, solver = subset(), dd.Ddsbc(raise_exception_on_nonoptimal_result=False)
    results = solver.solve(m, solver_options={"node_limit": 0}, load_solutions=False)
    assert results.termination_condition is TerminationCondition.iterationLimit
    assert_proved(m, solver.solve(m), least())


@classic
def test_loading_later(name):
    m = subset()
    results = pyo.SolverFactory(name).solve(m, load_solutions=False)
    assert values(m) == [None] * 7
    m.solutions.load_from(results)
    assert_proved(m, results, least())


@classic
def test_warmstart(name):
    m = subset()
    pyo.SolverFactory(name).solve(m)
    results = pyo.SolverFactory(name).solve(m, warmstart=True, options={"node_limit": 0})
    assert results.solver.termination_condition == "maxIterations"
    assert results.ddsbc.history[0].best == pytest.approx(least(), 1e-4)
    cold = pyo.SolverFactory(name).solve(m, options={"node_limit": 0})
    assert cold.ddsbc.history[0].best > 1.001 * least()


def test_maximising():
    m = subset()
    m.cost.set_value(5 - m.cost.expr)
    m.cost.sense = pyo.maximize
    results = pyo.SolverFactory("ddsbc").solve(m, options={"record_tree": True})
    assert_proved(m, results, 5 - least())
    found = results.ddsbc
    assert results.problem.lower_bound == found.best <= found.bound == results.problem.upper_bound
    assert all(state.best <= state.bound for state in found.history)
    assert found.tree[0].bound >= found.best - 1e-6 and found.root_bound >= found.bound


@pytest.mark.parametrize(
    "spoil",
    [
        lambda m: m.k.set_value(-1),
        lambda m: m.x[0].setlb(21),
        lambda m: [m.x[j].fix(0.1) for j in range(4)],
        lambda m: [m.x[j].setlb(0.1) for j in range(4)],
        lambda m: m.add_component("never", pyo.Constraint(expr=pyo.Constraint.Infeasible)),
    ],
)
def test_infeasible_is_a_status(spoil):
    m = subset()
    spoil(m)
    before = values(m)
    results = pyo.SolverFactory("ddsbc").solve(m)
    assert results.solver.termination_condition == "infeasible"
    assert results.problem.lower_bound == results.problem.upper_bound == math.inf
    assert values(m) == before


def test_unbounded_is_a_status():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    m.cost = pyo.Objective(expr=m.x[0] + dd.l0(m.x))
    results = pyo.SolverFactory("ddsbc").solve(m)
    assert results.solver.termination_condition == "unbounded"
    assert results.problem.lower_bound == -math.inf


def test_a_model_with_nothing_to_choose():
    m = subset(k=7)
    m.x.fix(1)
    assert_proved(m, pyo.SolverFactory("ddsbc").solve(m), pyo.value(m.cost))
    assert pyo.check_optimal_termination(pyo.SolverFactory("ddsbc").solve(pyo.ConcreteModel()))


def solve_with(door, options):
    if door == "appsi":
        solver = dd.AppsiDdsbc()
        solver.ddsbc_options = options
        return solver.solve(subset())
    if door == "contrib":
        return dd.Ddsbc().solve(subset(), solver_options=options)
    return pyo.SolverFactory("ddsbc").solve(subset(), options=options)


@pytest.mark.parametrize("door", ["classic", "contrib", "appsi"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"relgap": 0.1}, "no option 'relgap'. Did you mean 'rel_gap'"),
        ({"TimeLimit": 1}, "Did you mean 'time_limit'"),
        ({"cutoff": 1}, "no option 'cutoff'. The options are"),
        ({"rel_gap": -1}, "'rel_gap' must be a finite number >= 0"),
        ({"time_limit": math.nan}, "'time_limit' must be a number >= 0"),
        ({"threads": 1.5}, "'threads' must be a whole number"),
        ({"host": "cplex"}, "one of 'auto', .*'quadratic', .*'highs', 'scip'"),
        ({"width": 0}, "'width' must be a whole number >= 1"),
        ({"width": 10**9}, "'width' must be at most 65536"),
        ({"executor": 4}, "must be a concurrent.futures.Executor"),
        ({"cut_callback": "f"}, "must be a function"),
    ],
)
def test_bad_options(door, options, message):
    with pytest.raises(ValueError, match=message):
        solve_with(door, options)


def test_unknown_keywords():
    with pytest.raises(ValueError, match="Did you mean 'load_solutions'"):
        pyo.SolverFactory("ddsbc").solve(subset(), load_solution=False)
    with pytest.raises(ValueError, match="Did you mean 'node_limit'"):
        dd.Ddsbc().solve(subset(), nodelimit=3)


def test_a_width_that_does_not_fit_this_model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4096))
    m.ball = dd.ScaleConstraint(expr=dd.lp(m.x, 0.5) <= 1)
    with pytest.raises(ValueError, match="for 4096 entries .* the limit is 8192"):
        pyo.SolverFactory("ddsbc").solve(m, options={"width": 10_000})
