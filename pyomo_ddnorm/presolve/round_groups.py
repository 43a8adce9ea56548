"""Finds penalties on the lengths of groups, such as the group lasso or mcp(norm(g, 2))."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.presolve.editing import (
    has_curvature,
    marked,
    with_entries,
    without_rows,
)
from pyomo_ddnorm.presolve.groups import Grouping
from pyomo_ddnorm.presolve.sums import read_sum
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE, Entries
from pyomo_ddnorm.problem.formula import Formula
from pyomo_ddnorm.problem.matrices import pruned
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.lp import Lp


@dataclass(frozen=True, eq=False)
class RoundGroups(Grouping):
    """Minimise `rest` + for each g, entry g at the length of (stretch * x)[members[g]].

    The entry's variable is that length's radius, or else its first member.
    """

    entries: Entries
    stretch: Floats

    def with_radii(self, x: Floats) -> Floats:
        x = x.copy()
        for j, members in zip(self.entries.variable, self.members):
            if j != members[0]:
                x[j] = np.linalg.norm(self.stretch[members] * x[members])
        return x

    def domain(self, box: Domain, lower: Floats, upper: Floats) -> Domain:
        """What is left of the whole problem's box once each length lies in an interval."""
        domain = box.copy()
        for j, members, low, high in zip(self.entries.variable, self.members, lower, upper):
            reach = high / self.stretch[members]
            domain.narrow(members, Domain.box(-reach, reach))
            if j != members[0]:
                domain.lower[j] = max(domain.lower[j], low)
                domain.upper[j] = min(domain.upper[j], high)
            elif len(members) == 1 and low > 0:
                domain.hole[j] = np.nextafter(low / self.stretch[j], 0.0)
        return domain


def find_round_groups(problem: Problem) -> RoundGroups | None:
    """None unless all that is nonlinear is lengths: in the objective, or under penalised radii."""
    count = len(problem.row_upper)
    rows = pruned(problem.rows)
    if not problem.formulas or problem.formulas.keys() - {OBJECTIVE} != set(range(count)):
        return None
    if (np.diff(rows.indptr) != 1).any() or (rows.data >= 0).any() or problem.row_upper.any():
        return None
    cost = read_sum(problem.formulas.get(OBJECTIVE, 0.0), deep=False)
    if cost.is_curved or cost.constant or cost.linear or any(a <= 0 for a, _ in cost.rest):
        return None
    formulas = [problem.formulas[row] for row in range(count)] + [part for _, part in cost.rest]
    lengths = [found for formula in formulas if (found := as_length(formula)) is not None]
    if len(lengths) < len(formulas) or len(problem.entries.rows):
        return None
    radii = rows.indices
    stretch = np.ones(problem.size)
    for (members, factors), divisor in zip(lengths, np.r_[-rows.data, np.ones(len(cost.rest))]):
        stretch[members] = factors / divisor
    is_tied = has_curvature(problem) | problem.integer | (problem.linear < 0)
    is_tied |= marked(problem.size, *(members for members, _ in lengths))
    if is_tied[radii].any() or np.isfinite(problem.row_lower).any():
        return None
    # A length with no radius goes by its first member.
    heads = np.array([*radii, *(members[0] for members, _ in lengths[count:])], np.int64)
    prices = np.r_[problem.linear[radii], [a for a, _ in cost.rest]]
    priced = prices > 0
    owners = np.full(len(heads), OBJECTIVE)
    entries = with_entries(problem, Lp(1.0), heads[priced], prices[priced], owners[priced]).entries
    by_head = {j: members for j, (members, _) in zip(heads.tolist(), lengths)}
    if len(np.unique(entries.variable)) < len(entries) or len(by_head) < len(heads):
        return None
    alone = np.unique(entries.scale[~np.isin(entries.variable, heads)])
    if any(entries.scales[k].pieces(False) != entries.scales[k].pieces(True) for k in alone):
        return None
    if not np.isin(heads, entries.variable).all():
        return None
    gone = marked(problem.size, radii)
    rest = without_rows(problem, np.arange(count))
    lower, upper, linear = (np.where(gone, 0.0, a) for a in (rest.lower, rest.upper, rest.linear))
    rest = replace(rest, lower=lower, upper=upper, linear=linear, entries=Entries(), formulas={})
    groups = [by_head.get(j, np.array([j])) for j in entries.variable.tolist()]
    return RoundGroups(rest, groups, entries, stretch)


def as_length(formula: Formula) -> tuple[Ints, Floats] | None:
    """The variables and their factors, if it is the root of a sum of their squares."""
    if not isinstance(formula, tuple) or not (
        formula[0] == "sqrt" or formula[0] == "^" and formula[2] == 0.5
    ):
        return None
    inside = read_sum(formula[1])
    others = inside.constant, any(inside.linear.values()), inside.squares, inside.softplus
    if any(others) or inside.losses or inside.rest or not inside.pairs:
        return None
    if not all(a > 0 and i == j for a, i, j in inside.pairs):
        return None
    weights, variables, _ = zip(*inside.pairs)
    members, places = np.unique(variables, return_inverse=True)
    return members, np.sqrt(np.bincount(places, weights))
