"""Piecewise linear scale functions."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.scales.base import Scale
from pyomo_ddnorm.scales.pieces import piece


class Line(NamedTuple):
    """constant + slope t, for sizes t beyond the line before, up to and including `end`."""

    end: float
    constant: float
    slope: float


Lines = tuple[Line, ...]


@dataclass(frozen=True)
class Polyline(Scale):
    """Lines for x > 0 and for x < 0. They never fall, may jump, and the last ends at infinity."""

    right: Lines
    left: Lines
    name = "piecewise"

    @property
    def may_jump(self) -> bool:
        return True

    def value(self, x: Floats) -> Floats:
        size = abs(x)
        sides = []
        for lines in (self.right, self.left):
            end, constant, slope = np.array(lines).T
            k = np.searchsorted(end[:-1], size)
            sides.append(constant[k] + slope[k] * np.where(slope[k] > 0, size, 0))
        return np.where(x > 0, sides[0], np.where(x < 0, sides[1], 0.0))

    def pieces(self, negative: bool) -> list[list[float]]:
        lines = self.left if negative else self.right
        starts = [0.0, *(line.end for line in lines)]
        return [piece(start, *line) for start, line in zip(starts, lines)]

    def stretched(self, factor: float) -> "Polyline":
        """self(factor * x), with every float on the same side of each jump."""
        size = abs(factor)
        right, left = (_through(lines, lambda t: size * t) for lines in (self.right, self.left))
        return Polyline(right, left) if factor > 0 else Polyline(left, right)

    def of_size(self, multiply: Callable[[float], float]) -> "Polyline":
        """self(multiply(|x|)), where `multiply` is a product that may round several times."""
        side = self.right if multiply(1.0) > 0 else self.left
        lines = _through(side, lambda t: abs(multiply(t)))
        return Polyline(lines, lines)


def joined(lines: list[Line]) -> Lines:
    """Without the breaks between equal lines."""
    return (*(line for line, after in zip(lines, lines[1:]) if line[1:] != after[1:]), lines[-1])


def _through(lines: Lines, multiply: Callable[[float], float]) -> Lines:
    """The lines as a function of t, where their own argument is multiply(t)."""
    factor = multiply(1.0)
    return tuple(
        Line(_last_within(end, multiply), low, slope * factor) for end, low, slope in lines
    )


def _last_within(end: float, multiply: Callable[[float], float]) -> float:
    """The largest t with multiply(t) <= end in floating point."""
    t = end / multiply(1.0)
    if not sys.float_info.min < min(t, end) < math.inf:
        return t
    while multiply(t) <= end:
        t = math.nextafter(t, math.inf)
    while multiply(t) > end:
        t = math.nextafter(t, 0)
    return t
