"""The solver log: the model's size, the host, a table of progress, and the outcome."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import TextIO

import numpy as np

from pyomo_ddnorm.diagram.work import DiagramWork
from pyomo_ddnorm.modeling.reader import Reading
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.search.result import Observer, Progress, Status, relative_gap
from pyomo_ddnorm.solver.statistics import Statistics
from pyomo_ddnorm.version import __version__

_SECONDS_BETWEEN_LINES = 1.0
_SECONDS_BETWEEN_POINTS = 0.1
_ROW = "{:1} {:>8} {:>11} {:>9} {:>16} {:>16} {:>9}  {}"


class Log(Observer):
    """Writes to any number of streams, and keeps the text."""

    def __init__(self, streams: Sequence[TextIO]) -> None:
        self._streams, self._lines = streams, list[str]()
        self._sign, self._shown = 1, -math.inf
        self._host = "start"
        self._source = ""  # of a better point that has not been shown
        self._unshown: Progress | None = None
        self._write(f"ddsbc {__version__}")

    @property
    def text(self) -> str:
        return "".join(self._lines)

    def model_read(self, reading: Reading, seconds: float) -> None:
        problem, entries = reading.problem, reading.problem.entries
        self._sign = reading.sign
        auxiliary = len(reading.columns.auxiliary) + len(reading.columns.charges)
        special = {"integer": problem.integer.sum(), "auxiliary": auxiliary}
        nonlinear = len(problem.formulas.keys() - {OBJECTIVE})
        sizes = [
            _count(problem.size, "variable") + _of_which(special),
            _count(len(problem.row_upper), "constraint") + _of_which({"nonlinear": nonlinear}),
            *([_count(problem.rows.nnz, "nonzero")] if problem.rows.nnz else []),
        ]
        self._field("Model", f"{', '.join(sizes)}, read in {seconds:.2f} s")
        for loss in problem.losses:
            height, width = loss.matrix.shape
            shape = f"{_count(height, 'observation')} by {_count(width, 'column')}"
            self._field("Loss", f"{loss.kind}, {shape}")
        is_penalty, places = entries.owner == OBJECTIVE, []
        constraints = _count(len(entries.rows), "constraint")
        for chosen, place in (is_penalty, "the objective"), (~is_penalty, constraints):
            kinds: Counter[str] = Counter()
            for scale, count in zip(entries.scales, np.bincount(entries.scale[chosen])):
                kinds[getattr(scale, "scale", scale).name] += int(count)
            places += [f"{_tally(kinds)} in {place}"] if chosen.any() else []
        if places:
            self._field("Terms", "; ".join(places))

    def presolved(self, summary: str) -> None:
        self._field("Presolve", summary)

    def host_chosen(self, host: str, reason: str) -> None:
        self._host = host
        self._field("Host", f"{host} ({reason})")
        self._write("")
        self._write(_ROW.format("", "Seconds", "Nodes", "Open", "Bound", "Best", "Gap", "From"))

    def progress(self, state: Progress, source: str | None) -> None:
        """A star marks a better point."""
        if source is not None:
            self._source = source or self._host
        pause = _SECONDS_BETWEEN_POINTS if self._source else _SECONDS_BETWEEN_LINES
        if state.seconds - self._shown >= pause:
            self._row(state)
        else:
            self._unshown = state

    def finished(self, statistics: Statistics) -> None:
        if self._unshown is not None:
            self._row(self._unshown)
        self._write("")
        self._field("Status", statistics.status.value.replace("_", " "))
        if statistics.status is Status.INFEASIBLE:
            self._field("Why", "print(pyomo_ddnorm.explain_infeasibility(model)) names a conflict")
        else:
            self._field("Best", f"{statistics.best:.12g}")
            self._field("Bound", f"{statistics.bound:.12g}")
            self._field("Gap", _percent(statistics.gap))
        self._field("Nodes", str(statistics.nodes))
        self._field("Cuts", _tally(statistics.cuts) or "none")
        self._diagrams(statistics.diagrams)
        start_up = f"{statistics.compile_seconds:.2f} to start up"
        self._field("Seconds", f"{statistics.seconds:.2f}, plus {start_up}")
        for note in statistics.notes:
            self._field("Note", note)

    def _diagrams(self, work: DiagramWork) -> None:
        if not work.built:
            return self._field("Diagrams", "none")
        self._field(
            "Diagrams", f"{work.built} built ({work.exact} exact), at most {work.width} wide"
        )
        if work.values:
            self._field("", f"they dropped {work.dropped} of {work.values} values at the root")
        if math.isfinite(work.bound_after):
            bounds = f"{work.bound_before:.9g} before them, and {work.bound_after:.9g} after"
            self._field("", f"the root's bound was {bounds}")

    def _row(self, state: Progress) -> None:
        bound, best = (f"{self._sign * value + 0.0:.9g}" for value in (state.bound, state.best))
        gap = _percent(relative_gap(state.bound, state.best))
        counts = f"{state.seconds:.2f}", state.nodes, state.open_nodes
        star = "*" if self._source else ""
        self._write(_ROW.format(star, *counts, bound, best, gap, self._source).rstrip())
        self._shown, self._source, self._unshown = state.seconds, "", None

    def _field(self, label: str, text: str) -> None:
        self._write(f"{label:<9}{text}")

    def _write(self, line: str) -> None:
        self._lines.append(line + "\n")
        for stream in self._streams:
            stream.write(line + "\n")
            stream.flush()


def _percent(gap: float) -> str:
    return f"{100 * gap:.3g}%" if gap < 10 else "large" if math.isfinite(gap) else "inf"


def _count(number: int, noun: str) -> str:
    return f"{number or 'no'} {noun}{'' if number == 1 else 's'}"


def _of_which(counts: dict[str, int]) -> str:
    return f" ({_tally(Counter(counts))})" if any(counts.values()) else ""


def _tally(counts: Counter[str]) -> str:
    return ", ".join(f"{count} {kind}" for kind, count in counts.most_common() if count)
