"""The figures of a comparison. Where a rule is in doubt, it favours the peers."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from benchmarks.cases.catalogue import family_of
from benchmarks.comparison.runner import NAMED_PEERS, Contest
from benchmarks.judging import OURS, Run

EASY_SECONDS = 0.3
APART = ("minlp", "frontier", "long")  # families that the overall figures leave out
OVERALL = "overall"


@dataclass
class Figures:
    """Of a family or of the whole. A ratio is a peer's time over ddsbc's."""

    cases: int = 0
    closed: int = 0
    closed_by_a_peer: int = 0
    ratios: list[float] = field(default_factory=list)  # to the fastest peer, on hard cases
    named_peer: str | None = None
    named_ratios: list[float] = field(default_factory=list)
    lost: list[str] = field(default_factory=list)
    easy_seconds: dict[str, float] = field(default_factory=dict)  # ddsbc's, by case

    def add(self, contest: Contest) -> None:
        ours, fastest = contest.ours, contest.best()
        self.cases += 1
        self.closed += ours.verdict == "closed"
        if fastest and _is_hard(fastest):
            self.ratios.append(charge(fastest) / charge(ours))
        if self.named_peer and (named := contest.best(self.named_peer)) and _is_hard(named):
            self.named_ratios.append(charge(named) / charge(ours))
        if fastest is None or fastest.verdict != "closed":
            return
        self.closed_by_a_peer += 1
        if not _is_hard(fastest):
            self.easy_seconds[contest.case] = charge(ours)
        if ours.verdict != "closed" or (_is_hard(fastest) and charge(fastest) < charge(ours)):
            self.lost.append(contest.case)


def charge(run: Run) -> float:
    """The seconds that a run counts as: its limit, unless it closed the case."""
    if run.verdict != "closed":
        return run.limit
    return run.seconds if run.solver == OURS else min(run.seconds, run.limit)


def _is_hard(run: Run) -> bool:
    return run.counts and charge(run) > EASY_SECONDS


def summarise(contests: Sequence[Contest]) -> dict[str, Figures]:
    groups: dict[str, Figures] = {}
    overall = Figures()
    for contest in contests:
        family = family_of(contest.case)
        groups.setdefault(family, Figures(named_peer=NAMED_PEERS.get(family))).add(contest)
        if family not in APART:
            overall.add(contest)
    return {**groups, OVERALL: overall}


def paired_seconds(contests: Sequence[Contest], family: str) -> list[tuple[float, float]]:
    """The charges of ddsbc and of the family's named peer, wherever that peer has one."""
    members = (contest for contest in contests if family_of(contest.case) == family)
    pairs = ((contest.ours, contest.best(NAMED_PEERS[family])) for contest in members)
    return [(charge(ours), charge(theirs)) for ours, theirs in pairs if theirs and theirs.counts]
