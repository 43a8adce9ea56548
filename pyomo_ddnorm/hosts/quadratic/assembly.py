"""From a `Form` to the kernels' `Model`: how stiff each row is, and what each variable borrows."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_ddnorm.hosts.quadratic.form import Form, owner_rows
from pyomo_ddnorm.hosts.quadratic.relaxation.curvature import spare_curvature
from pyomo_ddnorm.hosts.quadratic.relaxation.layout import (
    LENT_SHARE,
    STIFFNESS,
    Logic,
    Model,
    Smooth,
    Terms,
)
from pyomo_ddnorm.hosts.quadratic.relaxation.streamed import no_data
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.dependence import Dependence, dependence_in_gram
from pyomo_ddnorm.numerics.extended import add_products
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.problem.entries import OBJECTIVE, Entries
from pyomo_ddnorm.problem.rows import flatten_rows
from pyomo_ddnorm.scales.arcs import SPARE_ARCS, arc_capacity
from pyomo_ddnorm.scales.pieces import C0, C1, C2, END, FORM, PARAM, POLYNOMIAL, POWER, START
from pyomo_ddnorm.search.clock import Clock

MOST_FOR_BARRIER = 450  # variables; the barrier's cost is cubic
MOST_FOR_EIGENVALUE = 2000
_MOST_EXAMINED = 800
_WIDEST_SPREAD = 1e8


def _concavity(entries: Entries) -> Floats:
    """For each scale, the d that makes d x^2 + scale(x) convex: infinite for a jump or a cusp."""
    rows, first = entries.table
    if not len(rows):
        return np.zeros(0)
    opens = np.zeros(len(rows), bool)
    opens[first[:-1]] = True
    t = rows[:, START]
    before = np.roll(rows, 1, axis=0)
    slope, last_slope = (part[:, C1] + 2 * part[:, C2] * t for part in (rows, before))
    value, last_value = (
        part[:, C0] + t * (part[:, C1] + t * part[:, C2]) for part in (rows, before)
    )
    jumps = value > np.where(opens, 0, last_value) * (1 + 1e-9)
    corners = ~opens & (slope < last_slope - 1e-9 * np.abs(before[:, C1]))
    cusps = (rows[:, FORM] != POLYNOMIAL) & ~((rows[:, FORM] == POWER) & (rows[:, PARAM] > 1))
    needs = np.where(jumps | corners | cusps, np.inf, np.maximum(-rows[:, C2], 0))
    return np.maximum.reduceat(needs * (rows[:, END] > 0), first[:-1:2])


def curvature_caps(form: Form) -> Floats:
    """The most that each variable has a use for."""
    entries = form.shell.entries
    needs = _concavity(entries)[entries.scale] * entries.weight
    needs[(entries.owner != OBJECTIVE) & (needs > 0)] = np.inf  # the multiplier is not known
    return np.where(form.least > 0, np.inf, np.bincount(entries.variable, needs, form.shell.size))


def _stiffness(form: Form, own: Floats) -> Floats:
    if not (form.shell.row_lower == form.shell.row_upper).any():
        return np.zeros(len(form.shell.row_upper))
    shell = form.shell
    squares = form.shell.rows.power(2)
    compliance = squares @ np.divide(1, own, out=np.zeros_like(own), where=own > 0)
    typical = np.median(own[own > 0]) if own.any() else np.abs(form.objective.linear).max() or 1.0
    fallback = squares @ np.ones(shell.size) / typical
    compliance = np.where(compliance > 0, compliance, np.where(fallback > 0, fallback, 1.0))
    stiffness = np.where(shell.row_lower == shell.row_upper, STIFFNESS / compliance, 0.0)
    return _evened(stiffness, squares, (own == 0) & np.isinf(shell.upper - shell.lower))


def _evened(stiffness: Floats, squares: Any, is_flat: Bools) -> Floats:
    """Of rows that flat variables join, none outweighs another by over _WIDEST_SPREAD.

    The lighter row would drown in their columns' rounding, and a direction that only it resists
    would pass for a dependence.
    """
    if not is_flat.any():
        return stiffness
    cells = sparse.coo_array(squares)
    largest = np.zeros(len(stiffness))
    np.maximum.at(largest, cells.row, cells.data)
    shared = is_flat[cells.col] & (stiffness[cells.row] > 0) & (cells.data > 0)
    rows, columns = cells.row[shared], cells.col[shared]
    height = len(stiffness)
    links = sparse.coo_array(
        (cells.data[shared], (rows, height + columns)), (sum(cells.shape),) * 2
    )
    count, family = connected_components(links, directed=False)
    lightest = np.full(count, np.inf)
    np.minimum.at(lightest, family[rows], (stiffness * largest)[rows])
    evened = stiffness.copy()
    np.minimum.at(evened, rows, _WIDEST_SPREAD * lightest[family[rows]] / cells.data[shared])
    return evened


def _examine(form: Form, row_weights: Floats, clock: Clock, variables: Ints) -> Dependence | None:
    """Dependence among some columns of the matrix that lends, unless that would take too long."""
    objective = form.objective
    count = len(variables)
    if count > _MOST_EXAMINED or not objective.affords_rests(clock, count):
        return None
    total, rest = (part[:-1, :-1].copy() for part in objective.extended_moments(variables))
    rows = form.shell.rows[:, variables]
    add_products(rows, rows, row_weights, total, rest)
    return dependence_in_gram(total, rest, objective.summands, objective.form_norms[variables])


def _borrowed(form: Form, stiffness: Floats, thorough: bool, clock: Clock) -> Floats:
    """D. The rows' own squares add curvature, since they vanish on the feasible set."""
    objective = form.objective
    caps = curvature_caps(form)
    from_ridge = np.clip(objective.ridge, 0, caps)
    if form.lendable < np.inf:
        caps = np.minimum(caps, np.maximum(form.lendable * objective.own_curvature(), from_ridge))
    singular = objective.rank + np.count_nonzero(stiffness) < np.count_nonzero(caps)
    nothing_more = (objective.gram is None and not stiffness.any()) or (from_ridge == caps).all()
    too_large = objective.size > MOST_FOR_EIGENVALUE or not clock.affords(4 * objective.size**3)
    if nothing_more or singular or too_large:
        return from_ridge
    matrix = np.diag(objective.ridge) + (0 if objective.gram is None else objective.gram)
    weights = 0.5 * LENT_SHARE * stiffness
    if stiffness.any():
        rows = form.shell.rows
        matrix += (rows.T @ sparse.diags_array(weights) @ rows).toarray()
    thorough &= int(np.count_nonzero(caps)) <= MOST_FOR_BARRIER
    spare = spare_curvature(
        matrix, caps, thorough, objective.summands * UNIT, partial(_examine, form, weights, clock)
    )
    wanted = caps > 0
    with np.errstate(divide="ignore"):
        better = np.log(spare[wanted]).sum() > np.log(from_ridge[wanted]).sum()
    return spare if better or not from_ridge.any() else from_ridge


