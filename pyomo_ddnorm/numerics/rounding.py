"""Sums that know their own rounding error.

A proof never takes a small number for zero. It subtracts what these functions charge.
"""

from pyomo_ddnorm.numerics.jit import inner

UNIT = 2.0**-53  # the relative error of one operation
_SPLITTER = 2.0**27 + 1.0
_UNDERFLOW = 1e-300  # more than a product can lose below the normal range


@inner
def sum_error(count: int, size: float) -> float:
    """The most that a plain sum of `count` products errs, if their sizes add up to `size`."""
    return 1.01 * (count + 1) * UNIT * size


@inner
def two_sum(a: float, b: float) -> tuple[float, float]:
    """a + b as its rounded value and the exact rest (Knuth)."""
    total = a + b
    share = total - a
    return total, (a - (total - share)) + (b - share)


@inner
def two_product(a: float, b: float) -> tuple[float, float]:
    """a b as its rounded value and the rest (Dekker), which is exact within 1e-290 to 1e290."""
    product, big_a, big_b = a * b, _SPLITTER * a, _SPLITTER * b
    high_a, high_b = big_a - (big_a - a), big_b - (big_b - b)
    low_a, low_b = a - high_a, b - high_b
    return product, ((high_a * high_b - product) + high_a * low_b + low_a * high_b) + low_a * low_b


@inner
def add_product(total: float, rest: float, a: float, b: float) -> tuple[float, float]:
    """Add a b to a sum that is held as total + rest, in twice the working precision."""
    product, lost_in_product = two_product(a, b)
    total, lost_in_sum = two_sum(total, product)
    return total, rest + (lost_in_product + lost_in_sum)


@inner
def compensated_error(count: int, value: float, size: float) -> float:
    """The most that total + rest errs after `count` calls of `add_product` (Ogita, Rump, Oishi)."""
    if size == 0.0:
        return 0.0
    return 2.0 * UNIT * abs(value) + sum_error(count, sum_error(count, size)) + _UNDERFLOW
