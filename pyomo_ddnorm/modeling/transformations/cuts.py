"""`ddnorm.cuts`: a relaxation in which plain linear rows stand for the scale terms."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.core.base import Transformation

from pyomo_ddnorm.modeling.columns import Charge, Radius
from pyomo_ddnorm.modeling.nodes import Norm, function_of
from pyomo_ddnorm.modeling.reader import read_model
from pyomo_ddnorm.modeling.transformations.rewriting import Rewriting, calls_in
from pyomo_ddnorm.scales.base import Scale
from pyomo_ddnorm.search.options import require_known, require_room, settings_from
from pyomo_ddnorm.search.settings import Settings

_OPTIONS = ("width", "separation", "diagram", "time_limit")


class CutsTransformation(Transformation):
    """Relaxes scale terms to the diagram and envelope cuts of the root, as linear constraints."""

    def _apply_to(self, model: Any, **options: Any) -> None:
        require_known(options, _OPTIONS)
        settings, reading = settings_from(options), read_model(model)
        require_room(settings, reading.problem)
        relaxation = _Relaxation(reading)
        if reading.contradiction:
            relaxation.add_row([], [], -1.0)
        elif len(reading.problem.entries):
            relaxation.add_balls(reading.row_owners)
            relaxation.add_cuts(settings)
        relaxation.apply(model, "ddnorm_cuts")


class _Relaxation(Rewriting):
    """Each entry becomes a variable t >= 0. All rows hold when each t is its entry's value."""

    def entry(self, scale: Scale, column: int) -> Any:
        return self.variable(0.0, math.inf)

    def ball(self, p: float, floor: float, members: list[tuple[int, float]]) -> Any:
        """Its constraint is left to say that the radius is not negative. See `add_balls`."""
        return self.variable(0.0, math.inf)

    def add_balls(self, owners: list[Any]) -> None:
        """A norm is not linear in the t, but the row that the reader made of it is."""
        problem, entries = self.problem, self.problem.entries
        for row in entries.rows.tolist():
            is_own = row not in problem.formulas and not isinstance(owners[row], Radius | Charge)
            calls = calls_in(owners[row].expr) if is_own else []
            if any(isinstance(function_of(call), Norm) for call in calls):
                linear, members = problem.rows[[row]], np.flatnonzero(entries.owner == row)
                columns = [*linear.indices, *(problem.size + members)]
                coefficients = [*linear.data, *entries.weight[members]]
                self.add_row(columns, coefficients, problem.row_upper[row])

    def add_cuts(self, settings: Settings) -> None:
        from pyomo_ddnorm.hosts.highs.root import root_cuts  # HiGHS loads only when it is needed

        problem, root = self.problem, root_cuts(self.problem.detailed(), settings)
        for j in np.unique(problem.entries.variable):
            if root.upper[j] < problem.upper[j]:
                self.add_row([j], [1.0], root.upper[j])
            if root.lower[j] > problem.lower[j]:
                self.add_row([j], [-1.0], -root.lower[j])
        for cut in root.cuts:
            self.add_row(cut.columns, cut.coefficients, cut.bound)

    def add_row(self, columns: Iterable[int], coefficients: Iterable[float], bound: float) -> None:
        """Column `problem.size + e` is the t of entry e."""
        parts = [float(a) * self._column(int(j)) for j, a in zip(columns, coefficients) if a]
        if parts or bound < 0:  # some writers refuse a row that has no variable
            self.require(sum(parts or [self.variable(0.0, 0.0)]) <= float(bound))

    def _column(self, column: int) -> Any:
        entries, e = self.problem.entries, column - self.problem.size
        if e < 0:
            return self.expression(column)
        return self.shared_entry(entries.scales[entries.scale[e]], int(entries.variable[e]))
