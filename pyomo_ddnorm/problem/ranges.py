"""Intervals that hold every value of a tape's steps, narrowed from the leaves and the roots."""

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import inner, lean_kernel
from pyomo_ddnorm.problem.tape import (
    ABS,
    ADD,
    ASINH,
    COS,
    DIVIDE,
    EXP,
    LOG,
    MAXIMUM,
    MULTIPLY,
    NUMBER,
    RAISE,
    SIN,
    SOFTPLUS,
    SQRT,
    VARIABLE,
    Steps,
    Tape,
    operate,
)

_OUTWARD = 1e-12  # covers a root of 1e300 whose exponent was rounded
_LEAST, _LARGEST = 1e-300, 1e300  # what stands for a result that underflows, or overflows
Range = tuple[float, float]


class Ranges:
    """low[k] <= step k <= high[k], at every point where all the formulas have a value.

    With a `pole`, only at those where divisors and the arguments of log are that far from 0.
    """

    def __init__(self, tape: Tape, pole: float = 0.0) -> None:
        self.tape, self._pole = tape, pole
        self.low, self.high = np.full(len(tape), -np.inf), np.full(len(tape), np.inf)

    def forward(self, lower: Floats, upper: Floats) -> bool:
        """Narrow the steps to what a box allows. False if nothing is left."""
        with np.errstate(all="ignore"):
            arrays = lower, upper, self.low, self.high
            return not len(self.tape) or _forward(self.tape.steps, self._pole, *arrays)

    def backward(self, least: Floats, most: Floats, lower: Floats, upper: Floats) -> bool:
        """Narrow the steps, and the box in place, to keep each formula within its limits."""
        np.maximum.at(self.low, self.tape.roots, least)
        np.minimum.at(self.high, self.tape.roots, most)
        with np.errstate(all="ignore"):
            arrays = lower, upper, self.low, self.high
            return not len(self.tape) or _backward(self.tape.steps, *arrays)


@inner
def _narrow(k: int, found: Range, low: Floats, high: Floats) -> None:
    """Round outward and intersect. NaN says nothing."""
    least, most = min(found[0], _LARGEST), max(found[1], -_LARGEST)
    least, most = least - _OUTWARD * abs(least), most + _OUTWARD * abs(most)
    low[k] = least if least > low[k] else low[k]
    high[k] = most if most < high[k] else high[k]


@inner
def _times(a: float, b: float) -> float:
    return a * b if a != 0.0 and b != 0.0 else 0.0


@inner
def _product(a: Range, b: Range) -> Range:
    p, q, r, s = _times(a[0], b[0]), _times(a[0], b[1]), _times(a[1], b[0]), _times(a[1], b[1])
    return min(min(p, q), min(r, s)), max(max(p, q), max(r, s))


@inner
def _reciprocal(a: Range, pole: float) -> Range:
    steepest = 1.0 / pole if pole > 0.0 else np.inf
    if a[0] >= 0.0 and a[1] > 0.0:
        return 1.0 / a[1], 1.0 / a[0] if a[0] > 0.0 else max(steepest, 1.0 / a[1])
    if a[1] <= 0.0 and a[0] < 0.0:
        return 1.0 / a[1] if a[1] < 0.0 else min(-steepest, 1.0 / a[0]), 1.0 / a[0]
    return -steepest, steepest


@inner
def _other_factor(product: Range, factor: Range) -> Range:
    if product[0] <= 0.0 <= product[1] and factor[0] <= 0.0 <= factor[1]:
        return -np.inf, np.inf
    return _product(product, _reciprocal(factor, 0.0))


@inner
def _size(a: Range) -> Range:
    return max(max(a[0], -a[1]), 0.0), max(-a[0], a[1])


@inner
def _signed_power(a: Range, p: float) -> Range:
    return np.sign(a[0]) * abs(a[0]) ** p, np.sign(a[1]) * abs(a[1]) ** p


@inner
def _with_size(size: Range, a: Range) -> Range:
    """The part of `a` whose absolute value may be in `size`."""
    least = size[0] * (1.0 - _OUTWARD)
    return least if a[0] > -least else -size[1], -least if a[1] < least else size[1]


