"""The variables that a step looks at, in work.focus. The rest are zero, at no cost.

On wide data, a pass over every column costs far more than the rest of a step. So steps look at the
variables that are warm from recent use, and a whole pass gives the bound at the point they reach.
"""

from pyomo_ddnorm.hosts.quadratic.relaxation.layout import Data, State, Work, is_gone
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.scales.pieces import holds_zero

_WARM_PASSES = 30.0  # whole passes for which a member stays warm
_WARM_SHARE = 0.3  # the most of a pass that is worth trying alone


@inner
def whole_focus(data: Data, state: State, work: Work) -> int:
    """List enough variables for a bound, and count them. A Gram matrix gives every gradient."""
    focus, count = work.focus, 0
    for j in range(len(state.x)):
        if len(data.target) == 0 or not is_gone(state, j):
            focus[count], count = j, count + 1
            work.warmth[j] -= 1.0
    return count


@inner
def narrow_focus(data: Data, state: State, work: Work) -> tuple[int, bool]:
    """List the warm variables if they are few, or else all. Returns the count, and which it was."""
    focus, count, alive = work.focus, 0, 0
    for j in range(len(state.x) if len(data.target) else 0):
        if not is_gone(state, j):
            alive += 1
            idle = state.x[j] == 0.0 and holds_zero(state.lower[j], state.upper[j], state.hole[j])
            if work.warmth[j] > 0.0 or not idle:
                focus[count], count = j, count + 1
    if 0 < count < _WARM_SHARE * alive:
        return count, True
    return whole_focus(data, state, work), False


@inner
def warm_up(work: Work, count: int) -> None:
    for j in work.members[:count]:
        work.warmth[j] = _WARM_PASSES
