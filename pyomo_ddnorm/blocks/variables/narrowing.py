"""Reduced-cost fixing: what costs a variable more than the gap beyond its choice is dropped."""

import numpy as np

from pyomo_ddnorm.blocks.variables.intervals import Segments
from pyomo_ddnorm.blocks.variables.pricing import (
    Box,
    Choices,
    Priced,
    choose,
    inner_minimum,
    priced,
    sizes,
    value_at,
)
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import inner, lean_kernel


@lean_kernel
def tighten(
    segments: Segments, box: Box, choices: Choices, prices: Floats, gap: float, total: Floats
) -> int:
    """The box shrinks in place. Returns how many of its parts are left."""
    choose(segments, box, choices, prices, total)
    count = 0
    for i in range(len(box.segment)):
        k = box.segment[i]
        j = segments.variable[k]
        sign, near, far = sizes(box, i)
        h = priced(segments, k, sign, prices)
        most = choices.value[j] + 1e-13 * abs(choices.value[j]) + gap
        dip = inner_minimum(h, near, far) if choices.curved[i] else near
        first, last = np.inf, -np.inf
        for s in (near, dip, far):
            if value_at(h, s) <= most or (choices.part[j] == i and abs(choices.t[j]) == s):
                first, last = min(first, s), max(last, s)
        if first <= last:
            a, b = sign * _edge(h, first, near, most), sign * _edge(h, last, far, most)
            box.segment[count] = k
            box.left[count] = min(a, b)
            box.right[count] = max(a, b)
            count += 1
    return count


@inner
def _edge(h: Priced, good: float, bad: float, most: float) -> float:
    """A point past which h stays above `most` all the way to `bad`."""
    if good == bad:
        return bad
    for _ in range(5):
        s = 0.5 * (good + bad)
        good, bad = (s, bad) if value_at(h, s) <= most else (good, s)
    return bad
