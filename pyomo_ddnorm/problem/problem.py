"""The problem that every host solves, and the one judge of its points."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.tolerances import BUDGET_TOLERANCE, ROW_ROUNDING, ROW_TOLERANCE
from pyomo_ddnorm.problem.entries import OBJECTIVE, Entries
from pyomo_ddnorm.problem.formula import Formula, loss_formula, total
from pyomo_ddnorm.problem.losses import Loss
from pyomo_ddnorm.problem.tape import Tape

_UNDERFLOW = 1e-40  # a state that decays for ever need not be followed below this
_MOST_NAMES = 8


def row_room(parts: Any) -> Any:
    """By how much a row may miss its limits, if the sizes of its parts add up to so much."""
    return ROW_TOLERANCE * np.minimum(parts, 1.0) + ROW_ROUNDING * parts


@dataclass(frozen=True, eq=False)
class Sos:
    """A special ordered set of level 1 or 2, its variables in order."""

    name: str
    level: int
    variables: Ints


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise

        constant + linear'x + sum ridge x^2 + x' quadratic x + losses + formula + scale terms

    subject to lower <= x <= upper, integrality, special ordered sets, and for each row

        row_lower <= rows @ x + formula + scale terms <= row_upper.

    A row with scale terms has no lower bound. `formulas` is keyed by row, or by OBJECTIVE.
    `quadratic` is a symmetric sparse array or None, `rows` is a CSR array, and neither `ridge` nor
    `quadratic` need be convex. Names serve messages only, and may be missing.
    """

    lower: Floats
    upper: Floats
    integer: Bools
    linear: Floats
    ridge: Floats
    rows: Any
    row_lower: Floats
    row_upper: Floats
    constant: float = 0.0
    quadratic: Any = None
    losses: tuple[Loss, ...] = ()
    entries: Entries = field(default_factory=Entries)
    formulas: dict[int, Formula] = field(default_factory=dict)
    sos: tuple[Sos, ...] = ()
    variable_names: Sequence[str] = ()
    row_names: Sequence[str] = ()
    objective_name: str = "the objective"

    @classmethod
    def create(cls, size: int, **given: Any) -> "Problem":
        """A problem with free continuous variables, no cost and no rows, but for what is given."""
        count = given["rows"].shape[0] if "rows" in given else len(given.get("row_upper", ()))
        fields = {
            "lower": np.full(size, -np.inf),
            "upper": np.full(size, np.inf),
            "integer": np.zeros(size, bool),
            "linear": np.zeros(size),
            "ridge": np.zeros(size),
            "rows": sparse.csr_array((count, size)),
            "row_lower": np.full(count, -np.inf),
            "row_upper": np.full(count, np.inf),
        }
        return cls(**(fields | given))

    @property
    def size(self) -> int:
        return len(self.lower)

    def variable_name(self, j: int) -> str:
        return self.variable_names[j] if j < len(self.variable_names) else f"variable {j}"

    def listed(self, variables: Ints) -> str:
        """The names of the first few, for a message."""
        names = ", ".join(map(self.variable_name, variables[:_MOST_NAMES]))
        return names + f" and {len(variables) - _MOST_NAMES} more" * (len(variables) > _MOST_NAMES)

    def row_name(self, i: int) -> str:
        if i == OBJECTIVE:
            return self.objective_name
        return self.row_names[i] if i < len(self.row_names) else f"row {i}"

    @cached_property
    def objective_tape(self) -> Tape:
        return Tape({row: formula for row, formula in self.formulas.items() if row == OBJECTIVE})

    @cached_property
    def row_tape(self) -> Tape:
        return Tape({row: formula for row, formula in self.formulas.items() if row != OBJECTIVE})

    @cached_property
    def without_terms(self) -> "Problem":
        """It shares the tapes, which are slow to write."""
        rest = replace(self, entries=Entries())
        vars(rest).update(objective_tape=self.objective_tape, row_tape=self.row_tape)
        return rest

    def spelling_out(self, losses: Sequence[Loss]) -> "Problem":
        """The same problem, with some of its losses moved into the objective's formula."""
        if not losses:
            return self
        parts = [self.formulas[OBJECTIVE]] if OBJECTIVE in self.formulas else []
        whole = total([*parts, *map(loss_formula, losses)])
        kept = tuple(loss for loss in self.losses if loss not in losses)
        return replace(self, losses=kept, formulas=self.formulas | {OBJECTIVE: whole})

    def detailed(self) -> "Problem":
        """With close pieces for a user's functions, for work that does not sample them itself."""
        scales = tuple(scale.detailed() for scale in self.entries.scales)
        return replace(self, entries=replace(self.entries, scales=scales))

    def objective(self, x: Floats) -> float:
        total = self.constant + self.linear @ x + self.ridge @ (x * x)
        if self.quadratic is not None:
            total += x @ (self.quadratic @ x)
        if OBJECTIVE in self.formulas:
            total += self.objective_tape.values(x)[0]
        total += self.entries.values(x)[self.entries.owner == OBJECTIVE].sum()
        return float(total + sum(loss.value(x) for loss in self.losses))

    def activities(self, x: Floats) -> Floats:
        """The body of each row at x."""
        terms = np.bincount(self.entries.owner + 1, self.entries.values(x), len(self.row_upper) + 1)
        activities = self.rows @ x + terms[1:]
        if self.formulas:
            activities[self.row_tape.owners] += self.row_tape.values(x)
        return activities

    @cached_property
    def row_tolerance(self) -> Floats:
        """The most by which each row may be broken at any point, rounding apart."""
        tolerance = np.full(len(self.row_upper), ROW_TOLERANCE)
        for row in self.entries.rows:
            if self.rows.indptr[row] == self.rows.indptr[row + 1] and row not in self.formulas:
                tolerance[row] = min(ROW_TOLERANCE, BUDGET_TOLERANCE * abs(self.row_upper[row]))
        return tolerance

    @cached_property
    def _row_sizes(self) -> Any:
        return abs(self.rows)

    def misses(self, x: Floats) -> Floats:
        """What must be added to each row's body to make the row hold."""
        activities = self.activities(x)
        with np.errstate(invalid="ignore"):
            return np.clip(activities, self.row_lower, self.row_upper) - activities

    def parts(self, x: Floats) -> Floats:
        """The sum of the sizes of each row's parts. A formula's are its value and each x df/dx."""
        return self._parts(x, self.activities(x))

    def _parts(self, x: Floats, activities: Floats) -> Floats:
        terms = np.bincount(self.entries.owner + 1, self.entries.values(x), len(self.row_upper) + 1)
        limits = np.clip(activities, self.row_lower, self.row_upper)
        parts = self._row_sizes @ np.abs(x) + terms[1:] + np.abs(limits)
        if self.formulas:
            rows, variables, slopes = self.row_tape.slopes(x)
            np.add.at(parts, rows, np.abs(slopes * x[variables]))
            parts[self.row_tape.owners] += np.abs(self.row_tape.values(x))
        return np.where(np.isfinite(parts), parts, 0.0)

    def broken_rows(self, x: Floats, relative: float = ROW_TOLERANCE) -> Bools:
        """The rows that miss by over their tolerance, or by over `relative` of their own parts."""
        activities = self.activities(x)
        outside = ~((self.row_lower <= activities) & (activities <= self.row_upper))
        if not outside.any():
            return outside
        parts = self._parts(x, activities)
        slack = np.minimum(self.row_tolerance, relative * parts + _UNDERFLOW) + ROW_ROUNDING * parts
        return ~((self.row_lower - slack <= activities) & (activities <= self.row_upper + slack))

    def is_feasible(self, x: Floats) -> bool:
        """Bounds and integrality hold exactly, and rows within their tolerance."""
        inside = np.isfinite(x) & (self.lower <= x) & (x <= self.upper)
        if not inside.all() or (x[self.integer] % 1).any():
            return False
        for ordered_set in self.sos:
            used = np.flatnonzero(x[ordered_set.variables])
            if len(used) and used[-1] - used[0] >= ordered_set.level:
                return False
        return not (len(self.row_upper) and self.broken_rows(x).any())

    def snap(self, x: Floats) -> Floats:
        """A copy of x with integers rounded and bounds enforced."""
        return np.clip(np.where(self.integer, np.round(x), x), self.lower, self.upper) + 0.0
