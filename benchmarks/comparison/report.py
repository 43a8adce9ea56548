"""A comparison as a Markdown page and as a JSON record."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

from benchmarks import markdown
from benchmarks.comparison.runner import Contest
from benchmarks.comparison.summary import (
    APART,
    EASY_SECONDS,
    Figures,
    charge,
    paired_seconds,
    summarise,
)
from benchmarks.judging import OURS, Run
from benchmarks.markdown import NOTHING, number


def page(contests: Sequence[Contest], peers: Sequence[str], skipped: Mapping[str, str]) -> str:
    summary = summarise(contests)
    header = ["family", "cases", "closed by ddsbc", "by a peer", "against the fastest peer"]
    header += ["against a named peer", "lost", "worst easy case, s"]
    runs = [
        (f"{contest.case}, {run.solver}.{run.formulation}", run)
        for contest in contests
        for run in contest.runs
    ]
    return markdown.paragraphs(
        "## Summary",
        f"A ratio is the geometric mean of a peer's time over ddsbc's, on the cases that take the "
        f"peer more than {EASY_SECONDS} s; their number is in brackets. An open case counts as its "
        f"limit. An easy case is one that a peer closes within {EASY_SECONDS} s. The last row "
        f"leaves out these families: {', '.join(APART)}.",
        markdown.table(header, (_summary_row(*item) for item in summary.items())),
        _sum_against_scip(contests),
        "## Cases",
        "Seconds to close each case, in a peer's best formulation.",
        markdown.table(
            ["case", OURS, "host", "nodes", *peers, "fastest peer / ddsbc"],
            (_case_row(contest, peers) for contest in contests),
        ),
        markdown.remarks(runs, skipped),
    )


def _summary_row(name: str, figures: Figures) -> list[object]:
    named = worst = NOTHING
    if figures.named_ratios:
        named = f"{figures.named_peer}: {markdown.mean_ratio(figures.named_ratios)}"
    if figures.easy_seconds:
        case, seconds = max(figures.easy_seconds.items(), key=lambda item: item[1])
        worst = f"{number(seconds)} ({case})"
    counts = figures.cases, figures.closed, figures.closed_by_a_peer
    lost = ", ".join(figures.lost) or "none"
    return [name, *counts, markdown.mean_ratio(figures.ratios), named, lost, worst]


def _sum_against_scip(contests: Sequence[Contest]) -> str:
    pairs = paired_seconds(contests, "minlp")
    if not pairs:
        return ""
    ours, theirs = map(sum, zip(*pairs))
    return (
        f"In sum, over the minlp cases on which SCIP neither failed nor was wrong ({len(pairs)}), "
        f"ddsbc takes {number(ours)} s and SCIP {number(theirs)} s."
    )


def _case_row(contest: Contest, peers: Sequence[str]) -> list[object]:
    ours, fastest = contest.ours, contest.best()
    ratio = NOTHING
    if fastest is not None and fastest.counts and "closed" in (ours.verdict, fastest.verdict):
        sign = "> " if fastest.verdict != "closed" else "< " if ours.verdict != "closed" else ""
        ratio = sign + markdown.ratio(charge(fastest) / charge(ours))
    nodes = NOTHING if ours.nodes is None else f"{ours.nodes:,}"
    cells = [_peer_cell(contest.best(peer)) for peer in peers]
    host = ours.details.get("host", NOTHING)
    return [contest.case, markdown.outcome(ours), host, nodes, *cells, ratio]


def _peer_cell(run: Run | None) -> str:
    if run is None:
        return NOTHING
    return markdown.outcome(run)


def record(contests: Sequence[Contest], context: Mapping[str, Any]) -> str:
    """Every run and figure, after `context`. A number that is not finite is null."""
    summary = {name: vars(figures) for name, figures in summarise(contests).items()}
    cases = {contest.case: [_entry(run) for run in contest.runs] for contest in contests}
    return json.dumps(_finite({**context, "summary": summary, "cases": cases}), indent=1)


def _entry(run: Run) -> dict[str, Any]:
    fields = {**vars(run), **run.details}
    return {key: fields[key] for key in fields if key not in ("point", "details", "history")}


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
