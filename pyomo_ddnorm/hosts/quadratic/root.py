"""Work before the tree: find a good point, filter against it, drop what that fixes at zero, and
borrow curvature anew from what is left.
"""

import math
from functools import partial

import numpy as np

from pyomo_ddnorm.hosts.quadratic.assembly import assemble
from pyomo_ddnorm.hosts.quadratic.explorer import RelaxationExplorer
from pyomo_ddnorm.hosts.quadratic.form import Form
from pyomo_ddnorm.hosts.quadratic.loop import DOUBTFUL_ROWS
from pyomo_ddnorm.hosts.quadratic.relaxation.layout import BOUND
from pyomo_ddnorm.hosts.quadratic.restarts import restarted
from pyomo_ddnorm.mechanisms import attempt
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.search.ledger import Ledger

_MOST_FOR_LEAST_LOSS = 500  # variables, all of them nonzero in that solve
_MANY = 200  # variables; with more, a relaxation that nearly fits the data is slow to solve
_RESTARTS = 6


class Root:
    """The root node. No point outside it is worth less than `closed`."""

    def __init__(self, ledger: Ledger, form: Form) -> None:
        self.ledger = ledger
        self.closed = math.inf
        floor = form.objective.floor
        shell = form.shell
        model = assemble(form, False, ledger.clock)
        self.explorer = RelaxationExplorer(ledger.problem, form, model, ledger.settings, floor)
        whole = Domain.box(shell.lower, shell.upper)
        self.node = self.explorer.engine.new_node(whole, np.zeros(shell.size), floor)
        objective = form.objective
        rows = shell.entries.rows
        loss = objective.loss
        singular = shell.size > objective.samples
        is_crowded = singular and shell.size > _MANY and not objective.has_useful_ridge
        if is_crowded or (loss is not None and shell.size > _MOST_FOR_LEAST_LOSS):
            # With budgets priced at 0, the first solve of wide data would use every variable.
            rows = rows[shell.row_upper[rows] > 0]
            at_zero = (
                objective.magnitude**2 if loss is None else loss.whole.value(np.zeros(shell.size))
            )
            prices = 0.3 * at_zero / shell.row_upper[rows]
            self.explorer.engine.state(self.node).multipliers[rows] = prices

    @property
    def x(self) -> Floats:
        return self.explorer.engine.state(self.node).x

    @property
    def finished(self) -> bool:
        return self.ledger.done or self.node[BOUND] >= self.ledger.settings.cutoff(self.ledger.best)

    def prepare(self) -> None:
        self.bound()
        self._search_for_points()
        for restart in range(_RESTARTS):
            self.bound()
            if self.finished:
                return
            again = partial(restarted, self.explorer, [self.node], first=restart == 0)
            smaller = attempt("bounds/root-restart", again, self.ledger.clock)
            if smaller is None:
                return
            self.explorer, [self.node] = smaller
            attempt("bounds/least-loss", self._raise_floor)
            self.bound()
            self._search_for_points()

    def bound(self) -> None:
        """Solve the relaxation, and filter."""
        ledger = self.ledger
        explorer = self.explorer
        if self.finished:
            return
        goal = explorer.goal(ledger.best, 0.01)
        reason = explorer.engine.settle(
            self.node, goal, explorer.doubt, ledger.clock, explorer.floor
        )
        if reason == DOUBTFUL_ROWS and explorer.engine.rows_are_infeasible(self.node, ledger.clock):
            self.node[BOUND] = goal.cutoff
        self.closed = min(self.closed, goal.cutoff)
        ledger.prove(min(self.node[BOUND], self.closed))

    def _search_for_points(self) -> None:
        """With no bound a point fixes nothing, and a descent may creep along an endless ray."""
        if not self.finished and self.ledger.bound > -math.inf:
            self.ledger.points.start_from(self.explorer.form.to_problem(self.x))

    def _raise_floor(self) -> bool:
        """The least loss in the root's domain leaves a budget for the penalty. True if it rose."""
        explorer = self.explorer
        shell = explorer.form.shell
        if shell.size > _MOST_FOR_LEAST_LOSS or not (shell.entries.owner == OBJECTIVE).any():
            return False
        node = self.node.copy()
        node[BOUND] = -math.inf
        explorer.engine.state(node).multipliers[-1] = 0.0  # the penalty's weight
        goal = explorer.goal(math.inf, 0.0)
        explorer.engine.settle(node, goal, explorer.doubt, self.ledger.clock, explorer.floor)
        if not explorer.floor < node[BOUND] < math.inf:
            return False
        explorer.floor = node[BOUND]
        return True
