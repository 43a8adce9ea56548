"""A sparse fit and a portfolio, each in the spellings that presolve has to see through."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_ddnorm as dd
from benchmarks.cases.written.case import Written, dot, minimise, squares, variables
from benchmarks.cases.written.fits import data

_ROWS, _COLUMNS, _K = 80, 36, 5


def _coefficients(m: Any, spelling: str) -> list[Any]:
    """Of which at most _K are not zero."""
    if spelling == "parts":
        plus, minus = (variables(m, name, _COLUMNS, bounds=(0, None)) for name in ("plus", "minus"))
        m.rows.add(dd.l0(plus) + dd.l0(minus) <= _K)
        return [a - b for a, b in zip(plus, minus)]
    x = variables(m, "x", _COLUMNS)
    if spelling == "big-m":
        used = variables(m, "used", _COLUMNS, domain=pyo.Binary)
        for entry, switch in zip(x, used):
            m.rows.add(entry <= 50 * switch)
            m.rows.add(entry >= -50 * switch)
        m.rows.add(sum(used) <= _K)
    elif spelling == "copies":
        copies = variables(m, "copies", _COLUMNS)
        for entry, copy in zip(x, copies):
            m.rows.add(copy == 3 * entry)
        m.rows.add(dd.l0(copies) <= _K)
    else:
        m.rows.add(dd.l0(x) <= _K)
    return x


def subset(m: Any, random: Any, spelling: str) -> None:
    """Best subset, for least squares or for a Poisson likelihood that is written out."""
    X, y = data(random, _ROWS, _COLUMNS, true=5)
    x = _coefficients(m, spelling)
    residuals = [dot(a, x) - float(b) for a, b in zip(X, y)]
    match spelling:
        case "residuals":
            named = variables(m, "r", _ROWS)
            for variable, residual in zip(named, residuals):
                m.rows.add(variable == residual)
            minimise(m, pyo.sqrt(squares(named) / _ROWS))
        case "epigraph" | "cone":
            [t] = variables(m, "t", 1, bounds=(0, None))
            m.rows.add(squares(residuals) <= (t**2 if spelling == "cone" else t))
            minimise(m, t)
        case "norm":
            minimise(m, dd.norm(residuals, 2))
        case "likelihood":
            scores = [dot(a, x) for a in X]
            minimise(m, sum(map(pyo.exp, scores)) - dot(np.round(np.exp(y)), scores))
        case "big-m":
            minimise(m, squares(residuals) + 10 * dd.mcp(x, 0.2, 3))
        case _:
            minimise(m, squares(residuals))


def fewest(m: Any, random: Any) -> None:
    """The fewest features within a root mean squared error."""
    X, y = data(random, _ROWS, _COLUMNS, true=5)
    x = variables(m, "x", _COLUMNS)
    m.rows.add(pyo.sqrt(dd.squared_loss(X, x, y) / _ROWS) <= 0.55)
    minimise(m, dd.l0(x))


def criterion(m: Any, random: Any) -> None:
    """The Bayesian information criterion."""
    X, y = data(random, _ROWS, _COLUMNS, true=5)
    x = variables(m, "x", _COLUMNS)
    minimise(m, _ROWS * pyo.log(dd.squared_loss(X, x, y)) + float(np.log(_ROWS)) * dd.l0(x))


def separate_fits(m: Any, random: Any, count: int) -> None:
    costs = []
    for part in range(count):
        X, y = data(random, 40, 14, true=4)
        x = variables(m, f"x{part}", 14)
        m.rows.add(dd.l0(x) <= 3)
        costs.append(dd.squared_loss(X, x, y))
    minimise(m, sum(costs))


def portfolio(m: Any, random: Any, aim: str, assets: int = 24, wealth: float = 1.0) -> None:
    """Five assets at most, with three common factors."""
    x = variables(m, "x", assets, bounds=(0, wealth))
    exposures = [dot(loadings, x) for loadings in random.normal(0.05, 0.08, (3, assets))]
    own = [spread * held for spread, held in zip(random.uniform(0.1, 0.3, assets).tolist(), x)]
    variance = squares(exposures) + squares(own)
    gain = dot(random.uniform(0.02, 0.15, assets), x)
    m.rows.add(sum(x) == wealth)
    m.rows.add(dd.l0(x) <= 5)
    match aim:
        case "sharpe":
            minimise(m, -gain / pyo.sqrt(variance))
        case "deviation":
            minimise(m, pyo.sqrt(variance) - gain)
        case "risks":
            m.rows.add(variance <= 0.015)
            m.rows.add(squares(x) <= 0.3)
            minimise(m, -gain)
        case "repeats":
            m.rows.add(sum(x[::2]) == wealth / 2)
            m.rows.add(sum(x[1::2]) == wealth / 2)
            m.rows.add(x[0] + x[1] <= 3 * wealth)
            m.rows.add(gain >= 0.1 * wealth)
            minimise(m, variance)


_OF_SUBSET = "parts", "big-m", "copies", "residuals", "epigraph", "cone", "norm", "likelihood"
SPELLINGS = {
    **{spelling: Written(subset, spelling=spelling) for spelling in _OF_SUBSET},
    "fewest": Written(fewest),
    "criterion": Written(criterion),
    "separate": Written(separate_fits, count=6),
    **{aim: Written(portfolio, aim=aim) for aim in ("sharpe", "deviation", "risks")},
    "repeats-in-money": Written(portfolio, aim="repeats", wealth=1e8),
}
