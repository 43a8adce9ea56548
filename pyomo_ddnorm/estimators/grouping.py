"""Features that pay together. The penalty of a group goes on a radius above its norm."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_ddnorm.modeling import formulas
from pyomo_ddnorm.modeling.columns import Linear, Radius
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.presolve.editing import with_columns, with_rows
from pyomo_ddnorm.problem.matrices import as_rows
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.l0 import L0

_MISSING = ("nan", "<NA>")


@dataclass(frozen=True)
class Grouping:
    """`number` is each feature's group, and `first` each group's first feature."""

    number: Ints
    first: Ints

    @classmethod
    def of(cls, given: Any, features: Sequence[Any]) -> "Grouping":
        """A dict or a Series goes by name, and leaves each feature that it lacks by itself."""
        if given is None:
            return cls(np.arange(len(features)), np.arange(len(features)))
        if hasattr(given, "items"):
            by_name = dict(given.items())
            for name in by_name.keys() - set(features):
                raise ValueError(f"groups names {name!r}, which is not a feature of X")
            given = [by_name.get(name, object()) for name in features]
        labels = list(given) if np.iterable(given) and not isinstance(given, str) else []
        if len(labels) != len(features) or any(np.ndim(label) for label in labels):
            raise ValueError(f"groups must give one label for each of the {len(features)} features")
        for name in (name for name, a in zip(features, labels) if a is None or str(a) in _MISSING):
            raise ValueError(f"groups has no label for the feature {name!r}")
        numbers: dict[Any, int] = {}
        number = np.array([numbers.setdefault(label, len(numbers)) for label in labels])
        return cls(number, np.unique(number, return_index=True)[1])

    def descent(self, slopes: Floats, curvatures: Floats) -> tuple[Floats, Floats]:
        """For each group as one coefficient, as if its features were uncorrelated."""
        if len(self.first) == len(self.number):
            return slopes, curvatures
        gains = np.divide(slopes**2, curvatures, np.zeros(len(slopes)), where=curvatures > 0)
        pull, gain = np.bincount(self.number, slopes**2), np.bincount(self.number, gains)
        return np.sqrt(pull), np.divide(pull, gain, np.zeros(len(pull)), where=gain > 0)

    def applied(self, problem: Problem) -> tuple[Problem, list[Radius]]:
        """Moves each entry from a group's first feature to a radius, if the group has several."""
        entries, radii = problem.entries, dict[tuple[int, float], Radius]()
        variables, sizes = entries.variable.copy(), np.bincount(self.number)
        columns: dict[tuple[int, float], int] = {}
        for e in np.flatnonzero(sizes[self.number[variables]] > 1):
            g, p = (
                self.number[variables[e]],
                np.inf if entries.scales[entries.scale[e]] == L0() else 2.0,
            )
            members = [(j, 1.0) for j in np.flatnonzero(self.number == g).tolist()]
            radii[g, p] = Radius(None, p, 0.0, members)
            variables[e] = columns.setdefault((g, p), problem.size + len(columns))
        if not radii:
            return problem, []
        problem = with_columns(problem, np.zeros(len(radii)))
        problem = replace(problem, entries=replace(entries, variable=variables))
        return _tied(problem, list(radii.values())), list(radii.values())


def _tied(problem: Problem, radii: list[Radius]) -> Problem:
    """With the rows that hold the last columns above their norms."""
    rows: list[Linear] = []
    roots = {}
    for column, radius in enumerate(radii, problem.size - len(radii)):
        if radius.p == 2:
            roots[len(problem.row_upper) + len(rows)] = formulas.norm(2.0, 0.0, radius.members)
            rows.append({column: -1.0})
        else:
            rows += [{j: sign, column: -1.0} for j, _ in radius.members for sign in (1.0, -1.0)]
    return replace(with_rows(problem, as_rows(rows, problem.size), -np.inf, 0.0), formulas=roots)
