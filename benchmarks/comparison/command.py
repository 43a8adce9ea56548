"""The comparison from end to end."""

import sys
from dataclasses import asdict, replace
from importlib.util import find_spec
from pathlib import Path

from benchmarks import machine, markdown
from benchmarks.cases.catalogue import Selection
from benchmarks.comparison import profile, report
from benchmarks.comparison.runner import Contest, Plan, contests
from benchmarks.process import Worker
from benchmarks.solvers.peers import PEERS
from benchmarks.studies.findings import Findings


def compare(selection: Selection, plan: Plan, command: str, out: Path) -> Findings:
    """Run the plan with those of its peers that are installed, and write three files to `out`."""
    out.mkdir(parents=True, exist_ok=True)
    host = machine.describe()
    with Worker(plan.python) as worker:
        installed = worker.call(machine.versions, ["numpy", *(p.package for p in PEERS.values())])
    absent = [peer for peer in plan.peers if PEERS[peer].package not in installed]
    plan = replace(plan, peers=[peer for peer in plan.peers if peer not in absent])
    notes = [f"Not installed: {', '.join(absent)}."] if absent else []

    done: list[Contest] = []
    print(*notes, file=sys.stderr)
    try:
        for contest in contests(selection, plan):
            done.append(contest)
    except KeyboardInterrupt:
        notes.append("The run was interrupted, and these are the cases that it finished.")

    if find_spec("matplotlib") is None:
        notes.append("There is no profile, as matplotlib is not installed.")
    elif done:  # a raced peer's own curve would be cut short
        profile.draw(done, () if plan.race else plan.peers, out / "profile.png")
    context = {"command": command, "machine": host, "peer_versions": installed}
    context |= {"plan": asdict(plan), "notes": notes, "skipped": selection.skipped}
    (out / "record.json").write_text(report.record(done, context) + "\n", encoding="utf-8")
    page = markdown.paragraphs(
        f"    {command}",
        f"{host['processor']}, one thread, {plan.seconds:g} s a case. "
        f"Ours: {_listed(host['versions'])}. The peers': {_listed(installed)}.",
        " ".join(notes),
        report.page(done, plan.peers, selection.skipped),
    )
    (out / "table.md").write_text(page + "\n", encoding="utf-8")
    return Findings.of(page, [contest.ours for contest in done])


def _listed(versions: dict[str, str]) -> str:
    return ", ".join(f"{package} {version}" for package, version in versions.items())