@inner
def _power(a: Range, p: float, pole: float) -> Range:
    if p < 0.0:
        a, p = _reciprocal(a if p % 1.0 == 0.0 else (max(a[0], 0.0), a[1]), pole), -p
    if p % 2.0 != 1.0:
        a = _size(a) if p % 2.0 == 0.0 else (max(a[0], 0.0), max(a[1], 0.0))
    return _signed_power(a, p) if p > 0.0 else (1.0, 1.0)


@inner
def _base(power: Range, p: float, a: Range) -> Range:
    """The part of `a` whose p-th power may be in `power`."""
    if p < 0.0:
        power, p = _reciprocal(power, 0.0), -p
    if p == 0.0 or p % 2.0 == 1.0:
        return _signed_power(power, 1.0 / p) if p > 0.0 else a
    size = _signed_power((max(power[0], 0.0), max(power[1], 0.0)), 1.0 / p)
    return _with_size(size, a) if p % 2.0 == 0.0 else size


@inner
def _image(code: int, a: Range, b: Range, pole: float) -> Range:
    if code == ADD:
        return a[0] + b[0], a[1] + b[1]
    if code <= DIVIDE:
        return _product(a, b if code == MULTIPLY else _reciprocal(b, pole))
    if code == MAXIMUM:
        return max(a[0], b[0]), max(a[1], b[1])
    if code == RAISE:
        if b[0] == b[1]:
            return _power(a, b[0], pole)
        if not a[0] > 0.0:
            return -np.inf, np.inf
        code, a = EXP, _product((np.log(a[0]), np.log(a[1])), b)
    if code == ABS or code == SIN or code == COS:
        return _size(a) if code == ABS else (-1.0, 1.0)
    if code == LOG or code == SQRT:
        floor = min(pole, a[1]) if code == LOG and a[0] <= 0.0 else 0.0
        a = max(a[0], max(floor, 0.0)), max(a[1], 0.0)
    least, most = operate(code, a[0], 0.0), operate(code, a[1], 0.0)  # the rest are rising
    return least, max(most, _LEAST) if code == EXP or code == SOFTPLUS else most


@inner
def _preimage(code: int, value: Range, a: Range) -> Range:
    if code == ABS:
        return _with_size(value, a)
    if code == EXP:
        return np.log(max(value[0], 0.0)), np.log(value[1])
    if code == LOG:
        return np.exp(value[0]), max(np.exp(value[1]), _LEAST)
    if code == SQRT:
        return _signed_power(value, 2.0)
    if code == ASINH:
        return np.sinh(value[0]), np.sinh(value[1])
    return -np.inf, value[1] if code == SOFTPLUS else np.inf


@lean_kernel
def _forward(
    steps: Steps, pole: float, lower: Floats, upper: Floats, low: Floats, high: Floats
) -> bool:
    for k in range(len(low)):
        code, i, j = steps.code[k], steps.left[k], steps.right[k]
        if code == NUMBER:
            low[k] = high[k] = steps.number[k]
        elif code == VARIABLE:
            low[k], high[k] = max(low[k], lower[i]), min(high[k], upper[i])
        else:
            _narrow(k, _image(code, (low[i], high[i]), (low[j], high[j]), pole), low, high)
        if low[k] > high[k]:
            return False
    return True


@lean_kernel
def _backward(steps: Steps, lower: Floats, upper: Floats, low: Floats, high: Floats) -> bool:
    for k in range(len(low) - 1, -1, -1):
        code, i, j, value = steps.code[k], steps.left[k], steps.right[k], (low[k], high[k])
        if code == VARIABLE:
            lower[i], upper[i] = max(lower[i], low[k]), min(upper[i], high[k])
        if low[k] > high[k] or code == VARIABLE and lower[i] > upper[i]:
            return False
        if code < ADD:
            continue
        a, b = (low[i], high[i]), (low[j], high[j])
        if code == ADD:
            a, b = (value[0] - b[1], value[1] - b[0]), (value[0] - a[1], value[1] - a[0])
        elif code == MULTIPLY:
            a, b = _other_factor(value, b), _other_factor(value, a)
        elif code == DIVIDE:
            a, b = _product(value, b), _other_factor(a, value)
        elif code == MAXIMUM:
            a = b = -np.inf, value[1]
        elif code == RAISE:
            a = _base(value, b[0], a) if b[0] == b[1] else a
        else:
            a = _preimage(code, value, a)
        _narrow(i, a, low, high)
        _narrow(j, b, low, high)
    return True
