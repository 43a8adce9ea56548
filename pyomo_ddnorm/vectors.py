"""Loops over vectors, for kernels that allocate nothing."""

from pyomo_ddnorm.arrays import Floats
from pyomo_ddnorm.jit import vectorised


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
