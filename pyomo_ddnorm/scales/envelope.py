"""The convex envelope of a list of arcs, as a shorter list of convex arcs that join end to end.

Bounds never rest on an envelope's accuracy: it proposes a slope, and `tilted_minimum` prices it.
"""

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import inner, kernel
from pyomo_ddnorm.scales.arcs import (
    ARC_COLUMNS,
    CONVEX,
    SIGN,
    SPARE_ARCS,
    build_arcs,
    copy_arc,
    size_at_slope,
    tilted_minimum,
    write_line,
)
from pyomo_ddnorm.scales.pieces import (
    C0,
    C1,
    C2,
    END,
    FORM,
    POLYNOMIAL,
    START,
    ScaleTable,
    piece_derivatives,
    piece_value,
)

# A segment of an envelope is an arc with its ends in x. A bridge is a line over a gap or a bump:
# it has CONVEX = 0, SIGN = 1 and is worth C0 + C1 x on either side of zero.
LEFT, RIGHT, ENTRY_SLOPE = 10, 11, 12
SEGMENT_COLUMNS = 13
SEGMENTS_PER_ARC = 2


@inner
def _touch(stack: Floats, k: int, u: float) -> tuple[float, float]:
    """The x at which a line of slope u supports an arc, and the arc's value there."""
    t = size_at_slope(stack, k, u * stack[k, SIGN], 0.0, stack[k, START], stack[k, END])
    return t * stack[k, SIGN], piece_value(stack, k, t)


@inner
def _common_slope(stack: Floats, a: int, b: int) -> float:
    """The slope of the lowest line that touches arc a and, on its right, arc b."""
    # A straight ray admits only the slopes on one side of its own.
    low, high = -np.inf, np.inf
    if stack[a, END] == np.inf and stack[a, C2] == 0.0 and stack[a, FORM] == POLYNOMIAL:
        low = -stack[a, C1]
    if stack[b, END] == np.inf and stack[b, C2] == 0.0 and stack[b, FORM] == POLYNOMIAL:
        high = stack[b, C1]
    end_a = stack[a, END] if stack[a, SIGN] > 0.0 else stack[a, START]
    end_b = stack[b, START] if stack[b, SIGN] > 0.0 else stack[b, END]
    xa, xb = end_a * stack[a, SIGN], end_b * stack[b, SIGN]
    fa, fb = piece_value(stack, a, end_a), piece_value(stack, b, end_b)
    if xb <= xa:  # they meet: in a kink, a corner that points up, or a jump
        slope_a = piece_derivatives(stack, a, end_a)[0] * stack[a, SIGN]
        slope_b = piece_derivatives(stack, b, end_b)[0] * stack[b, SIGN]
        point_a, point_b = stack[a, START] == stack[a, END], stack[b, START] == stack[b, END]
        level = abs(fb - fa) <= 1e-13 * (abs(fa) + abs(fb))
        if point_b and (level or fb > fa):
            return np.inf if point_a or not level else slope_a
        if point_a and (level or fa > fb):
            return slope_b if level else -np.inf
        if level and slope_a <= slope_b + 1e-13 * abs(slope_a):
            return slope_b
        # Step into the arc that lies too high, to have a first chord.
        k = a if fa > fb and not level else b
        span = min(stack[k, END] - stack[k, START], max(abs(xa), 1.0))
        if stack[k, C2] > 0.0 and not level:
            span = min(stack[k, END] - stack[k, START], np.sqrt(abs(fb - fa) / stack[k, C2]))
        if k == a:
            xa -= span
            fa = piece_value(stack, a, abs(xa))
        else:
            xb += span
            fb = piece_value(stack, b, abs(xb))
    u = min(max((fb - fa) / (xb - xa), low), high)
    below, above = -np.inf, np.inf
    for _ in range(60):  # the chord between the touching points is a Newton step
        xa, fa = _touch(stack, a, u)
        xb, fb = _touch(stack, b, u)
        if xb <= xa:  # both touch at the jump: tilt the line toward the higher arc
            step = abs(u) + abs(fb - fa) / max(abs(xa), 1.0)
            guess = u + step if fb > fa else u - step
        else:
            guess = (fb - fa) / (xb - xa)
        guess = min(max(guess, low), high)
        if not abs(guess - u) > 1e-9 * abs(u):
            return guess if guess == guess else u
        below, above = (u, above) if guess > u else (below, u)
        u = guess if below < guess < above else 0.5 * (below + above)
    return u


@inner
def _push(stack: Floats, bottom: int, top: int) -> int:
    """Join the arc in row `top` to the hull below it. Returns the new height."""
    new = top
    stack[new, ENTRY_SLOPE] = -np.inf
    while top > bottom:
        u = _common_slope(stack, top - 1, new)
        if u == np.inf:
            return top
        if u >= stack[top - 1, ENTRY_SLOPE] and u > -np.inf:
            stack[new, ENTRY_SLOPE] = u
            break
        top -= 1
    copy_arc(stack, new, stack, top)
    stack[top, ENTRY_SLOPE] = stack[new, ENTRY_SLOPE]
    return top + 1


