"""A user's penalty min(a t^2, c) is the least a (t - s)^2 + c l0(s) over a shift s.

In that form it needs no bounds on t. All that is known of the function is that it never falls, so
it is sampled every h up to its knee, and f(t) >= a (t - h)^2 >= (1 - e) a t^2 - a h^2 / e.
"""

import math
import time
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.presolve.editing import with_columns, with_entries
from pyomo_ddnorm.presolve.reduction import Reduction
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.losses import Loss
from pyomo_ddnorm.problem.matrices import as_loss_matrix
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.base import Scale
from pyomo_ddnorm.scales.custom import Custom
from pyomo_ddnorm.scales.l0 import L0

_STEPS, _SHARE = 200_000, 2e-5  # the knee over h, and e
_TRIAL_STEPS = 50
_NEAR, _FAR = 1e-9, 1e6  # where a and c are read off


def shift_clipped_squares(problem: Problem, seconds: float) -> Reduction | None:
    """Only as many functions as can be sampled in so many seconds."""
    entries, size = problem.entries, problem.size
    if not any(isinstance(scale, Custom) for scale in entries.scales):
        return None
    deadline = time.perf_counter() + seconds
    shapes = np.zeros((len(entries.scales), 2))
    for number in np.unique(entries.scale[entries.owner == OBJECTIVE]):
        shapes[number] = _shape(entries.scales[number], deadline)
    chosen = (shapes[entries.scale, 0] > 0) & (entries.owner == OBJECTIVE)
    if not (count := int(chosen.sum())):
        return None
    own = entries.select(chosen)
    curves, caps = shapes[own.scale].T * own.weight * (1 - 1.01 * _SHARE)
    picks = sparse.eye_array(size, format="csr")[own.variable]
    rows = as_loss_matrix(sparse.hstack([picks, -sparse.eye_array(count)], format="csr"))
    loss = Loss("squared", **rows, target=np.zeros(count), weights=curves, offset=np.zeros(count))
    shifted = replace(
        with_columns(problem, np.full(count, -np.inf)),
        constant=problem.constant - 1.01 * caps.sum() / (_STEPS**2 * _SHARE),
        losses=(*problem.losses, loss),
        entries=entries.select(~chosen).pruned(),
    )
    shifted = with_entries(shifted, L0(), size + np.arange(count), caps, own.owner)

    def forth(x: Floats) -> Floats:
        levels = x[own.variable]
        return np.r_[x, np.where(curves * levels**2 > caps, levels, 0.0)]

    work = {"gave {n} clipped square{s} a shift": count}
    return Reduction(shifted, work, lambda x: x[:size], forth)


def _shape(scale: Scale, deadline: float) -> tuple[float, float]:
    """a and c, or zeros if it is another function, or too slow to be shown to be this one."""
    if not isinstance(scale, Custom) or time.perf_counter() > deadline:
        return 0.0, 0.0
    near, cap = scale.value(np.array([_NEAR, _FAR]))
    if not 0 < near < cap < math.inf:
        return 0.0, 0.0
    curve = near / _NEAR**2
    t = np.linspace(-5, 5, 2 * _TRIAL_STEPS + 1) * math.sqrt(cap / curve)
    began = time.perf_counter()
    values = scale.value(t)
    expected_end = began + (time.perf_counter() - began) * _STEPS / _TRIAL_STEPS
    if expected_end < deadline and _agree(values, t, curve, cap):
        if _agrees_up_to_knee(scale, id(scale), curve, cap):
            return curve, cap
    return 0.0, 0.0


@lru_cache(maxsize=4)
def _agrees_up_to_knee(scale: Custom, _identity: int, curve: float, cap: float) -> bool:
    """The function may have changed by the next solve, which wraps it anew."""
    t = np.linspace(-1, 1, 2 * _STEPS + 1) * math.sqrt(cap / curve)
    return _agree(scale.value(t), t, curve, cap)


def _agree(values: Floats, t: Floats, curve: float, cap: float) -> bool:
    return np.allclose(values, np.minimum(curve * t * t, cap), rtol=1e-9, atol=0)
