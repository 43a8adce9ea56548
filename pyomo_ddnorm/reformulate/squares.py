"""Where the squares of single variables have tangents in a MILP."""

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.reformulate.segments import Segments

_LEAST_PLACE = 1e-3  # in itself, and of the variable's reach
_MOST_SPREAD = 4


class Squares:
    """Tangent k touches the square of variable `squared[owner[k]]` at `place[k]`."""

    def __init__(self, ridge: Floats, segments: Segments) -> None:
        """Each square is on a variable with a term, and so has segments unless it is zero."""
        kept = ridge[segments.variable] > 0
        self.squared, self._sides = np.unique(segments.variable[kept], return_inverse=True)
        self._ends = (segments.sign * [segments.near, segments.far])[:, kept]
        self.ridge, self.reach = ridge[self.squared], np.zeros(len(self.squared))
        np.maximum.at(self.reach, self._sides, segments.far[kept])
        self.owner, self.place = np.zeros(0, np.int64), np.zeros(0)

    def spread(self, error: float) -> None:
        """A few tangents along each side, for as long as a square misses by over `error`."""
        near, far = self._ends
        counts = np.abs(far - near) * np.sqrt(self.ridge[self._sides] / (4 * error))
        counts = np.clip(np.ceil(counts), 1, _MOST_SPREAD)
        for k in range(_MOST_SPREAD):
            places = np.where(k < counts, near + (far - near) * (k + 0.5) / counts, 0.0)
            self._add(self._sides, places, error)

    def add_tangents(self, x: Floats) -> bool:
        """Make the tangents exact at a point. False if that changes nothing."""
        own = x[self.squared]
        return self._add(np.arange(len(own)), own, 1e-7 * self.ridge * own**2)

    def under(self, x: Floats) -> Floats:
        """The highest tangent of each square at a point, without its weight."""
        heights = np.zeros(len(self.squared))
        lines = self.place * (2 * x[self.squared][self.owner] - self.place)
        np.maximum.at(heights, self.owner, lines)
        return heights

    def _add(self, owner: np.ndarray, place: Floats, error: Floats | float) -> bool:
        """A tangent at a misses the square at b by ridge (a - b)^2."""
        nearest = np.abs(place)
        for sign in 1, -1:
            slot = np.full(len(self.squared), -1)
            slot[owner[sign * place > 0]] = np.flatnonzero(sign * place > 0)
            old = np.flatnonzero(slot[self.owner] >= 0)
            new = slot[self.owner[old]]
            np.minimum.at(nearest, new, np.abs(self.place[old] - place[new]))
        wanted = self.ridge[owner] * nearest**2 > error
        wanted &= np.abs(place) >= _LEAST_PLACE * np.maximum(self.reach[owner], 1.0)
        self.owner, self.place = np.r_[self.owner, owner[wanted]], np.r_[self.place, place[wanted]]
        return bool(wanted.any())
