"""Fits to wide data, which nobody proves: our point beside those of abess and skglm."""

import importlib.util
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from benchmarks import markdown
from benchmarks.cases.synthetic import Design
from benchmarks.markdown import NOTHING, number, ratio
from benchmarks.solvers.ddsbc import use_compiled_kernels
from benchmarks.studies.findings import Findings

GAMMA = 3.0
HEADER = [
    *("rows x columns", "term", "peer", "its time, s", "its value"),
    *("ours at that time", "ours with node_limit=1", "which took, s", "ours at the limit"),
]


class Setting(NamedTuple):
    """With no `k`, the term is MCP at a tenth of the least lam that gives no coefficient."""

    rows: int
    columns: int
    k: int | None
    seconds: float
    options: dict[str, Any]

    def data(self) -> tuple[np.ndarray, np.ndarray, float]:
        """X with columns of variance 1, y with mean 0, and lam."""
        X, y = Design(self.rows, self.columns, 15, 0.7, 3, seed=self.rows).dense()
        X = np.asfortranarray((X - X.mean(axis=0)) / X.std(axis=0))
        y = y - y.mean()
        return X, y, float(np.abs(X.T @ y).max() / (10 * self.rows))

    def value(self, coefficients: np.ndarray) -> float:
        """Half the mean squared error, plus the penalty."""
        X, y, lam = self.data()
        loss = np.mean((y - X @ coefficients) ** 2) / 2
        if self.k is not None:
            return float(loss) if np.count_nonzero(coefficients) <= self.k else np.inf
        sizes = np.minimum(np.abs(coefficients), GAMMA * lam)
        return float(loss + np.sum(lam * sizes - sizes**2 / (2 * GAMMA)))


def measure(settings: Sequence[Setting]) -> Findings:
    """Our values are given as multiples of the peer's, if it is installed."""
    use_compiled_kernels()
    lines, is_sound = [], True
    for setting in settings:
        name, fit = ("skglm", _skglm) if setting.k is None else ("abess", _abess)
        _ours(setting, node_limit=1)  # loads the kernels
        quick, seconds, _ = _ours(setting, node_limit=1)
        final, _, found = _ours(setting)
        is_sound &= bool(abs(final - found.best) <= 1e-6 * final and found.bound <= final)
        cells = [NOTHING, NOTHING, NOTHING, number(quick), number(seconds), number(final)]
        if importlib.util.find_spec(name):
            took, theirs = _timed(fit, setting)
            early = min((at.best for at in found.history if at.seconds <= took), default=np.inf)
            cells[:3] = number(took), number(theirs), _share(early, theirs)
            cells[3], cells[5] = _share(quick, theirs), _share(final, theirs)
        term = "MCP" if setting.k is None else f"at most {setting.k}"
        lines.append([f"{setting.rows:,} x {setting.columns:,}", term, name, *cells])
    return Findings(markdown.table(HEADER, lines), is_sound)


def _share(ours: float, theirs: float) -> str:
    return ratio(ours / theirs) if ours < np.inf else "no point"


def _ours(setting: Setting, **options: Any) -> tuple[float, float, Any]:
    """The value of our point, worked out again, the seconds, and the statistics."""
    import pyomo.environ as pyo

    from pyomo_ddnorm import l0, mcp, squared_loss

    X, y, lam = setting.data()
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(setting.columns))
    loss = squared_loss(X, m.x, y) / (2 * setting.rows)
    if setting.k is None:
        m.cost = pyo.Objective(expr=loss + mcp(m.x, lam, GAMMA))
    else:
        m.cost = pyo.Objective(expr=loss)
        m.few = pyo.Constraint(expr=l0(m.x) <= setting.k)
    options = {"time_limit": setting.seconds} | setting.options | options
    found = pyo.SolverFactory("ddsbc").solve(m, options=options).ddsbc
    return setting.value(np.array([v.value for v in m.x.values()])), found.seconds, found


def _timed(fit: Callable[..., np.ndarray], setting: Setting) -> tuple[float, float]:
    """The seconds of a second fit, as the first may compile, and its value."""
    data = setting.data()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit(setting, *data)
        began = time.perf_counter()
        coefficients = fit(setting, *data)
    return time.perf_counter() - began, setting.value(coefficients)


def _abess(setting: Setting, X: np.ndarray, y: np.ndarray, lam: float) -> np.ndarray:
    from abess import LinearRegression

    return LinearRegression(support_size=setting.k).fit(X, y).coef_


def _skglm(setting: Setting, X: np.ndarray, y: np.ndarray, lam: float) -> np.ndarray:
    from skglm import MCPRegression

    return MCPRegression(lam, GAMMA, fit_intercept=False).fit(X, y).coef_
