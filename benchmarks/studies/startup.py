"""The first solve, which compiles, against the same solve in a later process."""

import tempfile
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

from benchmarks import markdown
from benchmarks.cases.catalogue import half, l0, scad
from benchmarks.cases.files import Folder
from benchmarks.cases.recipes import Recipe, Regression, Sensing
from benchmarks.cases.synthetic import Design
from benchmarks.judging import OURS, Run, attempt
from benchmarks.markdown import NOTHING, number
from benchmarks.process import ONE_THREAD, Worker
from benchmarks.solvers import ddsbc
from benchmarks.solvers.answer import Task
from benchmarks.studies.findings import Findings

_SMALL = Design(50, 10, true=3, correlation=0.7, signal_to_noise=3, seed=0)
MODELS: dict[str, tuple[Recipe, dict[str, Any]]] = {
    "quadratic": (Regression(_SMALL, scad(0.1)), {"host": "quadratic"}),
    "subset": (Regression(_SMALL, l0(budget=3)), {"host": "quadratic"}),
    "highs": (Sensing(3, 6, 2, seed=0, term=half()), {"host": "highs"}),
    "scip": (Sensing(3, 6, 2, seed=0, term=half()), {"host": "scip"}),
}
HEADER = [
    *("model", "first process, s", "of which compiling, s"),
    *("later process, s", "of which loading kernels, s", "first / later"),
]


def measure(models: Sequence[str], seconds: float) -> Findings:
    rows = []
    runs: dict[str, Run] = {}
    for name in models:
        recipe, options = MODELS[name]
        task = Task(recipe.build(Folder(None)), seconds)
        with tempfile.TemporaryDirectory() as cache:
            first, later = (_whole_process(task, options, cache) for _ in range(2))
        runs |= {f"{name}, first": first, f"{name}, later": later}
        closed = first.verdict == later.verdict == "closed"
        ratio = markdown.ratio(first.seconds / later.seconds) if closed else NOTHING
        rows.append([name, *_cells(first), *_cells(later), ratio])
    return Findings.with_remarks(markdown.table(HEADER, rows), runs)


def _whole_process(task: Task, options: dict[str, Any], cache: str) -> Run:
    """A run whose seconds go from the start of the interpreter to the answer."""
    with Worker(environment={**ONE_THREAD, "NUMBA_CACHE_DIR": cache}) as worker:
        began = time.perf_counter()
        run = attempt(worker, OURS, "native", partial(ddsbc.solve_once, options=options), task)
        run.seconds = time.perf_counter() - began
    return run


def _cells(run: Run) -> list[str]:
    compiling = run.details.get("compile_seconds")
    return [markdown.outcome(run), NOTHING if compiling is None else number(compiling)]