@inner
def build_envelope(arcs: Floats, begin: int, end: int, segments: Floats, at: int) -> int:
    """Write the segments from row `at`, and return the next free row.

    The next SEGMENTS_PER_ARC * (end - begin) rows are used.
    """
    bottom = top = at + end - begin
    for k in range(begin, end):
        copy_arc(arcs, k, segments, top)
        if arcs[k, CONVEX] == 0.0:  # a concave arc has the envelope of its chord
            low, high, slope = arcs[k, START], arcs[k, END], arcs[k, C1]
            value = piece_value(arcs, k, low)
            if low < high < np.inf:
                slope = (piece_value(arcs, k, high) - value) / (high - low)
            write_line(segments, top, low, high, arcs[k, SIGN], value - slope * low, slope)
            segments[top, CONVEX] = 0.0
        top = _push(segments, bottom, top)
    first, reached, height = at, -np.inf, 0.0
    for k in range(bottom, top):
        sign, entry = segments[k, SIGN], segments[k, ENTRY_SLOPE]
        left = segments[k, START] if sign > 0.0 else -segments[k, END]
        right = segments[k, END] if sign > 0.0 else -segments[k, START]
        straight = segments[k, C2] == 0.0 and segments[k, FORM] == POLYNOMIAL
        own = segments[k, C1] * sign
        ray = straight and segments[k, END] == np.inf
        leave = segments[k + 1, ENTRY_SLOPE] if k + 1 < top else np.inf
        if not (straight and entry <= own + 1e-12 * abs(own)) and k > bottom:
            left = _touch(segments, k, entry)[0]
        if not (straight and leave >= own - 1e-12 * abs(own)) and k + 1 < top:
            right = _touch(segments, k, leave)[0]
        # A line that runs parallel to a ray, and below it, meets it only at infinity.
        if ray and sign > 0.0 and entry >= own and reached > -np.inf:
            if piece_value(segments, k, left) > height + entry * (left - reached) + 1e-13 * height:
                left = np.inf
        if ray and sign < 0.0 and leave <= own:
            right = -np.inf
        left = max(left, reached)
        right = max(right, left)
        if k > bottom and left > reached:
            anchor = reached if reached > -np.inf else left
            height = height if reached > -np.inf else piece_value(segments, k, abs(anchor))
            write_line(segments, at, 0.0, 0.0, 1.0, height - entry * anchor, entry)
            segments[at, CONVEX], segments[at, LEFT], segments[at, RIGHT] = 0.0, reached, left
            at += 1
        reached, height = right, piece_value(segments, k, abs(right))
        if right > left or (at == first and k + 1 == top):
            copy_arc(segments, k, segments, at)
            segments[at, LEFT], segments[at, RIGHT] = left, right
            at += 1
    return at


@inner
def segment_at(segments: Floats, begin: int, end: int, x: float) -> int:
    k = begin
    while k + 1 < end and segments[k, RIGHT] < x:
        k += 1
    return k


@inner
def segment_value(segments: Floats, k: int, x: float) -> float:
    if segments[k, FORM] == POLYNOMIAL:
        return segments[k, C0] + x * (segments[k, C1] * segments[k, SIGN] + segments[k, C2] * x)
    return piece_value(segments, k, abs(x))


@inner
def segment_derivatives(segments: Floats, k: int, x: float) -> tuple[float, float]:
    slope, bend = piece_derivatives(segments, k, x * segments[k, SIGN])
    return slope * segments[k, SIGN], max(bend, 0.0)


@kernel
def envelope_support(
    table: ScaleTable, scale: int, lower: float, upper: float, hole: float, x: float
) -> tuple[float, float]:
    """(slope, intercept) of a line below a scale function on a domain, and highest at x.

    The intercept is infinite if the domain is empty.
    """
    room = SPARE_ARCS + 2 * (table.first[2 * scale + 2] - table.first[2 * scale])
    arcs = np.empty((room, ARC_COLUMNS))
    segments = np.empty((SEGMENTS_PER_ARC * room, SEGMENT_COLUMNS))
    start = len(arcs) - room  # a literal 0 would have numba compile each callee again
    count = build_arcs(table, np.full(1, scale), np.ones(1), 0.0, lower, upper, hole, arcs, start)
    if count == 0:
        return 0.0, np.inf
    end = build_envelope(arcs, start, count, segments, start)
    k = segment_at(segments, start, end, x)
    slope = 0.0
    if segments[k, LEFT] < segments[k, RIGHT]:
        slope = segment_derivatives(
            segments, k, min(max(x, segments[k, LEFT]), segments[k, RIGHT])
        )[0]
    return slope, tilted_minimum(arcs, start, count, slope)[0]
