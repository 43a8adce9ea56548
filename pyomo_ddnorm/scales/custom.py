"""A user's own function, as in Definition 1 of the paper, except that it may be 0 away from 0."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.scales.base import Scale
from pyomo_ddnorm.scales.fitting import fit_below
from pyomo_ddnorm.scales.polyline import Line, Polyline, joined
from pyomo_ddnorm.scales.samples import Accuracy, Samples

_CHECKED = np.geomspace(1e-9, 1e6, 241)
_ROUNDING = 1e-9  # a fall of this share of the function's size is noise


@dataclass(frozen=True, eq=False)
class Custom(Scale):
    """Any Python function of one number that is 0 at 0, and never falls away from 0."""

    function: Callable[[float], float]
    name = "scale"

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ValueError(f"scale needs a function of one number, not {self.function!r}")
        at_zero = self.value(np.zeros(1))[0]
        if at_zero != 0:
            raise self._error(f"it is {at_zero:g} at 0, not 0")
        for sign, values in self._checked.items():
            self._require_rising(sign * _CHECKED, values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Custom) and self.function is other.function

    def __hash__(self) -> int:
        return id(self.function)

    @property
    def exact(self) -> bool:
        return False

    @property
    def may_jump(self) -> bool:
        return True

    def detailed(self) -> Scale:
        return _Detailed(self.function)

    def value(self, x: Floats) -> Floats:
        """Infinite where the function overflows, which says nothing of its true value there."""
        points = np.asarray(x, float)
        with np.errstate(all="ignore"):
            values = np.fromiter(map(self._at, points.flat), float, points.size)
        return values.reshape(points.shape)

    def pieces(self, negative: bool) -> list[list[float]]:
        return self._outline.pieces(negative)

    def sample(self, x: Floats) -> Floats:
        """`value` at points that move away from 0, checked. NaN where it gives no information."""
        ordinary = (_CHECKED[0] <= abs(x)) & (abs(x) <= _CHECKED[-1])
        values = np.empty(len(x))
        values[ordinary] = self.value(x[ordinary])
        if not ordinary.all():
            with np.errstate(all="ignore"):
                values[~ordinary] = [self._at_extreme(point) for point in x[~ordinary]]
        self._require_rising(x[ordinary], values[ordinary])
        return np.where(np.isfinite(values), values, np.nan)

    @cached_property
    def _checked(self) -> dict[float, Floats]:
        return {sign: self.value(sign * _CHECKED) for sign in (1.0, -1.0)}

    @cached_property
    def _outline(self) -> Polyline:
        """The staircase under the values that were checked, which takes no further call."""
        ends = [*_CHECKED.tolist(), math.inf]
        sides = []
        for values in self._checked.values():
            floors = np.maximum.accumulate(np.r_[0.0, np.nan_to_num(values, posinf=0.0)])
            sides.append(joined([Line(end, low, 0.0) for end, low in zip(ends, floors.tolist())]))
        return Polyline(*sides)

    def _require_rising(self, x: Floats, values: Floats) -> None:
        """Raise if the values fall by more than rounding. x moves away from 0 on one side."""
        known = np.isfinite(values)
        x = np.append(0.0, x[known])
        values = np.append(0.0, values[known])
        highest = np.maximum.accumulate(values)
        fallen = np.flatnonzero(values < highest - _ROUNDING * (highest + self._size))
        if len(fallen):
            low = fallen[0]
            high = np.argmax(values[:low])
            raise self._error(
                f"it falls away from zero, from {values[high]:.9g} at {x[high]:.9g} "
                f"to {values[low]:.9g} at {x[low]:.9g}"
            )

    @cached_property
    def _size(self) -> float:
        """The magnitude of the numbers that the function rounds."""
        values = abs(self.value(np.array([-1.0, 1.0])))
        return float(values[np.isfinite(values)].max(initial=0))

    def _at(self, x: float) -> float:
        try:
            value = float(self.function(x))
        except OverflowError:
            return math.inf
        except Exception as error:
            raise self._error(f"at {x:g} it raises {type(error).__name__}: {error}") from error
        if value > -math.inf:
            return value
        if math.isnan(x) or self._overflows(x):
            return math.inf
        raise self._error(f"it returns {'NaN' if math.isnan(value) else value} at {x:g}")

    def _at_extreme(self, x: float) -> float:
        """A sound formula may break down where floating point runs out."""
        try:
            return self._at(x)
        except ValueError:
            return math.nan

    def _overflows(self, x: float) -> bool:
        try:
            with np.errstate(over="raise"):
                self.function(x)
        except FloatingPointError:
            return True
        return math.isinf(x)

    def _error(self, cause: str) -> ValueError:
        name = getattr(self.function, "__name__", None) or repr(self.function)
        return ValueError(f"{name} is not a scale function: {cause}")


class _Detailed(Custom):
    @cached_property
    def _outline(self) -> Polyline:
        """Lines below the function, and within a few percent of it at ordinary sizes."""
        sides = []
        for sign in (1.0, -1.0):
            samples = Samples.sketch(self.sample, sign)
            accuracy = Accuracy(1e-4, samples.extent(1.0, 1e4), 0.01)
            sides.append(fit_below(samples.refined(accuracy), accuracy))
        return Polyline(*sides)
