"""The order of work: the ridge alone, a user's cuts, the in/out search, the root, and the tree."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ddnorm.hosts.quadratic.boundedness import with_implied_bounds
from pyomo_ddnorm.hosts.quadratic.explorer import TASK_EFFORT, RelaxationExplorer, as_node
from pyomo_ddnorm.hosts.quadratic.form import Form, standard_form
from pyomo_ddnorm.hosts.quadratic.relaxation.layout import BOUND
from pyomo_ddnorm.hosts.quadratic.relaxation.objective import is_wide
from pyomo_ddnorm.hosts.quadratic.restarts import restarted
from pyomo_ddnorm.hosts.quadratic.root import Root
from pyomo_ddnorm.hosts.quadratic.subset.explorer import SubsetExplorer
from pyomo_ddnorm.hosts.quadratic.subset.regression import Regression, as_regression
from pyomo_ddnorm.mechanisms import attempt, is_on
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.numerics.tolerances import ROW_TOLERANCE
from pyomo_ddnorm.presolve.editing import with_rows
from pyomo_ddnorm.presolve.logic import Switched, as_domains
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.tasks import Report
from pyomo_ddnorm.search.tree import Tree

_FIRST_TRY_TASKS = 4
_SUBSET_BUDGET = 1 << 16
_DECISIVE_SHARE = 0.5  # of the in/out search's gap, closed by the curvature at the root
_PROMISING_GAP = 0.25  # at the root
_LENDING_ERROR, _LEAST_CUT = 0.005, 5.0  # of the allowed gap; and how far it may be passed
_CUT_ROUNDS = 20
_RESTART = "bounds/tree-restart"
_MANY = 600  # variables
_TASKS_BEFORE_A_PAUSE = 6.0


def try_ridge(ledger: Ledger, switched: Switched) -> None:
    """With many columns, a ridge may prove the optimum before their Gram matrix could be formed."""
    problem = switched.problem
    squared = {loss.kind for loss in problem.losses} == {"squared"} and problem.quadratic is None
    if not (squared and problem.ridge.any() and problem.size > _MANY) or is_wide(problem):
        return
    ledger.attempt("bounds/ridge-alone", _search_with_ridge, ledger, switched)


def _search_with_ridge(ledger: Ledger, switched: Switched) -> None:
    form = standard_form(switched, {}, ledger.clock, stream=True)
    if not form.objective.has_useful_ridge:
        return
    root = Root(ledger, form)
    root.prepare()
    singular = switched.problem.size > form.objective.samples
    near = ledger.best - root.node[BOUND] < _PROMISING_GAP * (ledger.best - form.objective.floor)
    if near or singular:  # a singular Gram matrix has no curvature to add
        _search_tree(ledger, root.explorer, [root.node], root.closed)


def wants_more_nonzeros(ledger: Ledger, form: Form) -> bool:
    """Whether the root's point falls short of an "at least so many", which then needs a price."""
    is_demand = form.limits < 0
    if not is_demand.any():
        return False
    root = Root(ledger, form)
    root.bound()
    return not root.finished and bool((form.logic @ (root.x != 0) > form.limits)[is_demand].any())


def search(ledger: Ledger, form: Form) -> None:
    """Search until the ledger is done or no node is left."""
    subsets = _try_subsets(ledger, form)
    if ledger.done:
        return
    root = Root(ledger, form)
    root.prepare()
    if not ledger.done and (lendable := _affordable_share(ledger, root.explorer)) is not None:
        root = Root(ledger, replace(form, lendable=lendable))
        root.prepare()
    target = ledger.best - ledger.settings.tolerance(ledger.best)
    if subsets is not None and subsets.closed >= target:
        reached = min(subsets.open.bound, subsets.closed)
        if root.node[BOUND] - reached <= _DECISIVE_SHARE * (ledger.best - reached):
            ledger.attempt("bounds/subsets", subsets.search, Report())
    _search_tree(ledger, root.explorer, [root.node], root.closed)


def _affordable_share(ledger: Ledger, explorer: RelaxationExplorer) -> float | None:
    """A limit on the borrowed curvature, if it needs one. A bound adds d x^2 to the envelopes and
    takes it from the loss, so on a very close fit the rounding of that alone can exceed the gap.
    """
    if ledger.point is None:
        return None
    objective = explorer.form.objective
    squares = explorer.form.from_problem(ledger.point) ** 2
    allowed = _LENDING_ERROR * ledger.settings.tolerance(ledger.best) / (objective.summands * UNIT)
    beyond_ridge = np.maximum(explorer.model.terms.curvature - objective.ridge, 0)
    if not 0 < _LEAST_CUT * allowed < beyond_ridge @ squares:
        return None
    return float(allowed / max(objective.own_curvature() @ squares, beyond_ridge @ squares))


def _search_tree(
    ledger: Ledger, explorer: RelaxationExplorer, nodes: list[Floats], closed: float
) -> None:
    """With many variables, pause now and then to see whether most have gone from all open nodes."""
    tasks = _TASKS_BEFORE_A_PAUSE
    spent = 0.0
    while True:
        tree = Tree(ledger, explorer, nodes[0].nbytes)
        pauses = explorer.engine.size > _MANY and ledger.tree is None and is_on(_RESTART)
        pauses &= ledger.settings.executor is None  # each pause would send the data again
        tree.search(Report(list(map(as_node, nodes)), closed), tasks if pauses else math.inf)
        if ledger.done or not tree.open:
            return
        nodes = [node.state for node in tree.open.drain()]
        closed = tree.closed
        spent += tasks * TASK_EFFORT
        smaller = attempt(_RESTART, restarted, explorer, nodes, ledger.clock, spent)
        explorer, nodes = smaller or (explorer, nodes)
        tasks = max(1.1 * tasks, len(nodes) / 4)


def _try_subsets(ledger: Ledger, form: Form) -> Tree | None:
    """A short in/out search, paused, if this is best subset. It has no tree worth recording."""
    if ledger.tree is not None or not ledger.clock.affords(form.shell.size**3):
        return None
    if form.is_switched.any() or form.binaries is not None:
        return None
    regression = as_regression(form.shell, form.objective)
    if regression is None:
        return None
    return ledger.attempt("bounds/subsets", _search_subsets, ledger, regression)


def _search_subsets(ledger: Ledger, regression: Regression) -> Tree:
    ledger.points.start_from(np.zeros(ledger.problem.size))
    explorer = SubsetExplorer.of(regression, ledger.problem, ledger.settings)
    subsets = Tree(ledger, explorer, first_budget=_SUBSET_BUDGET)
    subsets.search(Report([explorer.root()]), _FIRST_TRY_TASKS)
    return subsets


def with_user_cuts(ledger: Ledger, form: Form, memory: dict[str, Any]) -> Form:
    """The compiled loop cannot call Python, so a user's cuts become rows at the root."""
    callback = ledger.settings.cut_callback
    problem = ledger.problem
    for _ in range(_CUT_ROUNDS):
        root = Root(ledger, form)
        root.bound()
        x = form.to_problem(root.x)
        cuts = [] if callback is None or ledger.clock.expired else callback(x)
        cuts = [c for c in cuts if c.coefficients @ x[c.variables] > c.bound + ROW_TOLERANCE]
        if not cuts:
            break
        ledger.cuts["user"] += len(cuts)
        rows = [np.bincount(cut.variables, cut.coefficients, problem.size) for cut in cuts]
        problem = with_rows(problem, np.array(rows), -np.inf, [cut.bound for cut in cuts])
        form = standard_form(with_implied_bounds(as_domains(problem)), memory, ledger.clock)
    return form
