"""Tables, and the numbers in them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from statistics import geometric_mean

from benchmarks.judging import Run

NOTHING = "-"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    cells = ([str(cell).replace("|", "\\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def bullets(title: str, items: Iterable[str]) -> str:
    """A titled list, or nothing if it has no items."""
    listed = "\n".join(f"- {item}" for item in items)
    return listed and f"{title}\n\n{listed}"


def paragraphs(*parts: str) -> str:
    return "\n\n".join(filter(None, parts))


def number(value: float) -> str:
    """Three significant digits, or all the digits of a whole part."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def ratio(value: float) -> str:
    return f"{number(value)}x"


def mean_ratio(values: Sequence[float]) -> str:
    """The geometric mean, and how many values it is over."""
    return f"{ratio(geometric_mean(values))} ({len(values)})" if values else NOTHING


def percent(share: float) -> str:
    return f"{number(100 * share)}%" if math.isfinite(share) else "inf"


def outcome(run: Run) -> str:
    """The seconds of a closed run, the gap of an open one, or else the verdict."""
    if run.verdict == "closed":
        return number(run.seconds)
    if run.verdict == "open":
        gap = f", gap {percent(run.gap)}" if math.isfinite(run.gap) else ""
        return f"> {number(run.limit)}{gap}"
    return "**wrong**" if run.verdict == "wrong" else "refused"


def remarks(runs: Iterable[tuple[str, Run]], skipped: Mapping[str, str]) -> str:
    """Why each labelled run failed, and why each case was skipped."""
    failures = (f"{label}: {run.verdict}; {run.reason}" for label, run in runs if run.reason)
    cases: dict[str, list[str]] = {}
    for case, reason in skipped.items():
        cases.setdefault(reason, []).append(case)
    return paragraphs(
        bullets("Runs that failed:", failures),
        bullets("Skipped:", (f"{', '.join(names)}: {why}" for why, names in cases.items())),
    )
