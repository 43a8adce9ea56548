"""Each reduction on a model that needs it, against enumeration of the supports."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.tee import capture_output
from pyomo.core.expr import MaxExpression
from scipy import optimize

from pyomo_ddnorm import l0, logistic_loss, lp, norm, scale, squared_loss

RANDOM = np.random.default_rng(5)
X = RANDOM.normal(size=(14, 6))
Y = X @ [2, 0, -1, 0, 0.5, 0] + RANDOM.normal(size=14) / 3
RETURNS = RANDOM.normal(0.001, 0.01, (60, 6)) + RANDOM.normal(0.001, 0.004, (60, 1))
MEAN, COVARIANCE = RETURNS.mean(0), np.cov(RETURNS.T)


def supports(size, most):
    return [list(s) for k in range(most + 1) for s in itertools.combinations(range(size), k)]


def least_squares(matrix, target, support):
    fit = np.linalg.lstsq(matrix[:, support], target, rcond=None)[0]
    return float(np.sum((matrix[:, support] @ fit - target) ** 2))


def model(size=6, **given):
    m = pyo.ConcreteModel()
    m.x, m.rows = pyo.Var(range(size), **given), pyo.ConstraintList()
    return m, np.array(list(m.x.values()))


def prove(m, cost, right, said, hosts=("quadratic", "highs"), **options):
    """Minimise, and check both bounds, the log, and the point as Pyomo evaluates it."""
    m.cost = pyo.Objective(expr=cost)
    results = pyo.SolverFactory("ddsbc").solve(m, options={"time_limit": 20, **options})
    found, slack = results.ddsbc, 1e-6 * abs(right)
    assert (found.status, found.notes) == ("optimal", []) and found.host in hosts
    assert found.bound <= right + slack and right - 10 * slack <= found.best <= right + 200 * slack
    assert pyo.value(m.cost) == pytest.approx(found.best, rel=1e-9)
    for row in m.component_data_objects(pyo.Constraint):
        assert min(row.lslack(), row.uslack()) >= -1e-6
    for variable in m.component_data_objects(pyo.Var):
        assert variable.value is None or variable.value in variable.domain
        lower, upper = variable.bounds
        assert (lower is None or lower <= variable.value) and (
            upper is None or variable.value <= upper
        )
    assert said in log_of(m, **options)
    return found


def log_of(m, **options):
    with capture_output() as output:
        options = options | {"node_limit": 1}
        pyo.SolverFactory("ddsbc").solve(m, tee=True, load_solutions=False, options=options)
    return "".join(line for line in output.getvalue().splitlines() if line.startswith("Presolve"))


def portfolio(most=1.0, holdings=3):
    m, x = model(bounds=(0, most))
    m.rows.add(x.sum() == 1)
    m.rows.add(l0(x) <= holdings)
    return m, x


def best_portfolio(cost, most=1.0, rows=(), least=0):
    """A local solve on each support, which is global for these costs."""
    best = math.inf
    for support in itertools.combinations(np.eye(6), 3):
        spread = np.array(support).T
        limits = [{"type": "eq", "fun": lambda w: w.sum() - 1}]
        limits += [{"type": "ineq", "fun": lambda w, f=f, s=spread: f(s @ w)} for f in rows]
        found = optimize.minimize(
            lambda w, s=spread: 1e3 * cost(s @ w),
            np.full(3, 1 / 3),
            bounds=[(least, most)] * 3,
            constraints=limits,
            method="SLSQP",
            tol=1e-12,
        )
        if all(f(spread @ found.x) >= -1e-7 for f in rows):
            best = min(best, cost(spread @ found.x))
    return best


@pytest.mark.parametrize("steps", [12, 60])
@pytest.mark.parametrize("ceiling", [None, 0.7])
def test_states_and_levels_are_substituted(steps, ceiling):
    """One move of an input that drives a leaky tank toward 1. The ceiling binds."""
    m, u = model(steps)
    m.level = pyo.Var(range(steps), bounds=(None, ceiling))
    for t in range(steps):
        m.rows.add(m.level[t] == 0.9 * (m.level[t - 1] if t else 0) + 0.3 * u[t])
    m.rows.add(l0(np.diff(u)) <= 1)
    response = 0.3 * np.tril(0.9 ** np.subtract.outer(np.arange(steps), np.arange(steps)))
    right = math.inf
    for move in range(1, steps):
        inputs = np.c_[np.ones(steps), np.arange(steps) >= move]
        levels = response @ inputs
        found = optimize.minimize(
            lambda z, a=levels, b=inputs: np.sum((a @ z - 1) ** 2) + 0.3 * np.sum((b @ z) ** 2),
            np.zeros(2),
            constraints=optimize.LinearConstraint(levels, ub=ceiling or 1e3),
            method="SLSQP",
            tol=1e-12,
        )
        right = min(right, found.fun)
    cost = sum((level - 1) ** 2 for level in m.level.values()) + 0.3 * (u @ u)
    prove(m, cost, right, "substituted")


def test_holdings_that_round_may_all_stay():
    held = np.array([0.1, 0.2, 0.3, 0.7, 1.1, 1.3]) * 1e6 / 3
    m, x = model(bounds=(0, None))
    m.rows.add(x.sum() == float(held.sum()))
    m.rows.add(l0(x - held) <= 1)
    prove(m, x @ COVARIANCE @ x, held @ COVARIANCE @ held, "substituted")


def test_epigraphs_of_terms_join_the_objective_and_a_budget():
    m, x = model()
    m.paid, m.used = pyo.Var(range(6), bounds=(0, None)), pyo.Var(range(6), bounds=(0, 1))
    for j in range(6):
        m.rows.add(3 * l0(x[j]) <= 2 * m.paid[j])
        m.rows.add(m.used[j] >= l0(x[j]))
    m.rows.add(2 >= sum(m.used.values()))
    right = min(least_squares(X, Y, s) + 1.5 * len(s) for s in supports(6, 2))
    prove(m, squared_loss(X, x, Y) + sum(m.paid.values()), right, "folded 12")


def test_a_lower_bound_that_binds_keeps_its_epigraph():
    m, x = model()
    m.excess = pyo.Var(bounds=(0, None))
    m.rows.add(l0(x) - 2 <= m.excess)
    right = min(least_squares(X, Y, s) + 50 * max(len(s) - 2, 0) for s in supports(6, 6))
    prove(m, squared_loss(X, x, Y) + 50 * m.excess, right, "")


@pytest.mark.parametrize(
    "function",
    [
        lambda lib, u: 3 * lib.sqrt(u / 14) - 1.6,
        lambda lib, u: lib.log(1 + u),
        lambda lib, u: u**3,
        lambda lib, u: -lib.exp(-u / 2),
        lambda lib, u: -1 / u,
    ],
)
def test_a_rising_function_of_the_loss(function):
    m, x = model()
    m.rows.add(l0(x) <= 2)
    right = function(math, min(least_squares(X, Y, s) for s in supports(6, 2)))
    prove(m, function(pyo, squared_loss(X, x, Y)), right, "loss inside")


def test_a_cone_written_with_squares():
    m, x = model()
    m.t = pyo.Var(bounds=(0, None))
    m.rows.add(squared_loss(X, x, Y) <= 4 * m.t**2)
    right = min(math.sqrt(least_squares(X, Y, s) / 4) + 0.3 * len(s) for s in supports(6, 6))
    prove(m, m.t + 0.3 * l0(x), right, "priced")


@pytest.mark.parametrize("spelling", ["norm", "root", "logistic"])
def test_the_fewest_features_within_a_misfit(spelling):
    m, x = model()
    if spelling == "logistic":
        labels = np.sign(Y) * np.where(np.arange(14) % 5, 1, -1)

        def misfit(s):
            def loss(w):
                return np.logaddexp(0, -labels * (X[:, s] @ w)).sum()

            return optimize.minimize(loss, np.zeros(len(s))).fun if s else loss(np.zeros(0))

        limit, body = 1.001 * min(map(misfit, supports(6, 2))), logistic_loss(X, x, labels)
    else:

        def misfit(s):
            return math.sqrt(least_squares(X, Y, s))

        limit = 1.5
        body = norm(X @ x - Y, 2) if spelling == "norm" else pyo.sqrt(squared_loss(X, x, Y))
    m.rows.add(body <= limit)
    right = min(len(s) for s in supports(6, 6) if misfit(s) <= limit)
    prove(m, 7 + 0.1 * l0(x), 7 + 0.1 * right, "exchanged")


@pytest.mark.parametrize("host", ["quadratic", "highs", "scip"])
@pytest.mark.parametrize("spelling", ["number", "variable", "multiple"])
@pytest.mark.parametrize("seed", range(2))
def test_a_limit_that_the_only_point_meets_but_for_rounding(seed, spelling, host):
    m, x = model(4)
    point = np.random.default_rng(seed).uniform(0.5, 1, 4)
    for j in range(3):
        m.rows.add(x[j] - 0.5 * x[3] == point[j] - 0.5 * point[3])
    m.rows.add(x[3] == point[3])
    limit = point[:3] @ point[:3] * (1 - 3e-14)
    m.t = pyo.Var(bounds=(0, limit), initialize=0)
    right_side = {"number": limit, "variable": m.t, "multiple": limit / point[0] * x[0]}[spelling]
    m.rows.add(x[:3] @ x[:3] <= right_side)
    prove(m, l0(x), 4, "exchanged", hosts=(host,), host=host)


def test_a_large_limit_that_one_nonzero_misses_by_one():
    m, x = model(3, domain=pyo.Integers, bounds=(0, 2e6))
    m.rows.add(sum(x) >= 1e6)
    m.rows.add(x @ x <= 1e12 - 1)
    prove(m, l0(x), 2, "exchanged", host="quadratic")


def test_a_misfit_that_no_fit_reaches():
    m, x = model()
    m.rows.add(squared_loss(X, x, Y) <= 0.99 * least_squares(X, Y, list(range(6))))
    m.cost = pyo.Objective(expr=l0(x))
    assert pyo.SolverFactory("ddsbc").solve(m).ddsbc.status == "infeasible"


@pytest.mark.parametrize("limit", [5e-5, 7e-5, 1.0])
def test_the_most_return_within_a_variance(limit):
    m, x = portfolio()
    m.rows.add(x @ COVARIANCE @ x <= limit)
    right = best_portfolio(lambda w: -MEAN @ w, rows=[lambda w: 1 - w @ COVARIANCE @ w / limit])
    prove(m, -MEAN @ x, right, "exchanged", abs_gap=0)


@pytest.mark.parametrize("days", [4, 60])
def test_the_least_variance_within_a_tracking_error(days):
    index = RETURNS[:days] @ [0.5, 0.5, 0, 0, 0, 0]
    limit = 2.5e-5 * days
    m, x = portfolio()
    m.rows.add(squared_loss(RETURNS[:days], x, index) <= limit)
    m.rows.add(x @ x <= 0.36)
    rows = [lambda w: 1 - np.sum((RETURNS[:days] @ w - index) ** 2) / limit, lambda w: 0.36 - w @ w]
    right = best_portfolio(lambda w: w @ COVARIANCE @ w, rows=rows)
    prove(m, x @ COVARIANCE @ x, right, "2 quadratic rows", abs_gap=0)


@pytest.mark.parametrize("caution", [0.1, 1, 5])
def test_mean_against_deviation(caution):
    m, x = portfolio()
    right = best_portfolio(lambda w: caution * math.sqrt(w @ COVARIANCE @ w) - MEAN @ w)
    prove(m, caution * pyo.sqrt(x @ COVARIANCE @ x) - MEAN @ x, right, "priced")


def test_mean_against_deviation_with_short_sales():
    m, x = portfolio()
    m.x.setlb(None), m.x.setub(None)
    right = best_portfolio(lambda w: math.sqrt(w @ COVARIANCE @ w) - MEAN @ w, None, least=None)
    prove(m, pyo.sqrt(x @ COVARIANCE @ x) - MEAN @ x, right, "priced")


def test_an_endless_ray_beside_a_quadratic_row():
    m, x = model(3)
    m.rows.add(x[0] ** 2 + x[1] ** 2 <= 1)
    m.rows.add(l0(x) <= 2)
    m.cost = pyo.Objective(expr=x[0] + x[2])
    assert pyo.SolverFactory("ddsbc").solve(m).ddsbc.status == "unbounded"


@pytest.mark.parametrize("most", [1.0, 0.36])
@pytest.mark.parametrize("risk", ["form", "loss"])
def test_the_sharpe_quotient(most, risk):
    m, x = portfolio(most)
    right = best_portfolio(lambda w: (2e-4 - MEAN @ w) / math.sqrt(w @ COVARIANCE @ w), most)
    centred = squared_loss(RETURNS - MEAN, x, np.zeros(60)) / 59
    variance = x @ COVARIANCE @ x if risk == "form" else centred
    prove(m, -(MEAN @ x - 2e-4) / variance**0.5, right, "quotient")


def least_deviations(support, worst):
    spread = np.ones((14, 1)) if worst else np.eye(14)
    rows = np.block([[X[:, support], -spread], [-X[:, support], -spread]])
    cost = np.r_[np.zeros(len(support)), np.ones(spread.shape[1])]
    return optimize.linprog(cost, rows, np.r_[Y, -Y], bounds=(None, None)).fun


@pytest.mark.parametrize("worst", [False, True])
@pytest.mark.parametrize("place", ["objective", "row"])
def test_abs_and_max(worst, place):
    m, x = model()
    misses = [abs(miss) for miss in X @ x - Y]
    total = MaxExpression(tuple(misses)) if worst else sum(misses)
    least = min(least_deviations(s, worst) for s in supports(6, 2))
    if place == "objective":
        m.rows.add(l0(x) <= 2)
        prove(m, total, least, "linear")
    else:
        m.rows.add(-total >= -1.001 * least)
        prove(m, l0(x), 2, "linear")


def test_abs_that_is_pushed_up_gets_a_binary_if_it_has_bounds():
    m, x = model(2, bounds=(-1, 3))
    m.rows.add(l0(x) <= 1)
    prove(m, abs(x[1]) - abs(x[0] - 2), -3, "linear")


def test_abs_that_is_pushed_up_stays_nonlinear_without_bounds():
    m, x = model(2)
    m.rows.add(l0(x) <= 1)
    prove(m, x @ x - 2 * abs(x[0] - 2), -5, "", hosts=["scip"])


@pytest.mark.parametrize("seed", range(6))
def test_layers_of_max_and_abs_against_enumeration(seed):
    """The variables are integers. One abs never bends, and one max has four operands."""
    rng = np.random.default_rng(seed)
    first, second = rng.normal(size=(4, 3)), rng.normal(size=(4, 4))
    shift, last = rng.normal(size=4), rng.normal(size=4)

    def net(x, most):
        hidden = [most([e, 0.0]) for e in first @ x + shift]
        mixed = [sum(a * h for a, h in zip(row.tolist(), hidden)) for row in second]
        bent = [abs(mixed[0] - 0.3), most([*mixed[1:], 0.2]), abs(x[0] + 2), most([x[1], x[2]])]
        return sum(a * e for a, e in zip(last.tolist(), bent)), bent[1] - bent[0]

    grid = np.array(list(itertools.product(range(-2, 4), repeat=3)), float)
    costs, bodies = np.array([net(point, max) for point in grid]).T
    floor = float(np.median(bodies)) - 1e-3
    right = (costs + 0.4 * np.count_nonzero(grid, axis=1))[bodies >= floor].min()
    m, x = model(3, bounds=(-2, 3), domain=pyo.Integers)
    cost, body = net(x, MaxExpression)
    m.rows.add(body >= floor)
    prove(m, cost + 0.4 * l0(x), right, "linear")


def test_bought_and_sold_amounts_merge():
    m, x = model()
    m.buy, m.sell = pyo.Var(range(6), bounds=(0, None)), pyo.Var(range(6), bounds=(0, None))
    buy, sell = np.array(list(m.buy.values())), np.array(list(m.sell.values()))
    m.rows.add(l0(buy) + l0(sell) <= 1)
    slopes, lengths = X.T @ Y, (X * X).sum(0)
    gains = np.maximum(np.maximum(slopes - 1.5, -slopes - 0.5), 0) ** 2 / lengths
    m.del_component(m.x)
    cost = squared_loss(X, buy - sell, Y) + 3 * buy.sum() + sell.sum()
    prove(m, cost, Y @ Y - gains.max(), "signed parts")


def test_a_big_m_keeps_its_price_and_its_reach():
    m, x = model()
    m.on = pyo.Var(range(6), domain=pyo.Binary)
    for j in range(6):
        m.rows.add(2 * x[j] <= 3 * m.on[j])
        m.rows.add(x[j] >= -40 * m.on[j])
    m.rows.add(l0(x) <= 3)
    fits = [(optimize.lsq_linear(X[:, s], Y, (-40, 1.5), tol=1e-13), s) for s in supports(6, 3)[1:]]
    right = min(2 * fit.cost + 2 * len(s) for fit, s in fits)
    prove(m, squared_loss(X, x, Y) + 2 * sum(m.on.values()), right, "6 big-M")


def test_a_clipped_square_is_a_count_of_outliers():
    (m, x), unit = model(2), 1e3
    design, target = X[:9, :2], unit * (X[:9, :2] @ [1, 2] + Y[:9] / 20 + 7 * (np.arange(9) < 2))
    cap = unit**2 / 2
    kept = [s for s in supports(9, 9) if len(s) > 2]
    right = min(3 * least_squares(design[s], target[s], [0, 1]) + cap * (9 - len(s)) for s in kept)
    prove(m, scale(design @ x - target, lambda r: min(3 * r * r, cap)), right, "9 clipped")


def test_idle_and_dependent_rows_go():
    m, x = portfolio()
    for row in x[0] - x[1] <= 1, l0(x) <= 4, lp(x, 0.5) <= 6, 0.3 * x.sum() == 0.3, 2 * x[2] >= 0:
        m.rows.add(row)
    right = best_portfolio(lambda w: w @ COVARIANCE @ w)
    prove(m, x @ COVARIANCE @ x, right, "dropped 4 rows; dropped 1 dependent row", abs_gap=0)


@pytest.mark.parametrize("copies", [2, 20])
def test_independent_parts_add(copies):
    m, x = model(6 * copies)
    cost, right = -3.0 * copies, -3.0 * copies
    for k, own in enumerate(x.reshape(-1, 6)):
        target = Y + np.sin(k * np.arange(14)) / 3
        m.rows.add(l0(own) <= 2)
        cost += sum(miss**2 for miss in X @ own - target)
        right += min(least_squares(X, target, s) for s in supports(6, 2))
    prove(m, cost, right, "independent parts")


def test_an_infeasible_part_is_enough():
    m, x = model(4, bounds=(0, 1))
    for own, need in zip(x.reshape(2, 2), (0.5, 1.5)):
        m.rows.add(l0(own) <= 1)
        m.rows.add(own.sum() >= need)
    m.cost = pyo.Objective(expr=x.sum())
    assert pyo.SolverFactory("ddsbc").solve(m).ddsbc.status == "infeasible"


def residual_model():
    m, x = model()
    m.r, m.t = pyo.Var(range(14)), pyo.Var()
    for r, miss in zip(m.r.values(), X @ x - Y):
        m.rows.add(r == miss)
    m.rows.add(sum(r**2 for r in m.r.values()) <= m.t)
    m.rows.add(l0(x) <= 2)
    return m, min(least_squares(X, Y, s) for s in supports(6, 2))


def test_callbacks_and_statistics_speak_of_the_model():
    m, right = residual_model()
    seen = []

    def note(values, best, bound):
        seen.append((best, values[m.t], sum(values[r] ** 2 for r in m.r.values())))

    found = prove(m, m.t, right, "substituted 14", incumbent_callback=note)
    assert seen and all(row == pytest.approx((row[0],) * 3) for row in seen)
    levels = dict(zip(found.variable_names, found.point))
    assert levels == {v.name: v.value for v in m.component_data_objects(pyo.Var)}


def test_a_warm_start_is_kept():
    m, right = residual_model()
    best = prove(m, m.t, right, "folded 1").best
    again = pyo.SolverFactory("ddsbc").solve(m, warmstart=True, options={"node_limit": 0}).ddsbc
    assert again.best == pytest.approx(best)


def test_a_recorded_tree_has_the_models_variables():
    m, right = residual_model()
    found = prove(m, m.t, right, "substituted 14", record_tree=True)
    holding = [
        node
        for node in found.tree
        if ((node.domain.lower <= found.point) & (found.point <= node.domain.upper)).all()
        and (np.abs(found.point) > node.domain.hole).all()
    ]
    assert holding and all(node.bound <= found.best for node in holding)


def test_a_users_cut_may_hold_any_variable():
    m, x = model()
    m.r = pyo.Var(range(14))
    for r, miss in zip(m.r.values(), X @ x - Y):
        m.rows.add(r == miss)
    m.rows.add(l0(x) <= 2)
    right = min(least_squares(X, Y, s) for s in supports(6, 2))
    seen = []

    def cut(values):
        seen.append(values[m.r[0]] - X[0] @ [values[v] for v in x] + Y[0])
        return m.r[0] <= 100

    cost = pyo.sqrt(sum(r**2 for r in m.r.values()))
    prove(m, cost, math.sqrt(right), "loss inside", cut_callback=cut)
    assert seen and np.abs(seen).max() < 1e-4


def test_presolve_can_be_switched_off():
    m, _ = residual_model()
    m.cost = pyo.Objective(expr=m.t)
    assert log_of(m) and not log_of(m, presolve=False)


def test_a_quotient_with_a_set_that_holds_a_variable_at_zero():
    m, x = portfolio(holdings=6)
    x[0].setub(0)
    m.either = pyo.SOSConstraint(rule=lambda _: list(x[:2]), sos=1)
    gains = np.arange(1.0, 7.0)
    quotient = -(gains @ x) / pyo.sqrt(x @ x)
    prove(m, quotient, -np.linalg.norm(gains[1:]), "quotient", hosts=("scip",))


def test_a_users_function_as_the_only_cost_within_a_misfit():
    m, x = model()
    limit = 1.01 * min(least_squares(X, Y, support) for support in supports(6, 2))
    m.rows.add(squared_loss(X, x, Y) <= limit)
    prove(m, scale(x, lambda t: float(t != 0)), 2, "exchanged")


def test_an_end_state_that_only_decays_is_named():
    """The first input can stop the slow mode. The fast one is then near 1e-21, and never 0."""
    m, u = model(3)
    m.s, steps = pyo.Var(range(41), range(2)), np.array([[0.7, 0.4], [0.4, 0.7]])
    state = np.array([1.0, 0.0])
    for t in range(41):
        state, now = steps @ state + [u[t] if t < 3 else 0, 0], np.array(list(m.s[t, :]))
        for i in range(2):
            m.rows.add(now[i] == state[i])
        state = now
    m.end = pyo.Constraint(range(2), rule=lambda m, i: m.s[40, i] == 0)
    m.rows.add(l0(u) <= 1)
    m.cost = pyo.Objective(expr=u @ u)
    solver = pyo.SolverFactory("ddsbc")
    found = solver.solve(m, options={"node_limit": 10}, load_solutions=False).ddsbc
    assert found.status != "optimal" and found.bound <= 1.1**2
    assert any("give the constraint a range" in note for note in found.notes)
    for row in m.end.values():
        row.set_value((-1e-6, row.body, 1e-6))
    assert solver.solve(m).ddsbc.status == "optimal" and u[0].value == pytest.approx(-1.1)


def test_an_earlier_bound_may_lie_between_two_counts(monkeypatch):
    monkeypatch.setattr("pyomo_ddnorm.search.outer.levels._floor", lambda _: 1.4)
    m, x = model()
    limit = 1.01 * min(least_squares(X, Y, support) for support in supports(6, 3))
    m.rows.add(squared_loss(X, x, Y) <= limit)
    prove(m, l0(x), 3, "exchanged")
