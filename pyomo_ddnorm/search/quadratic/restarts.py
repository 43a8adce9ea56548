"""Rebuild the relaxation on the variables that can still be nonzero in some open node.

Fewer variables make each node cheaper, and leave more curvature to borrow.
"""

import numpy as np

from pyomo_ddnorm.arrays import Floats
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.quadratic.assembly import assemble
from pyomo_ddnorm.search.quadratic.explorer import Explorer

_GRAM_SHARE, _DATA_SHARE = 0.8, 0.6  # the most that may be kept


def restarted(
    old: Explorer, nodes: list[Floats], clock: Clock, always: bool = False
) -> tuple[Explorer, list[Floats]] | None:
    """A new explorer and the nodes in its terms, if enough variables have gone."""
    states, form = [old.engine.state(node) for node in nodes], old.form
    alive = np.arange(form.shell.size) == 0  # kernels want at least one variable
    for state in states:
        alive |= (state.lower != 0) | (state.upper != 0) | (state.hole >= 0)
    has_gram = form.objective.loss is None
    if alive.mean() <= (_GRAM_SHARE if has_gram else _DATA_SHARE) or (always and has_gram):
        form = form.restricted(np.flatnonzero(alive))
    elif always:
        alive[:] = True
    else:
        return None
    new = Explorer(old.problem, form, assemble(form, True, clock), old.settings, old.floor)
    moved = []
    for node, state in zip(nodes, states):
        domain = Domain(state.lower[alive], state.upper[alive], state.hole[alive])
        moved.append(new.engine.new_node(domain, state.x[alive]))
        moved[-1][4 * form.shell.size :] = node[4 * len(alive) :]  # multipliers, bound and depth
    return new, moved
