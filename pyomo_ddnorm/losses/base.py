"""What a loss must tell: it is a convex function of one observation's fit, and never below 0.

Beside its class, a smooth loss has a kernel `sample(fit, rest, target, parameter)`, for a fit of
fit + rest, that returns a `Sample`.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pyomo_ddnorm.numerics.arrays import Bools, Floats

FLAT = 1e-11  # a loss or a curvature this small counts as none, and a bound pays for that


class Sample(NamedTuple):
    """The loss is at least value - slack + slope t when the fit moves by t.

    For |t| <= leeway, the same holds at slope + curvature t, less curvature t^2 more. A curvature
    of 0 is always safe. Newton's method steers by `steering`, which must be positive where the
    slope is not 0.
    """

    value: float
    slack: float
    slope: float
    curvature: float
    leeway: float
    steering: float


class Part(NamedTuple):
    """A variable v that adds share v to the argument, and cost v + square v^2 to the loss."""

    share: float
    lower: float = -math.inf
    upper: float = math.inf
    cost: float = 0.0
    square: float = 0.0


class RowForm(NamedTuple):
    """The loss is the least cost of parts that add up to its argument, in a plainly convex form.

    Each of the `limits` is a formula that must be at most 0, in which ("x", k) is part k.
    """

    parts: tuple[Part, ...]
    limits: tuple[Any, ...] = ()


class LossKind:
    name: ClassVar[str]
    curvature: ClassVar[float]  # a typical second derivative, or 0 if the loss is not smooth
    is_quadratic: ClassVar[bool] = False  # whether it has a row form with no limits
    target_rule: ClassVar[str] = "finite"
    parameter_name: ClassVar[str | None] = None
    parameter_rule: ClassVar[str] = ""

    def admits_targets(self, target: Floats) -> Bools:
        return np.isfinite(target)

    def admits_parameter(self, parameter: float) -> bool:
        return True

    def floor(self, target: Floats) -> Floats:
        """The least of the loss as it is usually written, which the methods below leave out."""
        return np.zeros(len(target))

    def value(self, fit: Floats, target: Floats, parameter: float) -> Floats:
        raise NotImplementedError

    def derivatives(self, fit: Floats, target: Floats, parameter: float) -> tuple[Floats, Floats]:
        """The first and the second."""
        raise NotImplementedError

    def formula(self, fit_plus: Callable[[float], Any], target: float, parameter: float) -> Any:
        """As nested tuples; see `problem.formula`. `fit_plus` gives the fit plus a number."""
        raise NotImplementedError

    def argument(self, target: Floats) -> tuple[Floats, Floats]:
        """The sign and the shift that make sign fit + shift the argument of the row form."""
        return np.ones(len(target)), -target

    def row_form(self, parameter: float) -> RowForm:
        """For solvers that take rows. A kind without one can only be written as its formula."""
        raise NotImplementedError(f"the {self.name} loss has no form as rows")
