"""What the log shows of a search, and how often."""

import io

import pyomo.environ as pyo

from pyomo_ddnorm import l0, lp
from pyomo_ddnorm.search.result import Progress
from pyomo_ddnorm.solver.log import Log


def test_a_line_a_second_and_a_star_for_a_better_point():
    stream = io.StringIO()
    log = Log([stream])
    for tick in range(3 * 64 + 1):
        state = Progress(tick / 64, tick, 5, 9.0, 10.0 if tick >= 144 else 12.0)
        log.progress(state, "restart" if tick == 144 else None)
    assert [line.split() for line in stream.getvalue().splitlines()[1:]] == [
        ["0.00", "0", "5", "9", "12", "25%"],
        ["1.00", "64", "5", "9", "12", "25%"],
        ["2.00", "128", "5", "9", "12", "25%"],
        ["*", "2.25", "144", "5", "9", "10", "10%", "restart"],
    ]


def test_the_log_speaks_only_of_what_the_model_has(capsys):
    m = pyo.ConcreteModel()
    m.x, m.n = pyo.Var(range(3), bounds=(1, 2)), pyo.Var(domain=pyo.Binary)
    m.cost = pyo.Objective(expr=lp(m.x, 0.5) + l0(m.n))
    m.few = pyo.Constraint(expr=l0(m.x) <= 2)
    print(pyo.SolverFactory("ddsbc").solve(m, tee=True).ddsbc.status)
    lines = capsys.readouterr().out.splitlines()
    assert lines[1].startswith("Model    4 variables (1 integer), 1 constraint, read in")
    assert lines[2] == "Terms    3 lp, 1 l0 in the objective; 3 l0 in 1 constraint"
    assert lines[-1] == "infeasible" and not any(line.startswith("Gap") for line in lines)
