"""Run ddsbc, and then each peer, on one case after another."""

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from benchmarks import markdown
from benchmarks.cases.catalogue import family_of, matches
from benchmarks.cases.instance import Instance
from benchmarks.judging import OURS, Run, attempt, attempt_ours, cross_examine
from benchmarks.process import Worker
from benchmarks.solvers.answer import Task
from benchmarks.solvers.peers import PEERS

# The peer that a family is held against by name, besides the fastest.
NAMED_PEERS = {"l0ridge": "el0ps", "linear": "scip", "minlp": "scip"}
SHORTEST_LIMIT = 0.1


class Skip(NamedTuple):
    who: str  # "peer" or "peer.formulation"
    pattern: str

    def covers(self, case: str, peer: str, formulation: str) -> bool:
        return self.who in (peer, f"{peer}.{formulation}") and matches(case, self.pattern)


@dataclass(frozen=True)
class Plan:
    seconds: float
    peers: Sequence[str]
    python: str = sys.executable  # the peers' interpreter
    skips: Sequence[Skip] = ()
    race: bool = False  # stop a peer once it cannot be the fastest
    give_up: bool = False  # try no further formulation on a peer that has reached the time limit
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass
class Contest:
    """All the runs on one case. The first is ddsbc's."""

    case: str
    runs: list[Run]

    @property
    def ours(self) -> Run:
        return self.runs[0]

    def best(self, peer: str | None = None) -> Run | None:
        """The best run of one peer, or of any."""
        runs = [run for run in self.runs[1:] if peer in (None, run.solver)]
        return min(runs, key=_rank, default=None)


def _rank(run: Run) -> tuple[float, ...]:
    if run.verdict == "closed":
        return 0, run.seconds
    if run.verdict == "open":
        return 1, -run.limit, run.gap
    return (2,) if run.verdict == "wrong" else (3,)


def contests(cases: Iterable[tuple[str, Instance]], plan: Plan) -> Iterator[Contest]:
    with ExitStack() as stack:
        workers = {peer: stack.enter_context(Worker(plan.python)) for peer in plan.peers}
        ours = stack.enter_context(Worker())
        for case, instance in cases:
            task = Task(instance, plan.seconds)
            contest = Contest(case, [attempt_ours(ours, task, dict(plan.options))])
            _show_progress(contest)
            if contest.ours.verdict == "closed":
                task = task._replace(hint=contest.ours.point)
            if isinstance(instance, Instance):
                for peer, worker in workers.items():
                    _run_peer(contest, peer, worker, task, plan)
            yield contest


def _run_peer(contest: Contest, peer: str, worker: Worker, task: Task, plan: Plan) -> None:
    raced = plan.race and peer != NAMED_PEERS.get(family_of(contest.case))
    for formulation, method in PEERS[peer].attempts(task.instance).items():
        if any(skip.covers(contest.case, peer, formulation) for skip in plan.skips):
            continue
        # Only a time that beats the leader's can change a figure.
        leader, limit = contest.best(None if raced else peer), plan.seconds
        if leader is not None and leader.verdict == "closed":
            limit = min(limit, max(leader.seconds, SHORTEST_LIMIT))
        run = attempt(worker, peer, formulation, method, task._replace(seconds=limit))
        contest.runs.append(run)
        cross_examine(contest.runs)
        _show_progress(contest)
        if plan.give_up and run.verdict == "open" and limit == plan.seconds:
            return


def _show_progress(contest: Contest) -> None:
    run = contest.runs[-1]
    who = OURS if run.solver == OURS else f"{run.solver}.{run.formulation}"
    print(f"{contest.case:34}{who:20}{markdown.outcome(run)}", file=sys.stderr, flush=True)
