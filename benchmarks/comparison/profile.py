"""The performance profile of Dolan and Moré."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks.comparison.runner import Contest
from benchmarks.judging import OURS

FASTEST = "fastest peer"
RESOLUTION = 1e-3  # seconds; shorter times count as this
_STYLES: dict[str, dict[str, Any]] = {
    OURS: {"linewidth": 2.5},
    FASTEST: {"color": "black", "linestyle": "--", "zorder": 3},
}


def slowdowns(contests: Sequence[Contest], peers: Sequence[str]) -> dict[str, list[float]]:
    """For each solver, its time over the best time, on each case that it closed; in order."""
    factors: dict[str, list[float]] = {name: [] for name in (OURS, FASTEST, *peers)}
    for contest in contests:
        runs = {OURS: contest.ours, FASTEST: contest.best(), **{p: contest.best(p) for p in peers}}
        times = {
            name: max(run.seconds, RESOLUTION)
            for name, run in runs.items()
            if run is not None and run.verdict == "closed"
        }
        for name, seconds in times.items():
            factors[name].append(seconds / min(times.values()))
    return {name: sorted(values) for name, values in factors.items()}


def draw(contests: Sequence[Contest], peers: Sequence[str], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter

    curves = slowdowns(contests, peers)
    right = 2 * max((values[-1] for values in curves.values() if values), default=1)
    figure = Figure(figsize=(7, 4.2), dpi=150, layout="constrained")
    axes = figure.add_subplot()
    for name, factors in curves.items():
        shares = [count / len(contests) for count in range(len(factors) + 1)]
        steps = [1, *factors, right], [*shares, shares[-1]]
        axes.step(*steps, where="post", label=name, **_STYLES.get(name, {}))
    axes.set(xscale="log", xlim=(1, max(right, 10)), ylim=(0, 1.03))
    axes.set(xlabel="time, as a multiple of the best solver's", ylabel="cases closed")
    axes.set_title(f"{len(contests)} cases, one thread")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path)
