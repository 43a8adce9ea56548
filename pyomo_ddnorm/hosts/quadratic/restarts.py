"""Rebuild the relaxation on the variables that can still be nonzero in some open node.

Fewer variables make each node cheaper, and leave more curvature to borrow.
"""

from dataclasses import replace

import numpy as np

from pyomo_ddnorm.hosts.quadratic.assembly import (
    MOST_FOR_BARRIER,
    MOST_FOR_EIGENVALUE,
    assemble,
    curvature_caps,
)
from pyomo_ddnorm.hosts.quadratic.explorer import RelaxationExplorer
from pyomo_ddnorm.hosts.quadratic.relaxation.objective import FEW_COLUMNS, SmoothObjective
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.search.clock import Clock

_GRAM_SHARE, _DATA_SHARE = 0.8, 0.6  # the most that may be kept


def restarted(
    old: RelaxationExplorer,
    nodes: list[Floats],
    clock: Clock,
    spent: float = 0.0,
    first: bool = False,
) -> tuple[RelaxationExplorer, list[Floats]] | None:
    """A new explorer and the nodes in its terms, if enough variables have gone.

    It also comes to that for better curvature: the `first` time, or once the effort `spent` on
    streamed data would have paid for its Gram matrix.
    """
    states = [old.engine.state(node) for node in nodes]
    form = old.form
    alive = np.arange(form.shell.size) == 0  # kernels want at least one variable
    for state in states:
        alive |= (state.lower != 0) | (state.upper != 0) | (state.hole >= 0)
    kept = np.flatnonzero(alive)
    streamed = form.objective.loss is not None
    to_gram = _gram_pays(form.objective, len(kept), spent, clock)
    refines = first and not streamed and (curvature_caps(form)[kept] > 0).sum() <= MOST_FOR_BARRIER
    if not (to_gram or refines or alive.mean() <= (_DATA_SHARE if streamed else _GRAM_SHARE)):
        return None
    form = form.restricted(kept)
    if to_gram:
        form = replace(form, objective=form.objective.with_gram())
    new = RelaxationExplorer(
        old.problem, form, assemble(form, True, clock), old.settings, old.floor
    )
    moved = []
    for node, state in zip(nodes, states):
        domain = Domain(state.lower[alive], state.upper[alive], state.hole[alive])
        moved.append(new.engine.new_node(domain, state.x[alive]))
        moved[-1][4 * form.shell.size :] = node[4 * len(alive) :]  # multipliers, bound and depth
    return new, moved


def _gram_pays(objective: SmoothObjective, size: int, spent: float, clock: Clock) -> bool:
    """A large one is for the sake of its curvature, which takes more rows than columns."""
    if objective.loss is None or objective.loss.whole.kind != "squared":
        return False
    samples = len(objective.loss.whole.target)
    if not clock.affords(samples * size**2 / 2):
        return False
    lends = size <= min(0.8 * samples, MOST_FOR_EIGENVALUE)
    return size <= FEW_COLUMNS or (lends and spent > size**2 * (size + samples / 10))
