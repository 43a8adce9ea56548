"""Assembling a `Problem` from objectives and constraints."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from pyomo_ddnorm.modeling import formulas
from pyomo_ddnorm.modeling.arithmetic import CANCELLED, number
from pyomo_ddnorm.modeling.centring import centre_products
from pyomo_ddnorm.modeling.columns import (
    Argument,
    Charge,
    Columns,
    Linear,
    Names,
    Radius,
    uncrossed,
)
from pyomo_ddnorm.modeling.errors import ModelError, blaming, brief
from pyomo_ddnorm.modeling.form import Form, NormTerm, Term
from pyomo_ddnorm.modeling.limits import Box, Lever, Limits
from pyomo_ddnorm.modeling.objective import smooth_fields
from pyomo_ddnorm.modeling.sides import (
    Side,
    ball_as_sum,
    has_both_signs,
    less_constant,
    remedy_for,
    small_side,
)
from pyomo_ddnorm.modeling.slips import Slips
from pyomo_ddnorm.modeling.walker import Walker
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.entries import OBJECTIVE, Entries
from pyomo_ddnorm.problem.formula import Formula
from pyomo_ddnorm.problem.matrices import as_rows
from pyomo_ddnorm.problem.problem import Problem, Sos, row_room
from pyomo_ddnorm.scales.base import Scale
from pyomo_ddnorm.scales.lp import Lp


class Builder:
    """`contradiction` says why the model is infeasible, if that is plain from reading it.

    `levels` has the right side of each row that relaxes an equation. See `equations.py`.
    """

    def __init__(self, poll: Callable[[], None], dropped: Collection[tuple[int, str]] = ()) -> None:
        self.columns = Columns(dropped)
        self.contradiction: str | None = None
        self.levels: dict[int, float] = {}
        self._walker = Walker(self.columns, poll)
        self.slips, self.limits = Slips(self.columns), Limits()
        self._objective, self._objective_name = Form(), "the objective"
        self._rows: list[tuple[float, Linear, float, Any]] = []
        self._terms: list[tuple[int, list[Term]]] = []
        self._formulas: dict[int, Formula] = {}
        self._sos: list[Sos] = []
        self._fixed_parts: dict[int, float] = {}  # by row, the size of its constants
        self._summed: set[int] = set()  # the radii of norms that are not just entries of terms

    def set_objective(self, objective: Any) -> None:
        with blaming("objective", objective):
            form = self._walker.read(objective.expr, float(objective.sense))
            self.slips.hear(objective, self._walker.calls.heard())
            form.net_terms()
            for weight, source in form.signs():
                if weight < 0:
                    raise ModelError(
                        f"{brief(source)} is maximised, by the sense or by a negative weight, "
                        f"but a scale term can only be minimised. {remedy_for(form, source)}"
                    )
            self._replace_norms(form)
            centre_products(form, self.columns)
        self._objective, self._objective_name = form, objective.name
        self._terms.append((OBJECTIVE, form.terms))

    def add_constraint(self, constraint: Any) -> None:
        self.limits.constraints.append(constraint)
        with blaming("constraint", constraint):
            lower, body, upper = constraint.to_bounded_expression()
            if body is None:
                raise ModelError("it has no expression")
            lower, upper = _bound(lower, -math.inf), _bound(upper, math.inf)
            before = self.columns.fixed_met
            form = self._walker.read(body, is_side=True)
            holds_fixed = self.columns.fixed_met > before
            self.slips.hear(constraint, self._walker.calls.heard())
            # Pyomo moves the Param of x <= cap + y into the body, even if it is infinite.
            no_floor = lower == -math.inf or form.constant == math.inf
            if no_floor and (upper == math.inf or form.constant == -math.inf):
                return
            if math.isinf(form.constant):
                raise ModelError(f"it holds the constant {form.constant}, so no point meets it")
            form.net_terms()
            lower, upper = uncrossed(lower, upper)
            if lower == upper and has_both_signs(form) and form.nonzeros() and not form.norms:
                self._replace_terms(form, constraint)
            if form.has_terms:
                side = small_side(form, lower, upper)
                sign = 1.0 if side.form is form else -1.0
                self._add_scale_row(side, constraint, sign, holds_fixed)
                return
            lower, upper, size = less_constant(lower, body, form, upper, holds_fixed)
            self._add_row(lower, form, upper, constraint, size, holds_fixed)

    def add_sos(self, ordered_set: Any) -> None:
        with blaming("SOS constraint", ordered_set):
            if ordered_set.level not in (1, 2):
                raise ModelError(
                    f"its level is {ordered_set.level}, and only 1 and 2 are supported"
                )
            members = sorted(ordered_set.get_items(), key=lambda item: number(item[1]))
            columns = np.array([self.columns.of(variable) for variable, _ in members], np.int64)
        self.slips.hear(ordered_set, [])
        if len(columns) > ordered_set.level:
            self._sos.append(Sos(ordered_set.name, ordered_set.level, columns))

    def problem(self, model: Any, known_matrices: Sequence[Any] = ()) -> Problem:
        columns = self.columns
        self._define_charges()
        for column, owner in columns.auxiliary.items():
            if isinstance(owner, Radius) and owner.p < math.inf:
                self._add_ball(column, owner)
        rows = self._rows + [row for item in columns.auxiliary.items() for row in _defining(*item)]
        lower, upper = np.array(columns.lower, float), np.array(columns.upper, float)
        for j in np.flatnonzero(lower > upper)[:1]:
            self._contradict(f"No value of '{columns.owners[j].name}' lies within its bounds.")
        fields, formula = smooth_fields(self._objective, len(columns), known_matrices)
        return Problem.create(
            len(columns),
            lower=lower,
            upper=upper,
            integer=np.array(columns.integer, bool),
            rows=as_rows([row[1] for row in rows], len(columns)),
            row_lower=np.array([row[0] for row in rows], float),
            row_upper=np.array([row[2] for row in rows], float),
            entries=self._entries(),
            formulas=({} if formula is None else {OBJECTIVE: formula}) | self._formulas,
            sos=tuple(self._sos),
            variable_names=Names(columns.owners, model),
            row_names=Names([row[3] for row in rows], model),
            objective_name=self._objective_name,
            **fields,
        )

    def fixed_parts(self, height: int) -> Floats:
        """The size of each row's constants if it holds fixed variables, and else 0."""
        parts = np.zeros(height)
        parts[list(self._fixed_parts)] = list(self._fixed_parts.values())
        return parts

    def _add_scale_row(
        self, side: Side, owner: Any, sign: float = 1.0, holds_fixed: bool = False
    ) -> None:
        """The side is `sign` times the constraint."""
        form, lever = side.form, Lever([1.0])
        upper = _past_constant(form, side.upper, holds_fixed)
        if len(form.norms) == 1 and not (form.terms or form.is_curved):
            norm = form.norms[0]
            if norm.p == math.inf and not (form.nonzeros() or side.relaxes):
                self._add_box(norm, (upper - form.constant) / norm.weight, owner, sign)
                return
            if norm.p < math.inf:
                form, upper, lever = ball_as_sum(form, upper, self.columns)
        self._replace_norms(form)
        budget = _past_constant(form, upper, holds_fixed) - form.constant
        size = abs(form.constant) + abs(upper)
        if budget < 0 and not (form.nonzeros() or form.is_curved):
            self._contradict(f"No point meets constraint '{owner.name}'.")
        self._terms.append((len(self._rows), form.terms))
        if side.relaxes:
            self.levels[len(self._rows)] = budget
        self.limits.levers[len(self._rows)] = Lever([sign * a for a in lever.slopes], lever.switch)
        self._add_row(-math.inf, form, budget, owner, size, holds_fixed)

    def _add_row(
        self,
        lower: float,
        form: Form,
        upper: float,
        owner: Any,
        size: float = 0.0,
        holds_fixed: bool = False,
    ) -> None:
        """The form's constant, whose parts are of this size, has gone into the bounds."""
        parts = list(formulas.curved(form)) if form.is_curved else []
        empty = not (parts or form.terms or form.nonzeros())
        miss = max(lower - upper, lower, -upper) if empty else lower - upper
        if miss > 0 and miss > row_room(size):
            self._contradict(f"No point meets constraint '{owner.name}'.")
        if parts:
            self._formulas[len(self._rows)] = formulas.total(parts)
        if holds_fixed and not empty:
            self._fixed_parts[len(self._rows)] = size
        if not empty:
            self._rows.append((min(lower, upper), form.linear, upper, owner))

    def _add_box(self, norm: NormTerm, radius: float, owner: Any, sign: float) -> None:
        if radius < norm.floor - row_room(norm.floor):
            self._contradict(f"No point meets constraint '{owner.name}'.")
        for term in norm.terms:
            size, slope = radius / term.weight, sign / (norm.weight * term.weight)
            self.columns.restrict(term.column, size)
            self.limits.boxes.append(Box(owner, term.column, size, slope))

    def _replace_norms(self, form: Form) -> None:
        """Each norm becomes a variable r that lies above it."""
        for norm in form.norms:
            members = [(term.column, term.weight) for term in norm.terms]
            column = self.columns.radius(Radius(norm.source, norm.p, norm.floor, members))
            form.linear[column] = form.linear.get(column, 0.0) + norm.weight
            self._summed.add(column)
        form.norms = []

    def _replace_terms(self, form: Form, constraint: Any) -> None:
        """No inequality relaxes an equation with terms of both signs, so each gets a variable."""
        for term in form.terms:
            column = self.columns.charge(Charge(term.scale, term.column, term.source, constraint))
            form.linear[column] = form.linear.get(column, 0.0) + term.weight
        form.terms = []

    def _define_charges(self) -> None:
        """Such a variable stands for its term everywhere, so that all uses add up on it."""
        charges = self.columns.charges
        if not charges:
            return
        for k, (row, terms) in enumerate(self._terms):
            linear = self._objective.linear if row == OBJECTIVE else self._rows[row][1]
            for term in terms:
                if (column := charges.get((term.scale, term.column))) is not None:
                    linear[column] = linear.get(column, 0.0) + term.weight
            self._terms[k] = row, [t for t in terms if (t.scale, t.column) not in charges]
        for column in charges.values():
            owner = self.columns.owners[column]
            term = Term(1.0, owner.scale, owner.argument, owner.source)
            self._add_scale_row(Side(Form(0.0, {column: -1.0}, terms=[term]), 0.0, True), owner)

    def _add_ball(self, column: int, radius: Radius) -> None:
        """sum |x|^p <= r^p. With p > 1 a row's tolerance would let r off, so the root is added."""
        p, scale = radius.p, Lp(radius.p)
        terms = [Term(weight, scale, j, radius.source) for j, weight in radius.members]
        if p == 1:
            ball = Form(radius.floor, {column: -1.0}, terms=terms)
            return self._add_scale_row(Side(ball, 0.0), radius)
        power = ("^", ("x", column), p)
        if p < 1 or column in self._summed:  # for a group, the root alone is the better form
            ball = Form(radius.floor, formulas=[(-1.0, power)], terms=terms)
            self._add_scale_row(Side(ball, 0.0), radius)
        if p > 1:
            root = formulas.norm(p, radius.floor, radius.members)
            self._add_row(-math.inf, Form(0.0, {column: -1.0}, formulas=[(1.0, root)]), 0.0, radius)

    def _entries(self) -> Entries:
        terms = [term for _, owned in self._terms for term in owned]
        numbers: dict[Scale, int] = {}
        distinct = {id(term.scale): term.scale for term in terms}
        by_id = {key: numbers.setdefault(scale, len(numbers)) for key, scale in distinct.items()}
        owners = np.array([owner for owner, _ in self._terms], np.int64)
        return Entries(
            tuple(numbers),
            np.array([by_id[id(term.scale)] for term in terms], np.int64),
            np.array([term.column for term in terms], np.int64),
            np.array([term.weight for term in terms], float),
            np.repeat(owners, [len(owned) for _, owned in self._terms]),
        )

    def _contradict(self, reason: str) -> None:
        self.contradiction = self.contradiction or reason


def _past_constant(form: Form, upper: float, holds_fixed: bool) -> float:
    """A limit that the form's constant uses up, but for a hair, is not overdrawn."""
    size = abs(form.constant)
    spare = row_room(size) if holds_fixed else CANCELLED * size
    return form.constant if 0 < form.constant - upper <= spare else upper


def _bound(bound: Any, absent: float) -> float:
    level = absent if bound is None else number(bound)
    if math.isnan(level) or level == -absent:
        raise ModelError(f"its {'upper' if absent > 0 else 'lower'} bound is {level}")
    return level


def _defining(column: int, owner: Argument | Radius) -> list[tuple[float, Linear, float, Any]]:
    """The rows that give an auxiliary variable its meaning."""
    if isinstance(owner, Argument):
        limit = -owner.constant
        return [(limit, {**owner.linear, column: -1.0}, limit, owner)]
    if owner.p < math.inf:  # its rows hold terms, and are there already
        return []
    return [
        (-math.inf, {member: sign * weight, column: -1.0}, 0.0, owner)
        for member, weight in owner.members
        for sign in (1, -1)
    ]
