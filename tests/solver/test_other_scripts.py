"""Scripts that were written for other solvers run with only the name changed."""

import copy
import pickle

import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.core.base.units_container import InconsistentUnitsError
from pyomo.gdp import Disjunction

import pyomo_ddnorm as dd


def plan():
    m = pyo.ConcreteModel()
    m.price = pyo.Param(initialize=3, mutable=True)
    m.x = pyo.Var(range(2), bounds=(0, 4))
    m.room = pyo.Constraint(expr=m.x[0] + 2 * m.x[1] <= 7)
    m.gain = pyo.Objective(expr=m.price * m.x[0] + 2 * m.x[1], sense=pyo.maximize)
    return m


def persistent_script(name):
    m, solver, seen = plan(), pyo.SolverFactory(name), []

    def record():
        solver.solve(m, load_solutions=False)
        solver.load_vars()
        seen.extend([m.x[0].value, solver.get_primals([m.x[1]])[m.x[1]]])
        seen.extend([solver.get_duals()[m.room], solver.get_reduced_costs([m.x[0]])[m.x[0]]])

    solver.highs_options = {"mip_rel_gap": 1e-6, "presolve": "off"}
    solver.set_instance(m)
    record()
    m.price = 0.5
    solver.update()
    record()
    solver.update_config.check_for_new_or_removed_constraints = False
    solver.update_config.check_for_new_objective = solver.update_config.update_constraints = False
    m.cut = pyo.Constraint(expr=m.x[1] <= 2)
    record()
    solver.add_constraints([m.cut])
    record()
    solver.remove_constraints([m.cut])
    m.other = pyo.Objective(expr=m.x[0] - m.x[1])
    m.gain.deactivate()
    solver.set_objective(m.other)
    solver.update_params()
    record()
    assert solver.is_persistent()
    return seen


def test_a_script_for_appsi_highs():
    assert persistent_script("appsi_ddsbc") == pytest.approx(persistent_script("appsi_highs"))


def test_a_used_appsi_solver_is_copied_without_its_model():
    solver = dd.AppsiDdsbc()
    solver.solve(plan())
    with pytest.raises(RuntimeError, match="valid solution"):
        copy.deepcopy(solver).load_vars()


def test_a_script_for_glpk():
    solver = pyo.SolverFactory("ddsbc")
    solver.options["mipgap"], solver.options["tmlim"] = 0.01, 60
    results = solver.solve(plan(), keepfiles=False)
    assert results.solver.status == pyo.SolverStatus.ok and results.solver.time > 0
    assert results.problem.lower_bound == pytest.approx(15)


@pytest.mark.parametrize(
    ("spoil", "is_feasible"),
    [
        (lambda m: setattr(m.x[0], "bounds", (0.1 + 0.2, 0.3)), True),
        (lambda m: setattr(m.x[0], "bounds", (0.1 + 0.2 - 0.3, 0)), True),
        (lambda m: setattr(m.x[0], "bounds", (2e-12, 1e-12)), False),
        (lambda m: m.room.set_value((m.a + m.b, m.x[0], 0.3)), True),
        (lambda m: m.room.set_value((7e-7 * m.b, m.x[0], 0)), False),
        (lambda m: m.room.set_value(m.x[0] + 0.1 * m.one + 0.2 * m.one - 0.3 == 0), True),
        (lambda m: m.room.set_value(0.1 * m.one + 0.2 * m.one - 0.3 <= 0), True),
        (lambda m: m.room.set_value(m.one - 1 >= 1e-5), False),
        (lambda m: m.room.set_value(1e-9 * m.one >= 7e-7), False),
    ],
)
def test_limits_that_cross_by_rounding(spoil, is_feasible):
    m = plan()
    m.a, m.b = (pyo.Param(initialize=level, mutable=True) for level in (0.1, 0.2))
    m.one = pyo.Var()
    m.one.fix(1)
    spoil(m)
    status = pyo.SolverFactory("ddsbc").solve(m).ddsbc.status
    assert status == ("optimal" if is_feasible else "infeasible")


def test_units():
    pytest.importorskip("pint")
    from pyomo.util.check_units import assert_units_consistent

    m, metre = pyo.ConcreteModel(), pyo.units.m
    m.x, m.t = pyo.Var(range(3), units=metre), pyo.Var(units=pyo.units.s)
    m.rate = pyo.Param(initialize=2, units=pyo.units.kg / metre, mutable=True)
    bend = m.x[0] - 2 * m.x[1] + m.x[2]
    for term in (dd.lp(m.x, 1), dd.lp([bend, 0], 1), dd.norm(m.x, 2), dd.norm([bend, 0], 0.5)):
        assert_units_consistent(term <= 3 * metre)
    assert_units_consistent(
        dd.norm(m.x, 1, weights=m.rate) + dd.lp(m.x, 1, weights=m.rate) <= 3 * pyo.units.kg
    )
    assert_units_consistent(dd.l0([bend, m.t]) + dd.norm(m.x, 0) + dd.lp(m.x, 0.5) <= 3)
    for wrong in (dd.lp(m.x, 1) <= m.t, dd.lp([m.x[0], m.t], 1), dd.norm([m.x[0], m.t], 2)):
        with pytest.raises(InconsistentUnitsError):
            assert_units_consistent(wrong)
    m.limit = dd.ScaleConstraint(expr=dd.lp(m.x, 1) <= 3 * metre)
    m.gain = pyo.Objective(expr=m.x[0], sense=pyo.maximize)
    twin = pickle.loads(pickle.dumps(m.clone()))
    assert_units_consistent(twin)
    assert pyo.SolverFactory("ddsbc").solve(twin).ddsbc.best == pytest.approx(3)


@pytest.mark.parametrize(
    ("component", "recipe"),
    [
        (lambda m: dd.ScaleConstraint(expr=dd.l0(m.x) >= 1), r"x >= least \* z"),
        (lambda m: pyo.Constraint(expr=pyo.Expr_if(m.x[0] >= 1, 2, 0) <= 1), "Disjunction"),
        (lambda m: Disjunction(expr=[[dd.l0(m.x) <= 1], [m.x[0] <= 1]]), "bigM=M.* n - k"),
    ],
)
def test_a_refusal_gives_the_recipe(component, recipe):
    m = plan()
    m.odd = component(m)
    with pytest.raises(ValueError, match=f"'odd.*{recipe}"):
        pyo.SolverFactory("ddsbc").solve(m)


@pytest.mark.parametrize("name", ["ddsbc", "appsi_ddsbc"])
def test_a_kernel_model_is_refused_with_the_way_out(name):
    m = pmo.block()
    m.x = pmo.variable_list(pmo.variable(lb=0, ub=1) for _ in range(2))
    m.cost = pmo.objective(dd.l0(m.x) - m.x[0])
    with pytest.raises(ValueError, match="pyomo.kernel.* Build the model with pyomo.environ"):
        pyo.SolverFactory(name).solve(m)
