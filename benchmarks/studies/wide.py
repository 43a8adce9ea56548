"""Time and memory as a regression with l0 and ridge gets wider."""

import math
import os
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from benchmarks import markdown
from benchmarks.cases.catalogue import l0
from benchmarks.cases.instance import Fit, Instance
from benchmarks.cases.synthetic import Design, standardise
from benchmarks.judging import OURS, Run, judge
from benchmarks.markdown import NOTHING, number, ratio
from benchmarks.process import CallFailed, Worker, peak_bytes
from benchmarks.solvers import ddsbc
from benchmarks.solvers.answer import Task
from benchmarks.studies.findings import Findings

PENALTY = l0(multiplier=0.01)
SPACING = 20  # one entry in so many of a sparse X is not zero
REHEARSAL_COLUMNS = 3000

HEADER = [
    *("X", "shape", "building, s", "reading, s", "solving, s", "in all, s", "over the first"),
    *("in the system, s", "over the first, without it"),
    *("nodes", "X, MB", "peak, MB", "peak / X", "growth / X"),
]


class Setting(NamedTuple):
    rows: int
    columns: int
    ridge: float
    seconds: float
    options: dict[str, Any]
    storage: str = "dense"


def measure(settings: Sequence[Setting]) -> Findings:
    lines, runs = [], {}
    for storage in "dense", "sparse":
        # Fill numba's cache, so that no compiler's memory is in a peak.
        _in_new_process(_rehearse, settings[0]._replace(storage=storage))
        first = None
        for setting in settings:
            run = _in_new_process(_solve, setting._replace(storage=storage))
            first = first or run
            shape = f"{setting.rows:,} x {setting.columns:,}"
            runs[f"{storage}, {shape}"] = run
            lines.append([storage, shape, *_cells(run, first)])
    return Findings.with_remarks(markdown.table(HEADER, lines), runs)


def _in_new_process(function: Callable[[Setting], Any], setting: Setting) -> Run:
    try:
        with Worker() as worker:
            return worker.call(function, setting, patience=setting.seconds + ddsbc.COMPILE_PATIENCE)
    except CallFailed as error:
        return Run(OURS, setting.storage, setting.seconds, "refused", math.nan, str(error))


def _cells(run: Run, first: Run) -> list[str]:
    if not run.counts:
        return [markdown.outcome(run), *[NOTHING] * (len(HEADER) - 3)]
    facts = run.details
    solving = run.seconds - facts["read_seconds"]
    closed = run.verdict == first.verdict == "closed"
    return [
        *map(number, (facts["build_seconds"], facts["read_seconds"])),
        number(solving) if run.verdict == "closed" else markdown.outcome(run),
        number(_total(run)),
        ratio(_total(run) / _total(first)) if closed else NOTHING,
        number(facts["system_seconds"]),
        ratio(_own(run) / _own(first)) if closed else NOTHING,
        f"{run.nodes:,}",
        *(number(facts[key] / 1e6) for key in ("matrix_bytes", "peak_bytes")),
        ratio(facts["peak_bytes"] / facts["matrix_bytes"]),
        ratio((facts["peak_bytes"] - facts["idle_bytes"]) / facts["matrix_bytes"]),
    ]


def _total(run: Run) -> float:
    return run.details["build_seconds"] + run.seconds


def _own(run: Run) -> float:
    """Without the operating system's time, which goes to handing out fresh memory."""
    return _total(run) - run.details["system_seconds"]


def _fit(setting: Setting) -> Fit:
    design = Design(setting.rows, setting.columns, 10, correlation=0.1, signal_to_noise=5, seed=6)
    if setting.storage == "sparse":
        X, y = design.sparse(SPACING)
    else:
        X, y = design.dense()
        standardise(X, y)
    return Fit(X, y, setting.ridge)


def _rehearse(setting: Setting, seconds: float = 1.0) -> None:
    ddsbc.solve(Task(Instance.of_fit(_fit(setting), PENALTY), seconds), setting.options)


def _solve(setting: Setting) -> Run:
    # A problem of the same kind but a sliver of the size imports modules and loads kernels.
    _rehearse(setting._replace(rows=200, columns=min(setting.columns, REHEARSAL_COLUMNS)), 0.2)
    idle = peak_bytes()
    fit = _fit(setting)
    instance = Instance.of_fit(fit, PENALTY)
    began, system = time.perf_counter(), os.times().system
    model = ddsbc.build_model(instance)
    building = time.perf_counter() - began
    answer = ddsbc.solve_model(model, setting.seconds, setting.options)
    answer.seconds -= answer.details["compile_seconds"]
    X = fit.X
    arrays = (X.data, X.indices, X.indptr) if setting.storage == "sparse" else (X,)
    answer.details |= {
        "build_seconds": building,
        "system_seconds": os.times().system - system,
        "matrix_bytes": sum(array.nbytes for array in arrays),
        "idle_bytes": idle,
        "peak_bytes": peak_bytes(),
    }
    return judge(instance, answer, OURS, setting.storage, setting.seconds)
