"""Which search counted groups get: the compiled one, or one that fits under the constraints."""

import math

import numpy as np

from pyomo_ddnorm.hosts.groups.constraints import (
    MECHANISM,
    ConstrainedFits,
    with_equations_observed,
)
from pyomo_ddnorm.hosts.groups.counts import SetExplorer
from pyomo_ddnorm.hosts.groups.design import Design, as_design, signed_variables
from pyomo_ddnorm.hosts.groups.gram import as_gram
from pyomo_ddnorm.mechanisms import attempt
from pyomo_ddnorm.presolve.groups import Groups
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.outer.groups import search_choices
from pyomo_ddnorm.search.tasks import Report
from pyomo_ddnorm.search.tree import Tree

_FIRST_TASKS = 6  # which find a point, before the bounds and rows are weighed
_DECISIVE_SHARE = 0.4  # of the gap
_MANY_REFUTED = 300
_REFUTED_SHARE = 0.1  # of the nodes
_MOST_COLUMNS = 1000  # of a constrained fit with all groups


def search_counts(ledger: Ledger, groups: Groups) -> None:
    """Does nothing if a group's columns are too nearly dependent. May raise `OutOfTime`."""
    if (groups.limits < 0).any():
        return ledger.prove(math.inf)
    groups = attempt("bounds/observed_equations", with_equations_observed, groups) or groups
    design = as_design(groups)
    ledger.prove(design.constant)
    if (found := as_gram(design, len(groups.members), ledger.clock)) is None:
        return
    explorer = SetExplorer(ledger, groups, design, *found)
    tree = Tree(ledger, explorer, depth_first=True)
    rest = groups.rest
    has_bounds = np.isfinite([rest.lower[design.variables], rest.upper[design.variables]]).any()
    pauses = (has_bounds or len(rest.row_upper) > 0) and ledger.tree is None
    tree.search(explorer.root(ledger.clock), _FIRST_TASKS if pauses else math.inf)
    if tree.open and not ledger.done:
        _go_on_under_constraints(tree, explorer, groups, design)


def _go_on_under_constraints(
    tree: Tree, explorer: SetExplorer, groups: Groups, design: Design
) -> None:
    """The compiled search meets the bounds and rows only at its candidates.

    If they close much of the root's gap, or refute many candidates, every node needs them. Those
    fits are left to a general host if they are too large or singular, and signs then count as much.
    """
    ledger = tree.ledger
    every = np.arange(len(groups.members))
    fits, x = None, None
    if design.variables.size <= _MOST_COLUMNS:
        fits = attempt(MECHANISM, ConstrainedFits, groups, design, ledger.clock)
    if fits is not None:
        bound, x = fits.best(every)
        ledger.prove(bound)
    if fits is None or x is None:
        if not len(signed_variables(groups.rest)):
            _search_until_refuted(tree, explorer)
        return
    free, _ = fits.best(every, is_constrained=False)
    if ledger.point is None or bound - free < _DECISIVE_SHARE * (ledger.best - free):
        _search_until_refuted(tree, explorer)
    if tree.open and not ledger.done:
        search_choices(ledger, groups, lambda allowed, _: fits.best(np.flatnonzero(allowed)))


def _search_until_refuted(tree: Tree, explorer: SetExplorer) -> None:
    ledger = tree.ledger
    tasks = _FIRST_TASKS
    while tree.open and not ledger.done:
        if explorer.tally["refuted"] > max(_MANY_REFUTED, _REFUTED_SHARE * ledger.nodes):
            return
        tree.search(Report(), tasks)
        tasks += tasks // 2
