"""Loops over vectors, for kernels that allocate nothing."""

import numpy as np
from numpy.typing import NDArray

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import vectorised


@vectorised
def dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@vectorised
def add_multiple(factor: float, source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] += factor * source[i]


@vectorised
def copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@vectorised
def four_dots(
    vector: Floats, a: Floats, b: Floats, c: Floats, d: Floats
) -> tuple[float, float, float, float]:
    first, second, third, fourth = 0.0, 0.0, 0.0, 0.0
    for i in range(len(vector)):
        first, second = first + a[i] * vector[i], second + b[i] * vector[i]
        third, fourth = third + c[i] * vector[i], fourth + d[i] * vector[i]
    return first, second, third, fourth


@vectorised
def gathered_dot(values: Floats, places: NDArray[np.int32], vector: Floats) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i] * vector[np.uint32(places[i])]  # a signed index would be wrapped
    return total


@vectorised
def add_gathered(source: Floats, places: Ints, target: Floats) -> None:
    for i in range(len(places)):
        target[i] += source[np.uint64(places[i])]
