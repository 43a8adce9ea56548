"""A quick MCP path on wide data, beside skglm's. Neither proves its fits."""

import importlib.util
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import markdown
from benchmarks.cases.files import Folder, MissingData
from benchmarks.cases.synthetic import Design
from benchmarks.markdown import NOTHING, number, ratio
from benchmarks.solvers.ddsbc import use_compiled_kernels
from benchmarks.studies.findings import Findings
from benchmarks.studies.points import GAMMA

SHARES = np.geomspace(1, 0.05, 30)  # of the least lam at which no coefficient leaves zero
HEADER = [
    *("data", "rows x columns", "ours, s", "skglm, s", "ours / skglm"),
    *("objective, mean ratio", "least ratio", "greatest ratio"),
]


class Data(NamedTuple):
    """X has columns of mean 0 and variance 1, and y has mean 0."""

    name: str
    X: np.ndarray
    y: np.ndarray

    @classmethod
    def of(cls, name: str, X: np.ndarray, y: np.ndarray) -> "Data":
        return cls(name, np.asfortranarray((X - X.mean(axis=0)) / X.std(axis=0)), y - y.mean())

    @property
    def lams(self) -> np.ndarray:
        return SHARES * np.abs(self.X.T @ self.y).max() / len(self.y)

    def objectives(self, coefs: np.ndarray) -> np.ndarray:
        """Half the mean squared error plus the penalty, for a row of coefficients at each lam."""
        lams = self.lams[:, None]
        sizes = np.minimum(np.abs(coefs), GAMMA * lams)
        losses = np.mean((self.y - coefs @ self.X.T) ** 2, axis=1) / 2
        return losses + np.sum(lams * sizes - sizes**2 / (2 * GAMMA), axis=1)


def measure(
    folder: Folder, shapes: Sequence[tuple[int, int]], repeats: int, options: dict[str, Any]
) -> Findings:
    """Riboflavin if the folder has it, and a generated set of each shape."""
    use_compiled_kernels()
    sets = []
    try:
        sets.append(Data.of("riboflavin", *folder.table("riboflavin")))
    except MissingData as cause:
        print(f"riboflavin is skipped: {cause}", file=sys.stderr)
    for rows, columns in shapes:
        sets.append(Data.of("generated", *Design(rows, columns, 15, 0.7, 3, seed=rows).dense()))
    lines, verdicts = zip(*(_compared(data, repeats, options) for data in sets))
    return Findings(markdown.table(HEADER, list(lines)), all(verdicts))


def _compared(data: Data, repeats: int, options: dict[str, Any]) -> tuple[list[str], bool]:
    """A line of the table, and whether our values are right and no point refutes our bounds."""
    runs = [partial(_ours, data, options)]
    if importlib.util.find_spec("skglm"):
        runs.append(partial(_skglm, data))
    [path, *peer], seconds = _timed(runs, repeats)
    ours = data.objectives(path.coefs)
    least, cells = ours, [NOTHING] * 5
    if peer:
        theirs = data.objectives(peer[0])
        least, shares = np.minimum(ours, theirs), ours / theirs
        cells = [number(seconds[1]), ratio(seconds[0] / seconds[1])]
        cells += [f"{share:.3f}" for share in (shares.mean(), shares.min(), shares.max())]
    bounds = np.array([fit.bound_ for fit in path.estimators])
    is_sound = np.allclose(path.objectives, ours, 1e-9, 0) and (bounds <= least * (1 + 1e-9)).all()
    shape = "{:,} x {:,}".format(*data.X.shape)
    return [data.name, shape, number(seconds[0]), *cells], bool(is_sound)


def _timed(runs: Sequence[Callable[[], Any]], repeats: int) -> tuple[list[Any], np.ndarray]:
    """Each run's outcome and median CPU seconds. They take turns, after one that may compile."""
    seconds = np.empty((repeats, len(runs)))
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        outcomes = [run() for run in runs]
        for repeat, which in np.ndindex(seconds.shape):
            began = time.process_time()
            runs[which]()
            seconds[repeat, which] = time.process_time() - began
    return outcomes, np.median(seconds, axis=0)


def _ours(data: Data, options: dict[str, Any]) -> Any:
    from pyomo_ddnorm.estimators import SparseRegressor

    estimator = SparseRegressor("mcp", gamma=GAMMA, fit_intercept=False, options=options)
    return estimator.path(data.X, data.y, lam=data.lams, progress=False)


def _skglm(data: Data) -> np.ndarray:
    from skglm import MCPRegression

    estimator = MCPRegression(gamma=GAMMA, fit_intercept=False)
    return estimator.path(data.X, data.y, data.lams)[1].T
