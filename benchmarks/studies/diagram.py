"""What the diagram does for the root bound, the nodes and the time."""

import math
from typing import Any

from benchmarks import markdown
from benchmarks.cases.catalogue import Selection, family_of
from benchmarks.comparison.summary import charge
from benchmarks.judging import Run, attempt_ours, best_value, cross_examine, relative_gap
from benchmarks.process import Worker
from benchmarks.solvers.answer import Task
from benchmarks.studies.findings import Findings

MODES = ("off", "on", "auto")


def measure(selection: Selection, seconds: float, options: dict[str, Any]) -> Findings:
    rows = []
    runs: dict[str, Run] = {}
    gains: dict[str, list[list[float]]] = {}
    with Worker() as worker:
        for case, instance in selection:
            task = Task(instance, seconds)
            trio = [attempt_ours(worker, task, {**options, "diagram": mode}) for mode in MODES]
            cross_examine(trio)
            runs |= {f"{case}, {mode}": run for mode, run in zip(MODES, trio)}
            gain = [charge(trio[0]) / charge(run) for run in trio[1:]]
            gains.setdefault(family_of(case), []).append(gain)
            rows.append([case, *_cells(trio), *map(markdown.ratio, gain)])
    for family, members in gains.items():
        rows.append([f"{family}, geometric mean", "", "", "", ""])
        rows[-1] += map(markdown.mean_ratio, zip(*members))
    each = " / ".join(MODES)
    header = ["case", "host", *(f"{what}: {each}" for what in ("root gap", "nodes", "seconds"))]
    table = markdown.table([*header, "speed-up, on", "speed-up, auto"], rows)
    return Findings.with_remarks(table, runs, selection.skipped)


def _cells(trio: list[Run]) -> list[str]:
    best = best_value(trio)
    roots = (run.details.get("root_bound", -math.inf) for run in trio)
    columns = (
        dict.fromkeys(run.details.get("host", markdown.NOTHING) for run in trio),
        (markdown.percent(round(relative_gap(root, best), 5)) for root in roots),
        (f"{run.nodes or 0:,}" for run in trio),
        map(markdown.outcome, trio),
    )
    return [" / ".join(column) for column in columns]
