"""Solve formulations with the subsolver, each sharper than the last, until the true gap closes."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.hosts.external.backends import connect, dialect_for, is_linear
from pyomo_ddnorm.hosts.external.follower import Follower, less_doubt
from pyomo_ddnorm.hosts.external.root import prepare
from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.numerics.tolerances import FOREIGN_BOUND_SHARE
from pyomo_ddnorm.problem.convexity import is_convex
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.problem.squares import whole_form
from pyomo_ddnorm.problem.tape import SOFTPLUS, Tape
from pyomo_ddnorm.reformulate.backend import (
    Answer,
    BackendError,
    Ending,
    Listener,
    Request,
    with_integers_fixed,
)
from pyomo_ddnorm.reformulate.cones import with_cones
from pyomo_ddnorm.reformulate.formulation import Formulation
from pyomo_ddnorm.reformulate.losses import without_losses
from pyomo_ddnorm.reformulate.refine import Approximation, Estimate, refine
from pyomo_ddnorm.reformulate.units import term_sizes
from pyomo_ddnorm.search.implied import Implications
from pyomo_ddnorm.search.incumbents import Incumbents
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.plans import HandOver, UnsupportedModelError

_FIRST_GAP = 1e-2  # no use closing more while the segments are rough
_KNOTTED = 5  # the last points of a round, which get knots
_NOISE = 1e-7
_FIRST_REACH, _FARTHEST = 100.0, 1e12  # of the tangents on a side with no end
_LARGEST_COST = 1e6
_LARGEST_BOUND = 1e8  # further out, rounding breaks rows, and solvers say "infeasible"


class Rounds(Approximation):
    """Each round is written anew, in a box that the best point has narrowed."""

    def __init__(self, ledger: Ledger, units: Floats) -> None:
        """`units` take the problem's variables back to the user's, for messages."""
        super().__init__(ledger)
        self._units = units
        problem, settings = ledger.problem, ledger.settings
        self._name = str(settings.subsolver)
        self._backend = connect(self._name, settings.subsolver_options or {}, problem)
        self._dialect = dialect_for(self._backend, problem)
        self._incumbents = Incumbents(ledger, np.full(problem.size, _NOISE))
        self._is_trusted = self._backend.is_global or not problem.formulas and is_convex(problem)
        self._box = Domain.box(problem.lower, problem.upper)
        self._cuts: list[Cut] = []
        self._tightened_at = math.nan
        self._knotted: list[tuple[Floats, float]] = []  # points, and what they may stay short by
        self._reach = _FIRST_REACH
        self._unit = _first_unit(problem)
        self._gap = _FIRST_GAP
        self._work = 0.0  # of the earlier rounds
        self._answer: Answer | None = None
        self._is_refuted = False

    def run(self, start: Floats | None) -> HandOver | None:
        ledger = self.ledger
        self._check_abilities()
        for guess in (start, np.zeros(ledger.problem.size)):
            if guess is not None and not ledger.clock.expired:
                self._incumbents.consider(guess)
        self._tighten()
        self._own_bound = ledger.root_bound = ledger.bound
        refine(self)
        if ledger.done or self._answer is None or self._is_refuted:
            return None
        return self._explain(self._answer)

    def below(self) -> Estimate:
        ledger = self.ledger
        self._tighten()
        if ledger.done:
            return Estimate()
        follower = self._write()
        compiling = ledger.clock.compiling
        request = self._request(follower)
        answer = self._backend.solve(self._written, request)
        if answer.bound == math.inf and (_is_huge(self._written).any() or self._may_overflow()):
            answer = Answer(Ending.NO_OPTIMUM, answer.status)
        self._answer = answer
        self._has_compiled = ledger.clock.compiling > compiling
        self._is_cut_short = follower.was_stopped
        self._work += follower.work
        ledger.nodes += max(answer.nodes, 1)
        if answer.point is not None:
            follower.take(answer.point)
            self._improve(answer.point, request)
        self._prove(answer)
        return Estimate(follower.points[-_KNOTTED:])

    def offer(self, point: Floats) -> None:
        """The follower has offered each point as it was found."""

    def sharpen(self, points: Sequence[Floats]) -> bool:
        ledger, answer = self.ledger, self._answer
        if answer is None or self._is_refuted:
            return False
        if len(self._milp.unbounded):  # a point may imply the bounds that the rows do not
            return True
        if answer.ending is Ending.NO_OPTIMUM:
            self._reach *= 1e3
            return len(self._form.tangents.members) > 0 and self._reach < _FARTHEST
        if answer.ending is Ending.STOPPED and not self._is_cut_short:
            return self._has_compiled  # which counts against its time limit, and not against ours
        if answer.ending is Ending.FAILED or answer.bound == -math.inf or not self._is_trusted:
            return False
        has_changed = self._add_knots(points if ledger.point is None else [*points, ledger.point])
        has_changed |= self._fit_unit()
        return self._narrow_gap(has_changed) or has_changed or ledger.best < self._tightened_at

    def _check_abilities(self) -> None:
        ledger, backend = self.ledger, self._backend
        if ledger.problem.sos and not backend.has_sos:
            raise UnsupportedModelError(
                f"subsolver '{self._name}' takes no special ordered set, such as "
                f"'{ledger.problem.sos[0].name}'"
            )
        if ledger.settings.cut_callback is not None and not backend.takes_cuts:
            ledger.note(f"cut_callback was not called: {self._name} takes no cuts in a callback.")
        if ledger.settings.threads > 1 and not backend.takes_threads:
            ledger.note(f"threads was not passed on to {self._name}. Use subsolver_options.")

    def _tighten(self) -> None:
        """At first, and whenever there is a better point."""
        ledger = self.ledger
        if ledger.best != self._tightened_at and not ledger.done:
            self._box, self._cuts = prepare(ledger, self._box, not self._backend.takes_cuts)
            self._tightened_at = ledger.best
            ledger.cuts.update(cut.kind for cut in self._cuts)

    def _write(self) -> Follower:
        self._form = form = Formulation(self.ledger.problem, self._box, self._dialect)
        form.spread(self._reach)
        for x, slack in self._knotted:
            form.sharpen_around(x, slack)
        cuts = None if self._backend.takes_cuts else self._cuts
        follower = Follower(self._incumbents, form, cuts, self._unit, self._work)
        self._milp = follower.milp
        if len(self._milp.unbounded) and self._answer is not None:
            raise UnsupportedModelError(self._lack_of_bound(self._milp.unbounded[0]))
        written = without_losses(with_cones(self._milp.problem), self._unit)
        self._written = replace(written, integer=written.integer & (written.lower < written.upper))
        return follower

    def _request(self, follower: Follower) -> Request:
        """A solver that counts its work is stopped by the follower, so needs no wide gap."""
        ledger, settings = self.ledger, self.ledger.settings
        if self._form.is_exact:
            self._gap = min(self._gap, settings.rel_gap)
        is_followed = self._work > 0 and ledger.point is not None
        return Request(
            ledger.clock,
            rel_gap=settings.rel_gap / 4 if is_followed else 0.8 * self._gap,
            abs_gap=0.8 * settings.abs_gap,
            unit=self._unit,
            threads=settings.threads,
            node_limit=settings.node_limit - ledger.nodes,
            start=None if ledger.point is None else self._milp.lift(ledger.point),
            cutoff=ledger.best + settings.tolerance(ledger.best),
            listener=follower,
        )

    def _improve(self, values: Floats, request: Request) -> None:
        """Descend from a solve's last point, and mend what leaked past binaries that are 0."""
        ledger, problem = self.ledger, self.ledger.problem
        x = problem.snap(self._milp.point(values))
        self._incumbents.improve(x, rationed=False)
        if problem.is_feasible(x) or ledger.done:
            return
        self._incumbents.accept(values[: problem.size])
        if self._form.is_exact and self._written.integer.any():
            plain = replace(request, start=None, cutoff=math.inf, listener=Listener())
            mended = self._backend.solve(with_integers_fixed(self._written, values), plain)
            if mended.point is not None:
                self._incumbents.accept(self._milp.point(mended.point))

    def _prove(self, answer: Answer) -> None:
        """The formulation holds the best point, so a bound above that is false."""
        ledger = self.ledger
        if not self._is_trusted:
            return
        if ledger.point is not None and _has_huge_parts(ledger.problem, ledger.point):
            return self._set_aside("a part of a nonlinear expression is too large to trust it with")
        if -math.inf < answer.bound < math.inf and self._may_fall_for_ever():
            return self._set_aside("variables in nonlinear expressions have no bounds")
        ledger.prove(less_doubt(answer.bound, self._unit))
        if not self._incumbents.bears_out_bound(FOREIGN_BOUND_SHARE, -less_doubt(0.0, self._unit)):
            self._set_aside("a feasible point lies below it")

    def _may_fall_for_ever(self) -> bool:
        """A global solver searches only a finite part of a formula's range, so may miss a ray."""
        problem = self.ledger.problem
        if OBJECTIVE not in problem.formulas:
            return False
        implied = Implications(problem).within(self._box.copy(), self.ledger.best)
        if implied is None or implied.least > -math.inf:
            return False
        widths = implied.domain.upper - implied.domain.lower
        return bool(np.isinf(widths[problem.objective_tape.variables]).any())

    def _may_overflow(self) -> bool:
        """A solver says "infeasible" if each feasible point makes a part of a formula huge."""
        problem = self.ledger.problem
        if self.ledger.point is not None or not problem.formulas:
            return False
        implications = Implications(problem)
        if not (implied := implications.within(self._box.copy(), math.inf)):
            return False
        return _is_any_huge(implications.tape, np.array([implied.ranges.low, implied.ranges.high]))

    def _set_aside(self, reason: str) -> None:
        self._is_refuted = True
        self.ledger.retract(self._own_bound)
        self.ledger.note(f"The bound from {self._name} was set aside: {reason}.")

    def _add_knots(self, points: Sequence[Floats]) -> bool:
        """The penalties may stay a little short. A worse point need only be shown to be worse."""
        ledger, count = self.ledger, len(self._knotted)
        for x in points:
            excess = ledger.problem.objective(x) - ledger.best
            slack = max(ledger.settings.tolerance(ledger.best) / 4, excess / 6)
            if self._form.sharpen_around(x, slack):
                self._knotted.append((x, slack))
        return len(self._knotted) > count

    def _fit_unit(self) -> bool:
        """Lift a small optimum clear of the subsolver's tolerances."""
        if is_small := 0 < self._size() < self._unit:
            self._unit = _power_of_two_under(self._size() / 10)
        return is_small

    def _narrow_gap(self, has_changed: bool) -> bool:
        ledger, gap, size = self.ledger, self._gap, self._size()
        least = ledger.settings.rel_gap / 4
        left = (ledger.best - ledger.bound) / size if 0 < size < math.inf else math.inf
        self._gap = max(min(gap, left / 4), least) if has_changed else least
        return self._gap < gap

    def _size(self) -> float:
        return max(abs(self.ledger.best), self.ledger.settings.abs_gap * 1e4, 1e-100)

    def _explain(self, answer: Answer) -> HandOver | None:
        """Say why the gap is open. Solvers say "unbounded" of a mere relaxation too."""
        ledger, name = self.ledger, self._name
        if answer.ending is Ending.NO_OPTIMUM:
            if ledger.point is None and not self._may_overflow():
                self._settle_feasibility()
            return HandOver(f"{name} said '{answer.status}', which proves nothing")
        if answer.ending is Ending.FAILED and answer.point is None and ledger.nodes == 1:
            if self._written.integer.any() and not is_linear(ledger.problem):
                ledger.nodes = 0  # so this is a refusal, and not a later round
                hint = "It may not take binaries in a model that is not linear"
                raise BackendError(f"it ended with the status '{answer.status}'. {hint}")
        fault = "reported no bound" if answer.bound == -math.inf else "could not close the gap"
        if not self._is_trusted:
            fault = "is not known to prove bounds on a model that may not be convex"
        ledger.note(f"{name} {fault}. Its last status was '{answer.status}'.")
        return None

    def _settle_feasibility(self) -> None:
        """With no objective, a problem that has no optimum is infeasible."""
        ledger, written = self.ledger, self._written
        formulas = {row: f for row, f in written.formulas.items() if row != OBJECTIVE}
        zeros = np.zeros(written.size)
        rows_alone = replace(written, linear=zeros, ridge=zeros, quadratic=None, formulas=formulas)
        ends = np.where(_is_huge(written), [[-np.inf], [np.inf]], [written.lower, written.upper])
        relaxed = replace(rows_alone, lower=ends[0], upper=ends[1])
        answer = self._backend.solve(relaxed, Request(ledger.clock, 1.0, 1.0))
        if answer.point is not None:
            self._incumbents.accept(self._milp.point(answer.point))
        elif answer.bound == math.inf or answer.ending is Ending.NO_OPTIMUM:
            if self._backend.is_global or not formulas:
                ledger.prove(math.inf)

    def _lack_of_bound(self, j: int) -> str:
        lower, upper = self._box.lower[j], self._box.upper[j]
        side, bound = ("upper", upper) if upper >= -lower else ("lower", lower)
        lack = f"no finite {side} bound"
        if math.isfinite(bound):
            bound *= self._units[j]
            lack = f"the {side} bound {bound:.3g}, which is too large for a binary to enforce"
        return (
            f"'{self.ledger.problem.variable_name(j)}' has {lack}, and subsolver '{self._name}' "
            "takes no SOS1 sets, so its term cannot be written exactly. Give it bounds, or leave "
            "out the subsolver: ddsbc itself needs none."
        )


