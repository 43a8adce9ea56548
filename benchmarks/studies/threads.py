"""One thread against several, on long solves."""

import math
from typing import Any

from benchmarks import markdown
from benchmarks.cases.catalogue import Selection
from benchmarks.judging import Run, attempt_ours, cross_examine, relative_gap
from benchmarks.markdown import NOTHING
from benchmarks.process import Worker
from benchmarks.solvers.answer import Task
from benchmarks.studies.findings import Findings
from benchmarks.studies.nodes import rate_ratio


def measure(
    selection: Selection, seconds: float, options: dict[str, Any], threads: int, shortest: float
) -> Findings:
    rows, runs = [], {}
    with Worker(environment={}) as worker:  # BLAS keeps its own threads, as it does for a user
        for case, instance in selection:
            task = Task(instance, seconds)
            one = runs[f"{case}, 1"] = attempt_ours(worker, task, {**options, "threads": 1})
            cells = [NOTHING, "too short" if one.counts else NOTHING, NOTHING]
            if one.counts and one.seconds > shortest:
                many = attempt_ours(worker, task, {**options, "threads": threads})
                runs[f"{case}, {threads}"] = many
                cross_examine([one, many])
                cells = [
                    markdown.outcome(many),
                    speed_up(one, many, shortest),
                    rate_ratio(many, one),
                ]
            rows.append([case, one.details.get("host", NOTHING), markdown.outcome(one), *cells])
    header = [
        "case",
        "host",
        "1 thread, s",
        f"{threads} threads, s",
        "speed-up",
        "in nodes a second",
    ]
    return Findings.with_remarks(markdown.table(header, rows), runs, selection.skipped)


def speed_up(one: Run, many: Run, shortest: float) -> str:
    """The ratio of the times to close, or else to the least gap that both runs reached."""
    if not (one.counts and many.counts):
        return NOTHING
    if one.verdict == many.verdict == "closed":
        return markdown.ratio(one.seconds / many.seconds)
    gap = max(one.gap, many.gap)
    if gap == math.inf:
        return NOTHING
    first, second = _seconds_to(gap, one), _seconds_to(gap, many)
    if first <= shortest:
        return "none: the gap stopped moving"
    times = f"{markdown.number(first)} s and {markdown.number(second)} s"
    return f"{markdown.ratio(first / second)} ({times} to a gap of {markdown.percent(gap)})"


def _seconds_to(gap: float, run: Run) -> float:
    history = run.details["history"]
    within = (at for at, bound, best in history if relative_gap(bound, best) <= gap * (1 + 1e-9))
    return next(within, run.seconds)
