"""Cut callbacks that any host can attach. Given a domain and a point, each returns cuts that the
point breaks and that hold on that domain.

Each entry e has an epigraph variable t_e >= scale(x_e), without its weight, so that every scale
row is linear. A point is x followed by t: column `problem.size + e` is t_e.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.diagram.levels import LevelDiagram
from pyomo_ddnorm.diagram.paths import longest_path
from pyomo_ddnorm.diagram.rows import ScaleRow
from pyomo_ddnorm.diagram.separation import separate
from pyomo_ddnorm.diagram.work import CutRecord, DiagramWork
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import kernel
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.envelope import envelope_support
from pyomo_ddnorm.scales.pieces import ScaleTable

VIOLATION = 1e-7  # relative: a cut must pass this far from the point
_MOST_PATH_STEPS = 40_000_000  # layers times width squared, in one longest path
_MOST_LP_ARCS = 20_000


class Cut(NamedTuple):
    """coefficients @ point[columns] <= bound, for every feasible point of the domain."""

    kind: str
    columns: Ints
    coefficients: Floats
    bound: float


def cut_callbacks(
    problem: Problem, width: int = 256, separation: str = "min_norm", diagrams: bool = True
) -> list[Callable[[Domain, Floats], list[Cut]]]:
    """The callbacks of a problem's terms, cheapest first. `cuts.rows` has that of linear rows."""
    envelopes = [EnvelopeCuts(problem)] if len(problem.entries) else []
    rows = scale_rows(problem) if diagrams else []
    return [*envelopes, *(DiagramCuts(row, width, separation, DiagramWork()) for row in rows)]


def scale_rows(problem: Problem) -> list[ScaleRow]:
    """The scale constraints that have a diagram: those with a limit and no formula."""
    rows = [row for row in problem.entries.rows.tolist() if row not in problem.formulas]
    return [ScaleRow(problem, row) for row in rows if problem.row_upper[row] < np.inf]


class EnvelopeCuts:
    """t_e >= the tangent of the scale function's convex envelope on the domain."""

    def __init__(self, problem: Problem, members: Ints | None = None) -> None:
        members = np.arange(len(problem.entries)) if members is None else members
        self._entries, self._epigraphs = problem.entries.select(members), problem.size + members

    def __call__(self, domain: Domain, point: Floats) -> list[Cut]:
        entries, t = self._entries, point[self._epigraphs]
        x, lines = point[entries.variable], np.empty((2, len(entries)))
        _supports(entries.table, entries.scale, entries.variable, *domain, x, lines)
        slope, intercept = lines
        height = slope * x + intercept
        broken = np.isfinite(height) & (height - t > VIOLATION * np.abs(height) + 1e-12)
        return [
            Cut(
                "envelope",
                np.array([entries.variable[e], self._epigraphs[e]]),
                np.array([slope[e], -1.0]),
                -intercept[e],
            )
            for e in np.flatnonzero(broken)
        ]


class DiagramCuts:
    """One cut from the hull of a scale row's diagram, which `build` makes on the domain."""

    def __init__(
        self,
        row: ScaleRow,
        width: int,
        separation: str,
        work: DiagramWork,
        build: Callable[[ScaleRow, Domain, int], LevelDiagram | None] = ScaleRow.diagram,
    ) -> None:
        self.row = row
        self.width = width
        self.separation = separation
        self._work = work
        self._build = build

    def __call__(self, domain: Domain, point: Floats, seconds: float = np.inf) -> list[Cut]:
        row = self.row
        least = row.linear_range(domain)[0]
        if least == -np.inf:
            return []
        width = _affordable_width(self.width, len(row.variables), self.separation)
        diagram = self._build(row, domain, width)
        if diagram is None:  # a cut that no point meets
            return [Cut("diagram", np.zeros(0, np.int64), np.zeros(0), -1.0)]
        self._work.count(diagram.width, exact=False)
        # Each layer is mapped onto [0, 1]. One with infinite labels stays out of the cut.
        origin, span = diagram.low[:, -1], diagram.high[:, -1] - diagram.low[:, -1]
        used = np.flatnonzero((span > 1e-9 * np.abs(origin)) & (span < np.inf))
        origin, span = origin[used, None], span[used, None]
        scaled = diagram._replace(
            low=(diagram.low[used] - origin) / span,
            high=(diagram.high[used] - origin) / span,
            floor=diagram.floor[used],
        )
        target = (row.layer_values(point, least)[used] - origin[:, 0]) / span[:, 0]
        found = separate(scaled, target, self.separation, seconds=seconds) if len(used) else None
        if found is None:
            return []
        direction = np.zeros(diagram.variables)
        direction[used] = np.where(np.abs(found[0]) > 1e-7, found[0], 0.0) / span[:, 0]
        cut = self._priced(diagram, direction, least)
        if not cut.coefficients @ point[cut.columns] > cut.bound:
            return []
        if self._work.cuts is not None:
            names, none = tuple(map(row.column_name, cut.columns)), np.zeros(len(cut.columns))
            shown = cut.coefficients, none, cut.bound, point[cut.columns], none
            self._work.cuts.append(CutRecord(row.name, names, *shown))
        return [cut]

    def _priced(self, diagram: LevelDiagram, direction: Floats, least: float) -> Cut:
        """The cut with this direction over the layers, in the problem's columns."""
        row, path = self.row, np.empty(len(direction))
        pull = 0.0
        if len(row.columns):  # the cut must stay valid when the linear part falls
            pull = direction[-1] = max(direction[-1], 0.0)
        bound = longest_path(diagram, direction, path) + pull * least
        used = np.flatnonzero(direction)
        bound += 1e-12 * (np.abs(direction[used] * path[used]).sum() + abs(pull * least))
        columns, place = np.unique(np.append(row.variables, row.columns), return_inverse=True)
        summed = np.bincount(
            place, np.append(direction[: len(row.variables)], pull * row.coefficients)
        )
        return Cut("diagram", columns[summed != 0], summed[summed != 0], float(bound))


def _affordable_width(width: int, layers: int, separation: str) -> int:
    """No wider than lets one separation end within a fraction of a second."""
    steps = _MOST_LP_ARCS if separation == "lp" else _MOST_PATH_STEPS
    return min(width, max(math.isqrt(steps // layers), 2))


@kernel
def _supports(
    table: ScaleTable,
    scales: Ints,
    variables: Ints,
    lower: Floats,
    upper: Floats,
    hole: Floats,
    x: Floats,
    lines: Floats,
) -> None:
    for e in range(len(scales)):
        j = variables[e]
        lines[0, e], lines[1, e] = envelope_support(
            table, scales[e], lower[j], upper[j], hole[j], x[e]
        )
