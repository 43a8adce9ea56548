"""Least sizes, and logic on which variables are nonzero: they narrow domains and choose splits.

A variable is *in* if its domain lacks zero, *out* if zero is all that it has, and else undecided.
"""

import numpy as np

from pyomo_ddnorm.hosts.quadratic.relaxation.layout import Logic, Model, State, is_gone
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.scales.pieces import holds_zero
from pyomo_ddnorm.search.propagation import propagate

_PASSES, _ROUNDS = 4, 6
_EMPTY, _SAME, _NARROWED = -1, 0, 1


@inner
def is_in(state: State, j: int) -> bool:
    return not holds_zero(state.lower[j], state.upper[j], state.hole[j])


@inner
def _is_undecided(state: State, j: int) -> bool:
    return not (is_in(state, j) or is_gone(state, j))


@inner
def is_too_small(least: Floats, state: State, j: int) -> bool:
    """Whether the relaxed point lies where a least size leaves no value."""
    return abs(state.x[j]) < (1.0 - 1e-9) * least[j] and (state.x[j] != 0.0 or is_in(state, j))


@inner
def _leave_gaps(least: Floats, state: State) -> int:
    """Move each bound that lies between zero and a least size."""
    outcome = _SAME
    for j in range(len(least)):
        if least[j] == 0.0:
            continue
        lower, upper = state.lower[j], state.upper[j]
        has_negative, has_positive = lower <= -least[j], upper >= least[j]
        if is_in(state, j):
            state.hole[j] = max(state.hole[j], (1.0 - 1e-12) * least[j])
            lower = lower if has_negative else max(lower, least[j])
            upper = upper if has_positive else min(upper, -least[j])
        else:
            lower = lower if has_negative else 0.0
            upper = upper if has_positive else 0.0
        if lower > upper:
            return _EMPTY
        if lower != state.lower[j] or upper != state.upper[j]:
            state.lower[j], state.upper[j] = lower, upper
            outcome = _NARROWED
    return outcome


@inner
def _follow_logic(logic: Logic, state: State) -> int:
    """Decide each variable that would break a row the other way."""
    outcome = _SAME
    for i in range(len(logic.limit)):
        slack = logic.limit[i]
        for k in range(logic.start[i], logic.start[i + 1]):
            a, j = logic.coefficient[k], logic.variable[k]
            if is_in(state, j) if a > 0.0 else not is_gone(state, j):
                slack -= a
        if slack < 0.0:
            return _EMPTY
        for k in range(logic.start[i], logic.start[i + 1]):
            a, j = logic.coefficient[k], logic.variable[k]
            if abs(a) > slack and _is_undecided(state, j):
                if a > 0.0:
                    state.lower[j] = state.upper[j] = 0.0
                else:
                    state.hole[j] = 0.0
                outcome = _NARROWED
    return outcome


@inner
def narrow(model: Model, state: State) -> bool:
    """Propagate the rows, the least sizes and the logic in turn. False if no point is left."""
    if _leave_gaps(model.terms.least, state) == _EMPTY:
        return False
    for turn in range(_ROUNDS + 1):
        if not propagate(model.rows, model.table, state.lower, state.upper, state.hole, _PASSES):
            return False
        # The rows go last, as they also put the bounds of integers right.
        by_logic = _follow_logic(model.logic, state) if turn < _ROUNDS else _SAME
        by_sizes = _leave_gaps(model.terms.least, state)
        if by_logic == _EMPTY or by_sizes == _EMPTY:
            return False
        if by_logic == _SAME and by_sizes == _SAME:
            break
    return True


@inner
def awaited(logic: Logic, state: State, norms: Floats) -> int:
    """The largest undecided variable of which those that are in need one, or -1.

    Until that is settled, no limit sees the room that it will take.
    """
    needed, largest = -1, -np.inf
    for i in range(len(logic.limit)):
        slack = logic.limit[i]
        if slack < 0.0:  # it needs some from the start, and the usual choice serves it better
            continue
        for k in range(logic.start[i], logic.start[i + 1]):
            if is_in(state, logic.variable[k]):
                slack -= logic.coefficient[k]
        if slack >= 0.0:
            continue
        for k in range(logic.start[i], logic.start[i + 1]):
            j = logic.variable[k]
            size = abs(state.x[j]) * norms[j]
            if logic.coefficient[k] < 0.0 and size > largest and _is_undecided(state, j):
                needed, largest = j, size
    return needed


@inner
def breaks_logic(logic: Logic, state: State, norms: Floats) -> tuple[bool, int]:
    """Whether the relaxed point does, and the largest undecided variable to blame, or -1."""
    is_broken, culprit, largest = False, -1, -np.inf
    for i in range(len(logic.limit)):
        slack = logic.limit[i]
        for k in range(logic.start[i], logic.start[i + 1]):
            j = logic.variable[k]
            if state.x[j] != 0.0 or is_in(state, j):
                slack -= logic.coefficient[k]
        if slack >= 0.0:
            continue
        is_broken = True
        for k in range(logic.start[i], logic.start[i + 1]):
            j = logic.variable[k]
            size = abs(state.x[j]) * norms[j]
            is_to_blame = (state.x[j] != 0.0) == (logic.coefficient[k] > 0.0)
            if is_to_blame and size > largest and _is_undecided(state, j):
                culprit, largest = j, size
    return is_broken, culprit