def _is_huge(problem: Problem) -> Bools:
    """For the lower bounds, and for the upper ones."""
    ends = np.array([-problem.lower, problem.upper])
    return (_LARGEST_BOUND < ends) & (ends < np.inf)


def _first_unit(problem: Problem) -> float:
    """Of the objective. It lifts small coefficients to 1, and brings huge ones into range."""
    entries = problem.entries
    penalties = term_sizes(entries, np.ones(problem.size))[entries.owner == OBJECTIVE]
    costs = np.r_[problem.linear, whole_form(problem).data, penalties]
    largest = np.abs(costs).max(initial=0.0)
    for loss in problem.losses:
        squares = sparse.csr_array(loss.matrix).power(2).T @ loss.weights
        largest = max(largest, loss.function.curvature * squares.max(initial=0.0))
    if largest < 1e-100 or largest < 1 and OBJECTIVE in problem.formulas:
        return 1.0
    return _power_of_two_under(largest if largest < 1 else max(largest / _LARGEST_COST, 1.0))


def _power_of_two_under(size: float) -> float:
    return 2.0 ** math.floor(math.log2(size))


def _has_huge_parts(problem: Problem, x: Floats) -> bool:
    """A global solver gives each part of a formula a column, which our units do not reach."""
    tapes = problem.objective_tape, problem.row_tape
    return any(_is_any_huge(tape, tape.trace(x)) for tape in tapes)


def _is_any_huge(tape: Tape, values: Floats) -> bool:
    """Of a tape's steps. A softplus is written as log(1 + exp(u)), so it hides a larger part."""
    limits = np.where(tape.steps.code == SOFTPLUS, math.log(_LARGEST_BOUND), _LARGEST_BOUND)
    return bool((np.abs(values) > limits).any())
