"""Nodes a second, and their ratio to those of another checkout."""

import sys
from pathlib import Path
from typing import Any

from benchmarks import markdown
from benchmarks.cases.catalogue import Selection
from benchmarks.judging import Run, attempt_ours, cross_examine
from benchmarks.markdown import NOTHING
from benchmarks.process import Worker
from benchmarks.solvers.answer import Task
from benchmarks.studies.findings import Findings


def measure(
    selection: Selection, seconds: float, options: dict[str, Any], before: Path | None
) -> Findings:
    header = ["case", "host", "nodes", "seconds", "nodes a second"]
    if before:
        header += ["seconds before", "nodes a second before", "ratio"]
    rows, runs = [], {}
    with Worker() as worker, Worker() as earlier:
        for case, instance in selection:
            task = Task(instance, seconds)
            run = runs[case] = attempt_ours(worker, task, options)
            row = [case, run.details.get("host", NOTHING), f"{run.nodes or 0:,}", *_cells(run)]
            if before:
                earlier.call(_import_from, str(before.resolve()))  # it may have been restarted
                old = runs[f"{case}, before"] = attempt_ours(earlier, task, options)
                cross_examine([run, old])
                row += [*_cells(old), rate_ratio(run, old)]
            rows.append(row)
    return Findings.with_remarks(markdown.table(header, rows), runs, selection.skipped)


def rate(run: Run) -> float:
    """Nodes over the time of the solve less its reading; 0 for a run that failed."""
    return run.nodes / (run.seconds - run.details["read_seconds"]) if run.nodes else 0.0


def rate_ratio(run: Run, base: Run) -> str:
    return markdown.ratio(rate(run) / rate(base)) if rate(base) else NOTHING


def _cells(run: Run) -> list[str]:
    return [markdown.outcome(run), markdown.number(rate(run))]


def _import_from(checkout: str) -> None:
    sys.path.insert(0, checkout)
    import pyomo_ddnorm

    if Path(pyomo_ddnorm.__file__).parent.parent != Path(checkout):
        raise ImportError(f"pyomo_ddnorm was not imported from {checkout}")
