"""The cuts of every term, and the user's, at the LP's point."""

import math
from collections import Counter

import numpy as np

from pyomo_ddnorm.cuts.callbacks import Cut, DiagramCuts, EnvelopeCuts
from pyomo_ddnorm.cuts.rows import RowCuts
from pyomo_ddnorm.diagram.work import DiagramWork
from pyomo_ddnorm.hosts.highs.tightening import tightened_rows
from pyomo_ddnorm.hosts.highs.workspace import Workspace
from pyomo_ddnorm.mechanisms import attempt
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.scales.shapes import CONVEX, MIXED

_FARTHEST_CUT = 1e12  # along a ray, in the LP's units
_MOST_RAY_ROUNDS = 30


class Cutter:
    """Adds cuts to the pool, and counts them by kind."""

    def __init__(self, space: Workspace) -> None:
        self._space = space
        problem = space.model.problem
        settings = space.settings
        self.counts: Counter[str] = Counter()
        self.work = DiagramWork(cuts=[] if settings.record_tree else None)
        self._convex = _envelope_cuts(space, CONVEX)
        self._mixed = _envelope_cuts(space, MIXED)
        self.rows = RowCuts(
            problem,
            space.root,
            settings.width,
            settings.separation,
            self.work,
            lambda: space.clock.remaining,
        )
        self.uses_rows = False  # only once the LP has the epigraphs that their cuts need
        self.curved = bool(len(space.tangents.variables) or self._convex or self._mixed)

    def approximate(self, domain: Domain, at_root: bool, ray: Floats | None = None) -> bool:
        """Add the tangents and envelope cuts that the point, and the ray, break. True if any."""
        if not self.curved:
            return False
        space = self._space
        point = self._space.relaxation.point
        least = 1e-8 * space.relaxation.columns.unit[len(point) - len(space.tangents.variables) :]
        shared = attempt("cut/tangent", space.tangents.broken, point, space.root, least) or []
        local: list[Cut] = []
        if self._convex:
            shared += attempt("cut/envelope", self._convex, space.root, point) or []
        if self._mixed:
            local += attempt("cut/envelope", self._mixed, domain, point) or []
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

    def reduce_coefficients(self, root: Domain) -> bool:
        """Add the rows that the point breaks with smaller coefficients on binaries. True if any."""
        problem = self._space.model.problem
        if not problem.integer.any():
            return False
        cuts = attempt(
            "cut/coefficient", tightened_rows, problem, root, self._space.relaxation.point
        )
        return self.add(cuts or [], local=False)

    def from_scale_rows(self, diagrams: list[DiagramCuts], domain: Domain) -> list[Cut]:
        """A cut from the diagram of each scale row that the point breaks."""
        space = self._space
        cuts: list[Cut] = []
        for diagram in diagrams:
            if space.violations.breaks(diagram.row.row) and not space.clock.expired:
                arguments = domain, space.relaxation.point, space.clock.remaining
                cuts += attempt("cut/diagram", diagram, *arguments) or []
        return cuts

    def from_linear_rows(self, domain: Domain) -> list[Cut]:
        """Cuts from the diagrams of linear rows, while they repay their work."""
        space = self._space
        if not (self.uses_rows and (self.rows.has_credit or space.settings.diagram == "on")):
            return []
        return attempt("cut/row", self.rows, domain, space.relaxation.point) or []

    def cut_ray(self, domain: Domain, round_number: int) -> bool:
        """Cut far along the ray of an unbounded LP, where a term may have outgrown its tangents."""
        relaxation = self._space.relaxation
        if not self.curved or round_number >= _MOST_RAY_ROUNDS:
            return False
        if (direction := relaxation.direction()) is None:
            return False
        distance = 2.0**round_number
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

    def take_counts(self) -> Counter[str]:
        """The cuts that have been added since the last call."""
        counts = self.counts
        self.counts = Counter()
        return counts


def _envelope_cuts(space: Workspace, shape: int) -> EnvelopeCuts | None:
    members = np.flatnonzero((space.shapes == shape) & space.has_envelopes)
    return EnvelopeCuts(space.model.problem, members) if len(members) else None


def _stops(cut: Cut, ray: Floats) -> bool:
    rates = cut.coefficients * ray[cut.columns]
    return bool(rates.sum() > 1e-9 * np.abs(rates).sum())


def _merged(variables: Ints, coefficients: Floats) -> tuple[Ints, Floats]:
    """HiGHS takes each column once."""
    columns, place = np.unique(np.asarray(variables, np.int64), return_inverse=True)
    return columns, np.bincount(place, coefficients, len(columns)).astype(float)