def assemble(form: Form, thorough: bool, clock: Clock) -> Model:
    """If `thorough`, time is spent on finding the best curvature."""
    shell = form.shell
    objective = form.objective
    entries = form.shell.entries
    own = objective.own_curvature()
    stiffness = _stiffness(form, own)
    curvature = _borrowed(form, stiffness, thorough, clock)
    smooth = Smooth(
        np.zeros((0, 0)) if objective.gram is None else np.ascontiguousarray(2 * objective.gram),
        2 * (objective.ridge - curvature),
        np.array(objective.linear, float),
        float(objective.constant),
        stiffness,
        shell.rows.power(2).T @ stiffness if stiffness.any() else np.zeros(shell.size),
        np.sqrt(2 * own),
        np.sqrt(2) * objective.form_norms,
        float(objective.magnitude),
        objective.summands,
        objective.source.linear[objective.kept].astype(float),
        np.zeros((0, 0)),
    )
    if objective.loss is not None:
        loss = objective.loss.whole
        size = np.sqrt(loss.weights @ (loss.target**2 + loss.offset**2))
        smooth = smooth._replace(magnitude=float(smooth.magnitude + size))
    order = np.argsort(entries.variable, kind="stable")
    room = np.bincount(entries.variable, arc_capacity(entries.table, entries.scale), shell.size)
    terms = Terms(
        np.searchsorted(entries.variable[order], np.arange(shell.size + 1)),
        entries.scale[order],
        entries.weight[order],
        owner_rows(shell)[order],
        curvature,
        entries.rows,
        np.r_[0, np.cumsum(room + SPARE_ARCS)].astype(np.int64),
        form.least,
    )
    cells = form.logic
    logic = Logic(
        cells.indptr.astype(np.int64), cells.indices.astype(np.int64), cells.data, form.limits
    )
    data = no_data(shell.size) if objective.loss is None else objective.loss.data()
    return Model(data, smooth, flatten_rows(shell), terms, entries.table, logic)
