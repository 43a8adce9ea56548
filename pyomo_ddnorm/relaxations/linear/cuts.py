"""Cut callbacks that any host can attach.

Each entry e has an epigraph variable t_e >= scale(x_e), without its weight, so that every scale
row is linear. A point is x followed by t: column `problem.size + e` is t_e.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.arrays import Floats, Ints
from pyomo_ddnorm.jit import kernel
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.envelope import envelope_support
from pyomo_ddnorm.scales.pieces import ScaleTable

VIOLATION = 1e-7  # relative: a cut must pass this far from the point


class Cut(NamedTuple):
    """coefficients @ point[columns] <= bound, for every feasible point of the domain."""

    kind: str
    columns: Ints
    coefficients: Floats
    bound: float


# Given a domain and a point, returns cuts that the point breaks and that hold on that domain.
CutCallback = Callable[[Domain, Floats], list[Cut]]


def cut_callbacks(
    problem: Problem, width: int = 256, separation: str = "min_norm", diagrams: bool = True
) -> list[CutCallback]:
    """The callbacks of a problem's terms, cheapest first."""
    return [EnvelopeCuts(problem)] if len(problem.entries) else []


class EnvelopeCuts:
    """t_e >= the tangent of the scale function's convex envelope on the domain."""

    def __init__(self, problem: Problem) -> None:
        self._size, self._entries = problem.size, problem.entries

    def __call__(self, domain: Domain, point: Floats) -> list[Cut]:
        entries, t = self._entries, point[self._size :]
        x, lines = point[entries.variable], np.empty((2, len(entries)))
        _supports(entries.table, entries.scale, entries.variable, *domain, x, lines)
        slope, intercept = lines
        height = slope * x + intercept
        broken = np.isfinite(height) & (height - t[: len(x)] > VIOLATION * np.abs(height) + 1e-12)
        return [
            Cut(
                "envelope",
                np.array([entries.variable[e], self._size + e]),
                np.array([slope[e], -1.0]),
                -intercept[e],
            )
            for e in np.flatnonzero(broken)
        ]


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
