"""Time and memory as a regression with l0 and ridge gets wider."""

import math
import sys
import time
from collections.abc import Sequence
from typing import Any

from benchmarks import markdown
from benchmarks.cases.catalogue import l0
from benchmarks.cases.instance import Fit, Instance
from benchmarks.cases.synthetic import Design, standardise
from benchmarks.judging import OURS, Run, judge
from benchmarks.markdown import NOTHING, number, ratio
from benchmarks.process import CallFailed, Worker
from benchmarks.solvers import ddsbc
from benchmarks.solvers.answer import Task
from benchmarks.studies.findings import Findings

PENALTY = l0(multiplier=0.01)
SPACING = 20  # one entry in so many of a sparse X is not zero
REHEARSAL_COLUMNS = 3000

HEADER = [
    *("X", "shape", "building, s", "reading, s", "solving, s", "in all, s", "over the first"),
    *("nodes", "X, MB", "peak, MB", "peak / X", "growth / X"),
]


def measure(rows: int, widths: Sequence[int], seconds: float, options: dict[str, Any]) -> Findings:
    lines, runs = [], {}
    for storage in "dense", "sparse":
        # Fill numba's cache, so that no compiler's memory is in a peak.
        _in_new_process(_rehearse, storage, rows, min(widths), seconds, options)
        first = None
        for columns in widths:
            run = _in_new_process(_solve, storage, rows, columns, seconds, options)
            first = first or run
            runs[f"{storage}, {columns:,} columns"] = run
            lines.append([storage, f"{rows:,} x {columns:,}", *_cells(run, first)])
    return Findings.with_remarks(markdown.table(HEADER, lines), runs)


def _in_new_process(
    function: Any, storage: str, rows: int, columns: int, seconds: float, options: dict[str, Any]
) -> Run:
    arguments = storage, rows, columns, seconds, options
    try:
        with Worker() as worker:
            return worker.call(function, *arguments, patience=seconds + ddsbc.COMPILE_PATIENCE)
    except CallFailed as error:
        return Run(OURS, storage, seconds, "refused", math.nan, str(error))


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
        f"{run.nodes:,}",
        *(number(facts[key] / 1e6) for key in ("matrix_bytes", "peak_bytes")),
        ratio(facts["peak_bytes"] / facts["matrix_bytes"]),
        ratio((facts["peak_bytes"] - facts["idle_bytes"]) / facts["matrix_bytes"]),
    ]


def _total(run: Run) -> float:
    return run.details["build_seconds"] + run.seconds


def _fit(storage: str, rows: int, columns: int) -> Fit:
    design = Design(rows, columns, true=10, correlation=0.1, signal_to_noise=5, seed=6)
    if storage == "sparse":
        X, y = design.sparse(SPACING)
    else:
        X, y = design.dense()
        standardise(X, y)
    return Fit(X, y, ridge=0.1)


def _rehearse(
    storage: str, rows: int, columns: int, seconds: float, options: dict[str, Any]
) -> None:
    instance = Instance.of_fit(_fit(storage, rows, columns), PENALTY)
    ddsbc.solve(Task(instance, min(seconds, 1.0)), options)


def _solve(storage: str, rows: int, columns: int, seconds: float, options: dict[str, Any]) -> Run:
    # A problem of the same kind but a sliver of the size imports modules and loads kernels.
    _rehearse(storage, min(rows, 200), min(columns, REHEARSAL_COLUMNS), 0.2, options)
    idle = _peak_bytes()
    fit = _fit(storage, rows, columns)
    instance = Instance.of_fit(fit, PENALTY)
    began = time.perf_counter()
    model = ddsbc.build_model(instance)
    building = time.perf_counter() - began
    answer = ddsbc.solve_model(model, seconds, options)
    answer.seconds -= answer.details["compile_seconds"]
    X = fit.X
    arrays = (X.data, X.indices, X.indptr) if storage == "sparse" else (X,)
    answer.details |= {
        "build_seconds": building,
        "matrix_bytes": sum(array.nbytes for array in arrays),
        "idle_bytes": idle,
        "peak_bytes": _peak_bytes(),
    }
    return judge(instance, answer, OURS, storage, seconds)


def _peak_bytes() -> int:
    """The most memory that this process has had resident."""
    if sys.platform == "linux":  # where ru_maxrss starts from the parent's
        with open("/proc/self/status") as status:
            return 1024 * next(int(line.split()[1]) for line in status if "VmHWM" in line)
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # macOS gives bytes
