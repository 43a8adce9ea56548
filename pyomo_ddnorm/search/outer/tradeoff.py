"""cost + f(risk), for a concave rising f such as sqrt or log, and a convex risk.

Each solve of cost + price * risk proves a line in the plane of risk and cost that no point lies
under. Between two lines the objective is concave, so its least is at a corner, and the slope of f
at the worst corner is the next price.
"""

import math
from dataclasses import replace

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.presolve.editing import is_curved
from pyomo_ddnorm.presolve.ellipsoid import Ellipsoid
from pyomo_ddnorm.presolve.rising import Layer
from pyomo_ddnorm.presolve.sums import plus_objective, read_sum, without_formula
from pyomo_ddnorm.problem.convexity import is_convex
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.outer.rounds import QUICK, Round, Run
from pyomo_ddnorm.search.plans import HandOver, Plan, Refusal, Solver
from pyomo_ddnorm.search.settings import Settings

_MOST_LINES = 60


class _Priced(Round):
    """risk + cost / price. Times the price and plus `offset`, it lies over the true objective."""

    def __init__(
        self, true: Ledger, cost: Problem, risk: Problem, price: float, offset: float
    ) -> None:
        gap = true.settings.tolerance(true.best) / (2 * price)
        super().__init__(
            true, plus_objective(_times(cost, 1 / price), risk), rel_gap=0.0, abs_gap=gap
        )
        self.price, self.offset = price, offset

    @property
    def closed(self) -> bool:
        """A price that is far from the best needs only a rough bound."""
        excess = self.best - (self.true.best - self.offset) / self.price
        return super().closed or self.best - self.bound <= excess / 4 < math.inf


def plan(problem: Problem, settings: Settings) -> Plan | Refusal:
    layer = Layer.of(problem.formulas[OBJECTIVE]) if list(problem.formulas) == [OBJECTIVE] else None
    if layer is None or not layer.is_concave or problem.sos or not is_convex(problem):
        return Refusal("its objective is no convex cost plus a concave function of a risk")
    inside = read_sum(layer.operand)
    if inside.rest or not (inside.is_curved and inside.is_convex()):
        return Refusal("the risk in its objective is not convex")
    cost = without_formula(problem, OBJECTIVE)
    risk = inside.as_objective(problem.size)

    def run(ledger: Ledger, start: Floats | None, solver: Solver) -> HandOver:
        _search_prices(cost, risk, layer, ledger, start, solver.search)
        return HandOver()

    return Plan(run, "priced the loss inside the objective")


def _search_prices(
    cost: Problem, risk: Problem, layer: Layer, ledger: Ledger, start: Floats | None, search: Run
) -> None:
    safest = Round(ledger, plus_objective(_times(cost, 0.0), risk), QUICK)
    safest.run(search, start)
    cheapest = Round(ledger, cost, QUICK)
    cheapest.run(search, ledger.point)
    if math.inf in (safest.proved, cheapest.proved):
        return ledger.prove(math.inf)
    least_cost, beaten = cheapest.proved, math.inf
    if least_cost == -math.inf and (beaten := ledger.best) < math.inf:
        least_cost = _least_useful_cost(cost, risk, layer, beaten)
    lines, least_risk, tried = [(0.0, least_cost)], max(safest.proved, 0.0), list[float]()
    while len(lines) < _MOST_LINES and least_cost > -math.inf:
        bound, corner = _worst_corner(np.array(lines), least_risk, layer)
        ledger.prove(min(bound, beaten))
        if ledger.done or ledger.point is None:
            return
        if not tried:
            corner = risk.objective(ledger.point)
        corner = corner if corner > 0 else min(tried, default=16.0) / 16
        if corner in tried:
            return
        tried.append(corner)
        price = layer.slope(corner)
        priced = _Priced(ledger, cost, risk, price, layer.at(corner) - price * corner)
        priced.run(search, ledger.point)
        lines.append((price, price * priced.proved))


def _least_useful_cost(cost: Problem, risk: Problem, layer: Layer, best: float) -> float:
    """The least cost of a point that beats `best`, where a root of the risk outgrows the gain.

    With short sales the cost alone has no floor. But cost >= base - rate * sqrt(risk), by
    Cauchy-Schwarz, and then only so much risk is of use.
    """
    is_root = layer.name == "^" and layer.power == 0.5
    if not is_root or is_curved(cost) or risk.linear.any() or risk.constant < 0:
        return -math.inf
    if (shape := Ellipsoid.of(risk)) is None or np.delete(cost.linear, shape.columns).any():
        return -math.inf
    pull = cost.linear[shape.columns]
    rate = 1.01 * math.sqrt(pull @ shape.inverse @ pull)  # the inverse is good to 1e-3
    base = cost.constant + float(cost.linear @ shape.centre) - 0.01 * rate * math.sqrt(shape.depth)
    if rate >= layer.factor:
        return -math.inf
    return float(base - rate * max(best - layer.constant - base, 0.0) / (layer.factor - rate))


def _worst_corner(lines: Floats, least_risk: float, layer: Layer) -> tuple[float, float]:
    """The least objective where cost + price * risk >= height for each line, and its risk."""
    prices, heights = lines[np.isfinite(lines[:, 1])].T
    with np.errstate(all="ignore"):
        crossings = np.subtract.outer(heights, heights) / np.subtract.outer(prices, prices)
    risks = np.append(crossings[np.isfinite(crossings) & (crossings > least_risk)], least_risk)
    paid = np.outer(risks, prices)
    costs = (heights - paid - 1e-14 * (np.abs(heights) + paid)).max(axis=1)
    values = costs + [layer.at(risk, -1.0) for risk in risks]
    return float(values.min()), float(risks[values.argmin()])


def _times(problem: Problem, factor: float) -> Problem:
    entries = problem.entries
    weight = np.where(entries.owner == OBJECTIVE, factor, 1.0) * entries.weight
    return replace(
        problem,
        constant=factor * problem.constant,
        linear=factor * problem.linear,
        ridge=factor * problem.ridge,
        quadratic=factor * problem.quadratic if factor and problem.quadratic is not None else None,
        losses=tuple(
            replace(loss, weights=factor * loss.weights) for loss in problem.losses if factor
        ),
        entries=replace(entries, weight=weight).select(weight > 0),
    )
