"""An estimator's penalty and limits, as the scale terms of a problem."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ddnorm.estimators.grouping import Grouping
from pyomo_ddnorm.modeling.nodes import power
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.entries import OBJECTIVE, Entries
from pyomo_ddnorm.scales.base import Scale
from pyomo_ddnorm.scales.capped_l1 import CappedL1
from pyomo_ddnorm.scales.custom import Custom
from pyomo_ddnorm.scales.l0 import L0
from pyomo_ddnorm.scales.log_sum import LogSum
from pyomo_ddnorm.scales.mcp import Mcp
from pyomo_ddnorm.scales.scad import Scad

# Given lam, a scale function and its multiplier.
Family = Callable[[float], tuple[Scale, float]]

# The parameter that sets each penalty's shape, and the scale function that it makes.
_MULTIPLIED: dict[str, tuple[str, Callable[[float], Scale]]] = {
    "lp": ("p", power),
    "capped_l1": ("cap", CappedL1),
    "log_sum": ("eps", LogSum),
}
_FOLDED: dict[str, tuple[Callable[[float, float], Scale], float]] = {
    "scad": (Scad, 3.7),
    "mcp": (Mcp, 3.0),
}
_CANDIDATES = 50
_STEPS = np.geomspace(1e-4, 2, 200)  # as shares of a coordinate's least-squares step


@dataclass(frozen=True)
class Penalty:
    """P(b) = sum weights[j] multiplier scale(b[j]) is added to the loss, or held to `limit`.

    At most `k` coefficients of positive weight are not zero. With groups, b[j] is a group's norm.
    """

    family: Family
    grouping: Grouping
    weights: Floats
    lam: float | None
    k: int | None
    limit: float | None

    @classmethod
    def of(cls, parameters: dict[str, Any], features: Sequence[Any]) -> "Penalty":
        """From an estimator's parameters, and its features' names or numbers.

        `lam` stays None if it is for the data to choose.
        """
        lam, k, limit = (
            None if parameters[name] is None else amount(name, parameters[name])
            for name in ("lam", "k", "limit")
        )
        if k is not None and k % 1:
            raise ValueError(f"k must be a whole number, not {k!r}")
        if lam is None and limit is not None:
            lam = 1.0
        elif lam is None and k is not None and parameters["penalty"] == "l0":
            lam = 0.0
        weights = _weights(parameters["penalty_weights"], features)
        grouping = Grouping.of(parameters["groups"], features)
        for j in np.flatnonzero(weights != weights[grouping.first[grouping.number]])[:1]:
            raise ValueError(f"penalty_weights[{features[j]!r}] differs from the rest of its group")
        count = None if k is None else int(k)
        return cls(_family(parameters), grouping, weights[grouping.first], lam, count, limit)

    def terms(self) -> tuple[Entries, Floats]:
        """The entries, each on its group's first feature, and the bound of each of their rows."""
        paying, bounds = np.flatnonzero(self.weights), []
        terms: list[tuple[Scale, Floats, int]] = []
        if self.lam and len(paying):
            scale, multiplier = self.family(self.lam)
            bounds += [] if self.limit is None else [self.limit]
            terms.append((scale, multiplier * self.weights[paying], 0 if bounds else OBJECTIVE))
        if self.k is not None and self.k < len(paying):
            terms.append((L0(), np.ones(len(paying)), len(bounds)))
            bounds.append(self.k)
        if not terms:
            return Entries(), np.zeros(0)
        scales, weights, owners = zip(*terms)
        which = np.repeat(np.arange(len(terms)), len(paying))
        variables, owner = np.tile(self.grouping.first[paying], len(terms)), np.array(owners)[which]
        entries = Entries(scales, which, variables, np.concatenate(weights), owner)
        return entries, np.array(bounds, float)

    def threshold(self, slopes: Floats, curvatures: Floats) -> float:
        """The least lam at which no coefficient gains by leaving zero alone.

        Moving coefficient j by t lowers the loss by slopes[j] t - curvatures[j] t^2 / 2.
        """
        slopes, curvatures = self.grouping.descent(slopes, curvatures)
        live = np.flatnonzero((self.weights > 0) & (curvatures > 0) & (slopes != 0))
        if not len(live):
            return 1.0
        pull, step = np.abs(slopes[live]) / self.weights[live], slopes[live] / curvatures[live]
        ranks = np.argsort([-pull, -pull * np.abs(step)], axis=1)
        first = np.unique(ranks[:, :_CANDIDATES])
        moves = step[first, None] * _STEPS
        gains = pull[first, None] * np.abs(moves) * (1 - _STEPS / 2)
        gains[self.family(1.0)[0].value(moves) == 0] = 0.0  # no lam holds back a free move
        if not gains.any():
            return 1.0
        low, high = -300.0, 300.0  # the logarithm of lam
        while high - low > 1e-9:
            middle = (low + high) / 2
            scale, multiplier = self.family(math.exp(middle))
            holds = (multiplier * scale.value(moves) >= gains).all()
            low, high = (low, middle) if holds else (middle, high)
        return math.exp(high)


def _family(parameters: dict[str, Any]) -> Family:
    name = parameters["penalty"]
    if callable(name):
        scale: Scale = Custom(name)
    elif not isinstance(name, str) or name not in ("l0", *_FOLDED, *_MULTIPLIED):
        names = ", ".join(map(repr, ("l0", *_FOLDED, *_MULTIPLIED)))
        raise ValueError(f"penalty must be one of {names}, or a function, not {name!r}")
    elif name in _FOLDED:
        (folded, usual), given = _FOLDED[name], parameters["gamma"]
        gamma = usual if given is None else amount("gamma", given)
        folded(1.0, gamma)  # refuses a bad gamma, even where lam is 0
        return lambda lam: (folded(lam, gamma), 1.0)
    elif name in _MULTIPLIED:
        shape, build = _MULTIPLIED[name]
        scale = build(amount(shape, parameters[shape]))
    else:
        scale = L0()
    return lambda lam: (scale, lam)


def amount(name: str, value: Any) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and 0 <= value < math.inf):
        raise ValueError(f"{name} must be a finite number >= 0, not {value!r}")
    return float(value)


def _weights(given: Any, features: Sequence[Any]) -> Floats:
    """A dict or a Series goes by label, and leaves the features that it lacks at 1."""
    if hasattr(given, "items"):
        by_label = dict(given.items())
        for label in by_label.keys() - set(features):
            raise ValueError(f"penalty_weights names {label!r}, which is not a feature of X")
        given = [by_label.get(label, 1.0) for label in features]
    weights = np.ones(len(features)) if given is None else np.asarray(given, float)
    if weights.shape != (len(features),):
        raise ValueError(
            f"penalty_weights has the shape {weights.shape}, but X has {len(features)} features"
        )
    for j in np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))[:1]:
        raise ValueError(
            f"penalty_weights[{features[j]!r}] is {weights[j]:g}, "
            "but it must be finite and not negative"
        )
    return weights
