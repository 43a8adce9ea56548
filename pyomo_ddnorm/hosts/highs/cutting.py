"""The cuts of every term, and the user's, at the LP's point."""

import math
from collections import Counter

import numpy as np

from pyomo_ddnorm.cuts.callbacks import Cut, DiagramCuts, EnvelopeCuts, scale_rows
from pyomo_ddnorm.cuts.rows import RowCuts
from pyomo_ddnorm.diagram.rows import ScaleRow
from pyomo_ddnorm.diagram.work import DiagramWork
from pyomo_ddnorm.hosts.highs.workspace import Workspace
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.scales.shapes import CONVEX, MIXED

_FARTHEST_CUT = 1e12  # along a ray, in the LP's units


class Cutter:
    """Adds cuts to the pool, and counts them by kind."""

    def __init__(self, space: Workspace) -> None:
        self._space, problem, settings = space, space.model.problem, space.settings
        self.counts: Counter[str] = Counter()
        paper = settings.method == "paper"
        self._convex, self._mixed = (
            EnvelopeCuts(problem, members) if len(members) and not paper else None
            for members in (np.flatnonzero(space.shapes == shape) for shape in (CONVEX, MIXED))
        )
        rows = scale_rows(problem) if paper or settings.diagram != "off" else []
        if paper and (problem.entries.owner == OBJECTIVE).any():
            rows.append(ScaleRow(problem, OBJECTIVE))
        separation = "subgradient" if paper else settings.separation
        self.work = DiagramWork(cuts=[] if settings.record_tree else None)
        self.diagrams = [DiagramCuts(row, settings.width, separation, self.work) for row in rows]
        self.uses_diagrams = paper or settings.diagram == "on"
        self.rows = RowCuts(
            problem,
            space.root,
            settings.width,
            separation,
            self.work,
            lambda: space.clock.remaining,
        )
        self.uses_rows = False  # only once the LP has the epigraphs that their cuts need
        self.curved = bool(len(space.tangents.variables) or self._convex or self._mixed)

    def approximate(self, domain: Domain, at_root: bool, ray: Floats | None = None) -> bool:
        """Add the tangents and envelope cuts that the point, and the ray, break. True if any."""
        if not self.curved:
            return False
        space, point = self._space, self._space.relaxation.point
        least = 1e-8 * space.relaxation.columns.unit[len(point) - len(space.tangents.variables) :]
        shared = space.tangents.broken(point, space.root, least)
        shared += self._convex(space.root, point) if self._convex else []
        local = self._mixed(domain, point) if self._mixed else []
        if ray is not None:
            shared, local = ([cut for cut in cuts if _stops(cut, ray)] for cuts in (shared, local))
        return self.add(shared, local=False) | self.add(local, local=not at_root)

    def ask_user(self) -> bool:
        """Add those of the user's cuts that the point breaks. True if there were any."""
        space = self._space
        if space.settings.cut_callback is None:
            return False
        x = space.relaxation.point[: space.problem.size]
        cuts = [
            Cut("user", *_merged(cut.variables, cut.coefficients), float(cut.bound))
            for cut in space.settings.cut_callback(x.copy()) or ()
        ]
        broken = [
            c for c in cuts if c.coefficients @ x[c.columns] > c.bound + 1e-7 * (1 + abs(c.bound))
        ]
        return self.add(broken, local=False)

    def separate_diagrams(self, domain: Domain, at_root: bool) -> bool:
        """Add cuts from the diagrams of broken scale rows and linear rows. True if any."""
        space, cuts = self._space, []
        for callback in self.diagrams if self.uses_diagrams else ():
            if space.violations.breaks(callback.row.row) and not space.clock.expired:
                cuts += callback(domain, space.relaxation.point, space.clock.remaining)
        if self.uses_rows and (self.rows.has_credit or space.settings.diagram == "on"):
            cuts += self.rows(domain, space.relaxation.point)
        return self.add(cuts, local=not at_root)

    def cut_ray(self, domain: Domain, distance: float) -> bool:
        """Cut far along the ray of an unbounded LP, where a term may have outgrown its tangents."""
        relaxation = self._space.relaxation
        direction = relaxation.direction() if self.curved else None
        if direction is None:
            return False
        while distance < _FARTHEST_CUT:
            relaxation.point[:] = distance * direction
            if self.approximate(domain, False, direction):
                return True
            distance *= 4
        return False

    def add(self, cuts: list[Cut], local: bool) -> bool:
        cuts = [cut for cut in cuts if math.isfinite(cut.bound)]
        if cuts:
            self.counts.update(cut.kind for cut in cuts)
            self._space.relaxation.pool.add(cuts, local)
        return bool(cuts)


def _stops(cut: Cut, ray: Floats) -> bool:
    rates = cut.coefficients * ray[cut.columns]
    return bool(rates.sum() > 1e-9 * np.abs(rates).sum())


def _merged(variables: Ints, coefficients: Floats) -> tuple[Ints, Floats]:
    """HiGHS takes each column once."""
    columns, place = np.unique(np.asarray(variables, np.int64), return_inverse=True)
    return columns, np.bincount(place, coefficients, len(columns)).astype(float)
