"""Which problems the `quadratic` host takes, and the order of its work."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.arrays import Floats
from pyomo_ddnorm.problem.convexity import coupled_form, is_convex
from pyomo_ddnorm.problem.problem import ROW_TOLERANCE, Problem
from pyomo_ddnorm.relaxations.quadratic.conditioning import dependence_trust
from pyomo_ddnorm.relaxations.quadratic.layout import BOUND
from pyomo_ddnorm.relaxations.quadratic.objective import (
    MOST_GRAM_COLUMNS,
    OutOfTime,
    needs_gram,
    smooth_objective,
)
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.quadratic.boundedness import endless_direction
from pyomo_ddnorm.search.quadratic.form import Form, lifted, standard_form
from pyomo_ddnorm.search.quadratic.root import Root
from pyomo_ddnorm.search.result import relative_gap
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.subset.explorer import SubsetExplorer
from pyomo_ddnorm.search.subset.regression import as_regression
from pyomo_ddnorm.search.tasks import Node, Report
from pyomo_ddnorm.search.tree import Tree

_MOST_ROWS = 2000
_FEW_ROWS, _MOST_PREFERRED_ROWS, _FEW_INTEGERS = 40, 600, 20
_FIRST_TRY_TASKS, _SUBSET_BUDGET = 3, 1 << 16
_DECISIVE_SHARE = 0.5  # of the in-out search's gap, closed by the curvature at the root
_CUT_ROUNDS = 20
_CHEAP_TO_CHECK = 600  # variables; a larger in/out search first goes without
_ROUNDING_GAP = 1e-6  # a smaller gap is rounding, which another host would meet too
_SATURATED_MARGIN = 8.0


def refusal(problem: Problem, settings: Settings) -> str | None:
    if problem.formulas:
        return f"{problem.row_name(min(problem.formulas))} is nonlinear"
    if problem.sos:
        return f"{problem.sos[0].name} is a special ordered set"
    if needs_gram(problem) and problem.size > MOST_GRAM_COLUMNS:
        return f"{problem.objective_name} is a quadratic form in over {MOST_GRAM_COLUMNS} variables"
    if len(problem.row_upper) > _MOST_ROWS:
        return f"it has over {_MOST_ROWS} rows"
    if not is_convex(problem):
        return f"{problem.objective_name} is not convex"
    return None


def preference(problem: Problem, settings: Settings) -> str | None:
    """Each row and variable in use adds to a dense system, so an LP wins on large sparse ones."""
    rows = len(problem.row_upper) - len(problem.entries.rows)
    curved = np.zeros(problem.size, bool) | (problem.ridge > 0)
    for loss in problem.losses:
        curved[loss.columns] = True
    curved[coupled_form(problem)[0]] = True
    if not curved.any():
        return None
    if rows > max(_FEW_ROWS, min(4 * curved.sum(), _MOST_PREFERRED_ROWS)) or endless_direction(
        problem
    ):
        return None
    if problem.integer.sum() > max(_FEW_INTEGERS, 2 * curved.sum()):
        return None
    logistic = any(loss.kind == "logistic" for loss in problem.losses)
    return f"a {'logistic' if logistic else 'convex quadratic'} objective with few rows"


def run(ledger: Ledger, start: Floats | None, memory: dict[str, Any]) -> None:
    if reason := endless_direction(ledger.problem):
        return _hand_over(ledger, start, memory, reason)
    try:
        form = _form(ledger, ledger.problem, memory)
        ledger.prove(form.objective.floor)
        if ledger.settings.cut_callback is not None:
            form = _with_user_cuts(ledger, form, memory)
    except OutOfTime:
        return
    if not ledger.done:
        _search(ledger, form, start)
    wide_open = relative_gap(ledger.bound, ledger.best) > _ROUNDING_GAP
    if not ledger.done and len(ledger.problem.row_upper) and wide_open:
        _hand_over(ledger, ledger.point, memory, "the multipliers of the rows did not settle")
    if ledger.closed and not ledger.nodes:
        ledger.nodes, ledger.root_bound = 1, ledger.bound
    if not ledger.done:
        ledger.note("Rounding errors kept the bound from rising further.")
    _warn_of_separation(ledger)


def _hand_over(ledger: Ledger, start: Floats | None, memory: dict[str, Any], reason: str) -> None:
    from pyomo_ddnorm.search.highs import host as highs  # loads HiGHS, which is seldom needed

    ledger.note(f"The highs host took over, because {reason}.")
    highs.run(ledger, start, memory)


def _form(ledger: Ledger, problem: Problem, memory: dict[str, Any]) -> Form:
    wider = lifted(problem)
    objective = smooth_objective(wider, memory, lambda: ledger.clock.expired)
    return standard_form(wider, problem.size, objective)


def _with_trust(ledger: Ledger, form: Form) -> Form:
    size, gram = ledger.problem.size, form.objective.gram
    trust = dependence_trust(ledger.problem, None if gram is None else gram[:size, :size])
    return replace(form, trust=trust)


def _search(ledger: Ledger, form: Form, start: Floats | None) -> None:
    """Best subset gets a first try by the in/out search, which goes on if curvature does little."""
    subsets, least_loss = None, form.objective.floor
    if small := form.shell.size <= _CHEAP_TO_CHECK:
        form = _with_trust(ledger, form)
    regression = (
        as_regression(form.shell, form.objective) if not ledger.problem.linear.any() else None
    )
    if regression is not None:
        explorer = SubsetExplorer.of(regression, ledger.problem, ledger.settings, form.trust > 0)
        subsets = Tree(ledger, explorer, first_budget=_SUBSET_BUDGET)
        ledger.offer(regression.fit(regression.forward_selection()))
        subsets.search(Report([explorer.root()]), _FIRST_TRY_TASKS)
        if ledger.done:
            return
        least_loss = ledger.bound
    root = Root(ledger, form if small else _with_trust(ledger, form))
    root.prepare(start if ledger.point is None else ledger.point)
    if subsets is not None and not ledger.done:
        closed_share = (root.node[BOUND] - least_loss) / (ledger.best - least_loss)
        can_close = subsets.closed >= ledger.best - ledger.settings.tolerance(ledger.best)
        if can_close and not closed_share > _DECISIVE_SHARE:
            subsets.search(Report())
    if not ledger.done or (subsets is None and ledger.tree is not None):
        node = Node(float(root.node[BOUND]), 0, root.node)
        Tree(ledger, root.explorer, root.node.nbytes).search(Report([node], root.closed))


def _with_user_cuts(ledger: Ledger, form: Form, memory: dict[str, Any]) -> Form:
    """The compiled loop cannot call Python, so a user's cuts become rows at the root."""
    problem, callback = ledger.problem, ledger.settings.cut_callback
    for _ in range(_CUT_ROUNDS):
        root = Root(ledger, form)
        root.bound()
        x = form.to_problem(root.x)
        cuts = [] if callback is None or ledger.clock.expired else list(callback(x))
        cuts = [
            cut for cut in cuts if cut.coefficients @ x[cut.variables] > cut.bound + ROW_TOLERANCE
        ]
        if not cuts:
            break
        ledger.cuts["user"] += len(cuts)
        rows = np.zeros((len(cuts), problem.size))
        for row, cut in zip(rows, cuts):
            np.add.at(row, cut.variables, cut.coefficients)
        problem = replace(
            problem,
            rows=sparse.csr_array(sparse.vstack([problem.rows, sparse.csr_array(rows)])),
            row_lower=np.r_[problem.row_lower, np.full(len(cuts), -np.inf)],
            row_upper=np.r_[problem.row_upper, [cut.bound for cut in cuts]],
        )
        form = _form(ledger, problem, memory)
    return form


def _warn_of_separation(ledger: Ledger) -> None:
    problem, x = ledger.problem, ledger.point
    for loss in problem.losses:
        if x is not None and loss.kind == "logistic" and not problem.ridge[loss.columns].any():
            margins = (loss.target * loss.fit(x))[loss.weights > 0]
            if len(margins) and margins.min() > _SATURATED_MARGIN:
                ledger.note(
                    "The classes are separable, so the logistic loss has no minimum: it falls to 0 "
                    "as the coefficients grow, and their size means nothing. Add a ridge term."
                )
