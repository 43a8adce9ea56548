"""Find separable problems: a cost for each variable alone, and nothing else but ties."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.blocks.base import Block, Claim, Part
from pyomo_ddnorm.blocks.decomposition import share_of
from pyomo_ddnorm.blocks.ties import untied, untied_forms
from pyomo_ddnorm.blocks.variables.curves import Curves, read_curves
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.presolve.editing import marked
from pyomo_ddnorm.presolve.structure.forms import Forms
from pyomo_ddnorm.presolve.structure.sites import (
    Costs,
    Placement,
    column_costs,
    site_blurs,
    site_costs,
    site_ranges,
)
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.formula import variables
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.pieces import FORM, PARAM, POLYNOMIAL, POWER

_MOST_CELLS = 2_000_000  # each variable's use of each tie is held in a dense table


@dataclass(frozen=True, eq=False)
class Separable:
    """In t = x - origin, entry e is a multiple of scale(factor[e] * t[variable[e]])."""

    forms: Forms
    origin: Floats
    costs: Costs  # of x
    curves: Curves  # of t, beside those
    variable: Ints
    factor: Floats
    rises: Bools  # the variable has no curve, and a larger |t| brings no tie further from a limit

    @property
    def is_curved(self) -> Bools:
        return marked(len(self.origin), self.curves.variables)


class Uses(NamedTuple):
    """Of the ties, each times its sign. The block uses `offset` + linear @ t, and its entries."""

    sign: Floats  # -1 for a tie that has only a lower limit
    offset: Floats
    linear: Floats
    owner: Ints  # the tie of each entry, or OBJECTIVE
    weight: Floats  # of each entry, which is 0 in a row that is left out


def claim_variables(problem: Problem, is_tie: Bools) -> Claim | None:
    """All that is left."""
    if (found := _find(problem, is_tie)) is None:
        return None
    own = np.setdiff1d(np.arange(len(is_tie)), found.forms.long_rows)
    name = "a separable objective" if not len(found.curves.variables) else "separate convex costs"
    return Claim(name, np.arange(problem.size), own, partial(_block, found))


def claim_curved(problem: Problem, is_tie: Bools) -> Claim | None:
    """Only the variables whose costs are not quadratic, which a chain cannot hold."""
    inside = list(variables(problem.formulas.get(OBJECTIVE, 0.0)))
    in_losses = [loss.columns for loss in problem.losses if loss.kind != "squared"]
    is_curved = marked(problem.size, inside, *in_losses)
    if not is_curved.any() or is_curved.all():
        return None
    columns = np.flatnonzero(is_curved)
    is_tie = is_tie | (abs(problem.rows) @ ~is_curved > 0)
    is_tie |= marked(len(is_tie) + 1, problem.entries.owner[~is_curved[problem.entries.variable]])[
        :-1
    ]
    claim = claim_variables(share_of(problem, columns), is_tie)
    return None if claim is None else claim._replace(columns=columns)


def _block(found: Separable, part: Part, width: int) -> Block:
    from pyomo_ddnorm.blocks.variables.block import VariablesBlock  # not for other hosts to load

    return VariablesBlock(found, part, width)


def _find(given: Problem, is_tie: Bools) -> Separable | None:
    if given.quadratic is not None or given.integer.any() or (read := read_curves(given)) is None:
        return None
    curves, problem = read
    found = untied_forms(untied(problem, is_tie), longest=1)
    if found is None or (found[1].lengths != 1).any():
        return None
    forms, entries = found[1], problem.entries
    size = len(forms.vertices)
    if size * len(forms.long_rows) > _MOST_CELLS:
        return None
    placed = Placement(forms.matrix.indices.astype(np.int64), forms.matrix.data, forms.offset)
    variable, factor, shift = placed.of(entries.variable)
    origin = np.zeros(size)
    origin[variable] = -shift / factor
    if (origin[variable] != -shift / factor).any() or _mixes_atoms(problem, variable, factor):
        return None

    lower, upper = site_ranges(forms, placed, size)
    near = np.abs(np.clip(origin, lower, upper) - origin) <= site_blurs(forms, placed, size)
    lower[near], upper[near] = np.minimum(lower, origin)[near], np.maximum(upper, origin)[near]
    polynomial, squares = column_costs(problem, placed, forms.squares, size)
    rounded = bool(not forms.exact or placed.shift.any() or (np.abs(placed.factor) != 1).any())
    if (costs := site_costs(polynomial, squares, rounded, lower, upper)) is None:
        return None
    curves = curves.in_terms_of(
        placed._replace(shift=placed.shift + placed.factor * origin[placed.site])
    )
    rises = _rises(given, forms, lower < origin, upper > origin)
    rises[curves.variables] = False
    if np.isinf(upper - lower)[~rises].any() or not curves.are_convex(
        lower - origin, upper - origin
    ):
        return None
    return Separable(forms, origin, costs, curves, variable, factor, rises)


def _rises(problem: Problem, forms: Forms, may_fall: Bools, may_grow: Bools) -> Bools:
    """The variables that cannot help any tie by leaving their origin."""
    rows = forms.long_rows
    cells = (problem.rows[rows] @ forms.matrix[: problem.size]).tocoo()
    lowers = np.where(cells.data > 0, may_fall[cells.col], may_grow[cells.col])
    raises = np.where(cells.data > 0, may_grow[cells.col], may_fall[cells.col])
    helps = lowers & (problem.row_upper[rows] < np.inf)[cells.row]
    helps |= raises & (problem.row_lower[rows] > -np.inf)[cells.row]
    return ~marked(len(forms.vertices), cells.col[helps & (cells.data != 0)])


def _mixes_atoms(problem: Problem, variable: Ints, factor: Floats) -> bool:
    """Whether a variable has two kinds of power or logarithm, and so may have many minima."""
    table = problem.entries.table
    pieces = table.pieces[table.first[2 * problem.entries.scale]]  # an atom stands alone
    curved = pieces[:, FORM] != POLYNOMIAL
    form, parameter = pieces[curved, FORM], pieces[curved, PARAM]
    kind = np.where(form == POWER, parameter, -parameter / np.abs(factor[curved]))
    kinds = np.zeros(problem.size)
    kinds[variable[curved]] = kind
    return bool((kinds[variable[curved]] != kind).any())
