"""ddsbc on top of Gurobi, beside ddsbc alone and Gurobi's best formulation by hand."""

from typing import Any

from benchmarks import markdown
from benchmarks.cases.catalogue import Selection
from benchmarks.comparison.runner import Plan, contests
from benchmarks.judging import Run, attempt_ours, cross_examine
from benchmarks.process import Worker
from benchmarks.solvers.answer import Task
from benchmarks.studies.findings import Findings

HEADER = ["case", '`subsolver="gurobi"`', "ddsbc alone", "Gurobi by hand"]


def measure(selection: Selection, seconds: float, options: dict[str, Any]) -> Findings:
    rows, runs = [], dict[str, Run]()
    plan, instances = Plan(seconds, ["gurobi"], give_up=True, options=options), dict(selection)
    with Worker() as worker:
        for contest in contests(instances.items(), plan):
            case, task = contest.case, Task(instances[contest.case], seconds)
            on_top = attempt_ours(worker, task, options | {"subsolver": "gurobi"})
            cross_examine([on_top, *contest.runs])
            runs |= {f"{case}, on Gurobi": on_top, f"{case}, alone": contest.ours}
            trio = on_top, contest.ours, contest.best()
            rows.append([case, *(markdown.outcome(r) if r else markdown.NOTHING for r in trio)])
    return Findings.with_remarks(markdown.table(HEADER, rows), runs, selection.skipped)
