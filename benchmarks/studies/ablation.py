"""What each mechanism repays: its counts, and what happens with it switched off."""

import sys
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import partial
from statistics import geometric_mean
from typing import Any

from benchmarks import markdown
from benchmarks.cases.catalogue import Selection, family_of
from benchmarks.comparison.summary import charge
from benchmarks.judging import OURS, Run, attempt, cross_examine
from benchmarks.process import Worker
from benchmarks.solvers import ddsbc
from benchmarks.solvers.answer import Answer, Task
from benchmarks.studies.findings import Findings
from pyomo_ddnorm.mechanisms import measuring

REAL_WORK = 0.05  # of a solve's time: a mechanism that takes less, and never succeeds, stays on
_BRIEF_SECONDS = 0.1  # a shorter solve is timed again
_MOST_SOLVES = 3
_HEADER = ["mechanism", "calls", "successes", "work, s", "cases run without it", "lost", "gained"]
_HEADER += ["time without it, by family", "worst case"]


@dataclass
class Trial:
    """One case as it stands, and without each of the mechanisms that mattered to it."""

    case: str
    whole: Run
    without: dict[str, Run] = field(default_factory=dict)

    @property
    def tallies(self) -> dict[str, Any]:
        return self.whole.details.get("tallies", {})

    def slowdown(self, mechanism: str) -> float:
        """An open case counts as its limit, and one that was not run again as no change."""
        return charge(self.without.get(mechanism, self.whole)) / charge(self.whole)


def measure(
    selection: Selection, patterns: Sequence[str], seconds: float, options: dict[str, Any]
) -> Findings:
    trials: list[Trial] = []
    note = ""
    with Worker() as worker:
        try:
            for case, instance in selection:
                trials.append(_try(worker, case, Task(instance, seconds), patterns, options))
        except KeyboardInterrupt:
            note = "The run was interrupted, and these are the cases that it finished."
    runs = {trial.case: trial.whole for trial in trials}
    for trial in trials:
        for mechanism, run in trial.without.items():
            if not run.reason.startswith("UnsupportedModelError"):  # it was the only host
                runs[f"{trial.case}, without {mechanism}"] = run
    return Findings.with_remarks(
        markdown.paragraphs(note, page(trials, patterns)), runs, selection.skipped
    )


def _try(
    worker: Worker, case: str, task: Task, patterns: Sequence[str], options: dict[str, Any]
) -> Trial:
    def run(*off: str) -> Run:
        found = attempt(worker, OURS, "native", partial(solve, off=off, options=options), task)
        print(f"{case:34}{' '.join(off):34}{markdown.outcome(found)}", file=sys.stderr, flush=True)
        return found

    trial = Trial(case, run())
    for mechanism, tally in sorted(trial.tallies.items()):
        mattered = tally.successes or tally.seconds >= REAL_WORK * trial.whole.seconds
        if mattered and _is_chosen(mechanism, patterns):
            trial.without[mechanism] = run(mechanism)
    cross_examine([trial.whole, *trial.without.values()])
    return trial


def solve(task: Task, off: Sequence[str], options: dict[str, Any]) -> Answer:
    """The quickest of a few solves, if the first is brief or has to load its kernels."""
    ddsbc.use_compiled_kernels()
    answers = []
    for _ in range(_MOST_SOLVES):
        with measuring(off) as tallies:
            answer = ddsbc.solve_once(task, options)
        answer.details["tallies"] = dict(tallies)
        answers.append(answer)
        is_warm = answer.details["compile_seconds"] <= 0.01 * answer.seconds
        if is_warm and answer.seconds > _BRIEF_SECONDS:
            break
    return min(answers, key=lambda answer: answer.seconds)


def _is_chosen(mechanism: str, patterns: Sequence[str]) -> bool:
    """A pattern is a kind, such as "cut", or a wildcard pattern over "kind/name"."""
    return any(mechanism.startswith(f"{p}/") or fnmatchcase(mechanism, p) for p in patterns)


def page(trials: Sequence[Trial], patterns: Sequence[str]) -> str:
    called = sorted({mechanism for trial in trials for mechanism in trial.tallies})
    rows = [_row(mechanism, trials) for mechanism in called if _is_chosen(mechanism, patterns)]
    cases = (
        [trial.case, trial.whole.details.get("host", ""), markdown.outcome(trial.whole)]
        for trial in trials
    )
    return markdown.paragraphs(
        markdown.table(["case", "host", "seconds"], cases),
        markdown.table(_HEADER, rows) if rows else "No mechanism of such a name was called.",
    )


def _row(mechanism: str, trials: Sequence[Trial]) -> list[object]:
    tallies = [trial.tallies[mechanism] for trial in trials if mechanism in trial.tallies]
    tried = [trial for trial in trials if mechanism in trial.without]
    lost, gained = [], []
    for trial in tried:
        was_closed = trial.whole.verdict == "closed"
        if was_closed != (trial.without[mechanism].verdict == "closed"):
            (lost if was_closed else gained).append(trial.case)
    return [
        mechanism,
        f"{sum(tally.calls for tally in tallies):,}",
        f"{sum(tally.successes for tally in tallies):,}",
        f"{sum(tally.seconds for tally in tallies):.2f}",
        len(tried),
        ", ".join(lost) or markdown.NOTHING,
        ", ".join(gained) or markdown.NOTHING,
        _by_family(mechanism, trials),
        _worst(mechanism, tried),
    ]


def _by_family(mechanism: str, trials: Sequence[Trial]) -> str:
    """Each mean is over a whole family. Those in which no case was run again are left out."""
    families = defaultdict(list)
    for trial in trials:
        families[family_of(trial.case)].append(trial)
    cells = (
        f"{family} {geometric_mean(trial.slowdown(mechanism) for trial in members):.2f}x"
        for family, members in families.items()
        if any(mechanism in trial.without for trial in members)
    )
    return ", ".join(cells) or markdown.NOTHING


def _worst(mechanism: str, tried: Sequence[Trial]) -> str:
    if not tried:
        return markdown.NOTHING
    worst = max(tried, key=lambda trial: trial.slowdown(mechanism))
    return f"{worst.case} {markdown.ratio(worst.slowdown(mechanism))}"
