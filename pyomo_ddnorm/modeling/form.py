"""An expression, sorted by the kinds of its summands."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyomo_ddnorm.modeling.arithmetic import CANCELLED
from pyomo_ddnorm.modeling.columns import Linear
from pyomo_ddnorm.problem.formula import Formula
from pyomo_ddnorm.problem.losses import Loss
from pyomo_ddnorm.scales.base import Scale


class Term(NamedTuple):
    """weight * scale(x[column]), read from the node `source`."""

    weight: float
    scale: Scale
    column: int
    source: Any


class NormTerm(NamedTuple):
    """weight * (floor + sum of `terms`)^(1/p), read from the node `source`.

    With p = inf it is weight * the largest of `floor` and `terms`. Fixed entries make the floor.
    """

    weight: float
    p: float
    floor: float
    terms: list[Term]
    source: Any


@dataclass(slots=True)
class Form:
    """The sum of all its fields. In each list, an item's first field multiplies the rest."""

    constant: float = 0.0
    linear: Linear = field(default_factory=dict)
    pairs: list[tuple[float, int, int]] = field(default_factory=list)  # x[i] x[j]
    squares: list[tuple[float, "Form"]] = field(default_factory=list)  # affine^2
    products: list[tuple[float, "Form", "Form"]] = field(default_factory=list)  # affine * affine
    softplus: list[tuple[float, "Form"]] = field(default_factory=list)  # log(1 + exp(affine))
    losses: list[tuple[float, Loss]] = field(default_factory=list)
    formulas: list[tuple[float, Formula]] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)
    norms: list[NormTerm] = field(default_factory=list)

    @classmethod
    def affine(cls, constant: float, linear: Linear) -> "Form":
        """A form to which nothing will be added. It is quick to make, as it needs no lists."""
        return cls(constant, linear, *_NOTHING_ELSE)

    @property
    def has_terms(self) -> bool:
        return bool(self.terms or self.norms)

    @property
    def is_curved(self) -> bool:
        """Whether anything but the scale terms is nonlinear."""
        quadratic = self.pairs or self.squares or self.products
        return bool(quadratic or self.softplus or self.losses or self.formulas)

    @property
    def is_affine(self) -> bool:
        return self.pairs is _NOTHING_ELSE[0] or not any(self.lists)

    @property
    def is_constant(self) -> bool:
        return self.is_affine and not any(self.linear.values())

    @property
    def lists(self) -> tuple[list[Any], ...]:
        smooth = self.pairs, self.squares, self.products, self.softplus, self.losses
        return *smooth, self.formulas, self.terms, self.norms

    def signs(self) -> list[tuple[float, Any]]:
        """The weight and the source of each scale term and norm."""
        terms = [(term.weight, term.source) for term in self.terms]
        return terms + [(norm.weight, norm.source) for norm in self.norms]

    def net_terms(self) -> None:
        """Sets terms off against their like, as in l0(x) - l0(x[0]), if there are both signs."""
        if len({term.weight > 0 for term in self.terms}) < 2:
            return
        alike = defaultdict(list)
        for term in self.terms:
            alike[term.scale, term.column].append(term)
        self.terms = []
        for group in alike.values():
            weights = [term.weight for term in group]
            if abs(total := math.fsum(weights)) > CANCELLED * max(map(abs, weights)):
                self.terms.append(group[0]._replace(weight=total))

    def merge_repeats(self) -> None:
        """Sums the items that came from one shared node by several paths, sign by sign."""
        for items in self.lists:
            merged: dict[tuple[Any, ...], Any] = {}
            for item in items:
                key = item[0] > 0, *(p if p.__class__ is int else (id(p),) for p in item[1:])
                merged[key] = _weighted(item, item[0] + merged[key][0]) if key in merged else item
            items[:] = merged.values()

    def nonzeros(self) -> Linear:
        if all(self.linear.values()):
            return self.linear
        return {column: a for column, a in self.linear.items() if a}

    def add(self, other: "Form", factor: float) -> None:
        """Adds factor * other."""
        self.constant += factor * other.constant
        if factor == 0:
            return
        for column, coefficient in other.linear.items():
            self.linear[column] = self.linear.get(column, 0.0) + factor * coefficient
        for mine, theirs in zip(self.lists, other.lists):
            if theirs:
                mine.extend(_weighted(item, factor * item[0]) for item in theirs)


_NOTHING_ELSE: tuple[Any, ...] = ((),) * len(Form().lists)


def _weighted(item: tuple[Any, ...], weight: float) -> Any:
    return getattr(item, "_make", tuple)((weight, *item[1:]))
