"""Change points in noisy series of growing length, beside the compiled PELT of ruptures."""

import importlib.util
import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from benchmarks import markdown
from benchmarks.judging import OURS, Run
from benchmarks.markdown import NOTHING, number, ratio
from benchmarks.process import CallFailed, Worker, peak_bytes
from benchmarks.solvers import ddsbc
from benchmarks.solvers.answer import GAP
from benchmarks.studies.findings import Findings

HEADER = [
    *("points", "mean segment", "reading, s", "search, s", "ruptures, s", "search / ruptures"),
    *("diagram, s", "diagram / ruptures"),
    *("search over the first", "growth, MB", "growth over the first", "width"),
]


class Setting(NamedTuple):
    points: int
    segment: int
    seconds: float
    options: dict[str, Any]
    channels: int = 1

    @property
    def price(self) -> float:
        return (self.channels + 1) * math.log(self.points)

    def series(self) -> np.ndarray:
        """Unit noise on levels that change at random times, in a column for each channel."""
        rng = np.random.default_rng(self.points + self.segment)
        segments = np.cumsum(rng.random(self.points) < 1 / self.segment)
        levels = rng.normal(0, 3, (segments[-1] + 1, self.channels))
        return levels[segments] + rng.normal(size=(self.points, self.channels))


def measure(settings: Sequence[Setting]) -> Findings:
    lines, runs, firsts = [], {}, {}
    _in_new_process(settings[0]._replace(points=100))  # so that no compiler's memory is in a peak
    for setting in settings:
        run = runs[f"{setting.points:,}, {setting.segment:,}"] = _in_new_process(setting)
        first = firsts.setdefault(setting.segment, run)
        lines.append([f"{setting.points:,}", f"{setting.segment:,}", *_cells(run, first)])
    return Findings.with_remarks(markdown.table(HEADER, lines), runs)


def _in_new_process(setting: Setting) -> Run:
    try:
        with Worker() as worker:
            return worker.call(_compare, setting, patience=setting.seconds + ddsbc.COMPILE_PATIENCE)
    except CallFailed as error:
        return Run(OURS, "l0", setting.seconds, "refused", math.nan, str(error))


def _cells(run: Run, first: Run) -> list[str]:
    if run.verdict != "closed":
        return [NOTHING, markdown.outcome(run), *[NOTHING] * (len(HEADER) - 4)]
    facts, peer, scaled = run.details, run.details.get("peer_seconds"), first.verdict == "closed"
    return [
        *map(number, (facts["read_seconds"], run.seconds)),
        *((number(peer), ratio(run.seconds / peer)) if peer else (NOTHING, NOTHING)),
        number(facts["diagram_seconds"]),
        ratio(facts["diagram_seconds"] / peer) if peer else NOTHING,
        ratio(run.seconds / first.seconds) if scaled else NOTHING,
        number(facts["growth"] / 1e6),
        ratio(facts["growth"] / max(first.details["growth"], 1)) if scaled else NOTHING,
        str(facts["width"]),
    ]


def _compare(setting: Setting) -> Run:
    """Our point is valued again with numpy, and our bound is held against the peer's fit."""
    from pyomo_ddnorm.mechanisms import measuring

    _solve(setting._replace(points=100))
    idle = peak_bytes()
    with measuring() as tallies:
        found, x = _solve(setting)
    verdict = "closed" if found.status == "optimal" else "open"
    seconds, value = found.seconds - found.read_seconds, _cost(setting, x)
    run = Run(OURS, "l0", setting.seconds, verdict, seconds, "", value, found.bound, found.nodes)
    growth, width = peak_bytes() - idle, found.diagrams.width
    run.details = {"read_seconds": found.read_seconds, "growth": growth, "width": width}
    run.details["diagram_seconds"] = tallies["method/chain"].seconds
    if verdict == "closed" and not run.gap <= 1.01 * GAP:
        run.condemn(f"its point is worth {value:.8g}, and its bound is {found.bound:.8g}")
    if importlib.util.find_spec("ruptures"):
        run.details["peer_seconds"], known = _ruptures(setting)
        if found.bound > known * (1 + 1e-12):
            run.condemn(f"its bound {found.bound:.8g} is above a fit worth {known:.8g}")
    return run


def _solve(setting: Setting) -> tuple[Any, np.ndarray]:
    import pyomo.environ as pyo

    from pyomo_ddnorm import l0, norm

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(setting.points * setting.channels))
    x, y, width = list(m.x.values()), setting.series().ravel().tolist(), setting.channels
    misfit = pyo.quicksum((v - target) ** 2 for v, target in zip(x, y))
    steps = [b - a for a, b in zip(x, x[width:])]
    if width > 1:
        steps = [norm(steps[j : j + width], 2) for j in range(0, len(steps), width)]
    m.cost = pyo.Objective(expr=misfit + setting.price * l0(steps))
    options = {"rel_gap": GAP, "time_limit": setting.seconds} | setting.options
    found = pyo.SolverFactory("ddsbc").solve(m, options=options).ddsbc
    return found, np.array([v.value for v in x], float).reshape(-1, width)


def _ruptures(setting: Setting) -> tuple[float, float]:
    """Its seconds, and the cost of its fit."""
    import ruptures

    y, began = setting.series(), time.perf_counter()
    ends = ruptures.KernelCPD("linear", min_size=1).fit(y).predict(pen=setting.price)
    seconds = time.perf_counter() - began
    means = [np.full(part.shape, part.mean(axis=0)) for part in np.split(y, ends[:-1])]
    return seconds, _cost(setting, np.concatenate(means))


def _cost(setting: Setting, x: np.ndarray) -> float:
    changes = np.diff(x, axis=0).any(axis=1).sum()
    return float(np.sum((x - setting.series()) ** 2) + setting.price * changes)
