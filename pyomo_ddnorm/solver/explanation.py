"""What `explain_infeasibility` returns, and how it reads."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr import identify_variables

from pyomo_ddnorm.modeling.errors import brief

_MOST_LINES = 20  # of each kind
_MOST_NAMES = 8


class Bound(NamedTuple):
    """The "lower" or "upper" bound of a variable."""

    variable: Any
    side: str

    @property
    def key(self) -> tuple[int, str]:
        return id(self.variable), self.side

    def __eq__(self, other: object) -> bool:
        """By identity, as == on Pyomo's variables makes an expression."""
        return isinstance(other, tuple) and len(other) == 2 and Bound(*other).key == self.key

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self.key)

    def __repr__(self) -> str:
        return f"({self.variable.name}, {self.side!r})"


@dataclass(repr=False, eq=False)
class Explanation:
    """`infeasible` is None if that was not decided. `doubts` say what else was not."""

    infeasible: bool | None
    constraints: list[Any] = field(default_factory=list)
    bounds: list[Bound] = field(default_factory=list)
    limits: dict[Any, float] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._text = "\n".join(self._lines())  # now, as the model is about to be mended

    def __str__(self) -> str:
        return self._text

    __repr__ = __str__

    def _lines(self) -> Iterator[str]:
        if self.infeasible is None:
            yield "It was not decided whether the model is infeasible."
        elif not self.infeasible:
            yield "The model is feasible: its constraints and bounds can all hold."
        else:
            yield from self._conflict()
        yield from self.doubts

    def _conflict(self) -> Iterator[str]:
        yield "The model is infeasible, because these cannot hold together:"
        yield from _some(self.constraints, "constraints", _constraint_line)
        yield from _some(self.bounds, "bounds", _bound_line)
        variables = variables_in(self.constraints, include_fixed=True)
        if fixed := [x for x in variables if x.fixed]:
            yield f"That is with {_listed(f'{x.name} fixed at {x.value:.10g}' for x in fixed)}."
        variables += [bound.variable for bound in self.bounds]
        if whole := {x.name: None for x in variables if x.is_integer() and not x.fixed}:
            yield f"Only whole values are allowed for {_listed(whole)}."
        if not self.doubts:
            yield "Without any one of them, the others can hold."
        for constraint, limit in list(self.limits.items())[:_MOST_LINES]:
            now = constraint.ub if constraint.has_ub() else constraint.lb
            yield (
                f"They can all hold if the limit of '{constraint.name}' is {limit:.10g} instead of "
                f"{now + 0.0:.10g}."
            )


def variables_in(constraints: list[Any], include_fixed: bool = False) -> list[Any]:
    """Each once, in the order in which they turn up. A constraint may be a special ordered set."""
    found: dict[int, Any] = {}
    for constraint in constraints:
        is_plain = isinstance(constraint, ConstraintData)
        held = identify_variables(constraint.expr) if is_plain else constraint.get_variables()
        found.update((id(x), x) for x in held if include_fixed or not x.fixed)
    return list(found.values())


def _constraint_line(constraint: Any) -> str:
    if not isinstance(constraint, ConstraintData):
        return f"{constraint.name}: a special ordered set of level {constraint.level}"
    lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
    text = brief(body)
    if lower is None or upper is None:
        text += f" <= {upper:.10g}" if lower is None else f" >= {lower:.10g}"
    else:
        text = (
            f"{text} == {upper:.10g}"
            if lower == upper
            else f"{lower:.10g} <= {text} <= {upper:.10g}"
        )
    return f"{constraint.name}: {text}"


def _bound_line(bound: Bound) -> str:
    x = bound.variable
    relation = f">= {x.lb:.10g}" if bound.side == "lower" else f"<= {x.ub:.10g}"
    return f"the bound {x.name} {relation}"


def _some(items: list[Any], kind: str, line: Any) -> Iterator[str]:
    yield from (f"  {line(item)}" for item in items[:_MOST_LINES])
    if len(items) > _MOST_LINES:
        yield f"  and {len(items) - _MOST_LINES} more, which are in .{kind}"


def _listed(phrases: Iterable[str]) -> str:
    phrases = list(phrases)
    more = len(phrases) - _MOST_NAMES
    return ", ".join(phrases[:_MOST_NAMES]) + (f" and {more} more" if more > 0 else "")
