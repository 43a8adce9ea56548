"""Warnings for pandas objects that are paired by position, although their labels disagree."""

from collections.abc import Mapping, Sequence
from typing import Any

from pyomo_ddnorm.modeling.errors import warn


def check_indices(caller: str, given: Mapping[str, Any]) -> None:
    """Compares the row labels of the arguments that are pandas objects."""
    labelled = [(name, item.index) for name, item in given.items() if hasattr(item, "iloc")]
    for name, index in labelled[1:]:
        if not index.equals(labelled[0][1]):
            check_labels(caller, (labelled[0][0], name), list(labelled[0][1]), list(index))


def check_labels(
    caller: str, names: tuple[str, str], first: Sequence[Any], second: Sequence[Any]
) -> None:
    """Different lengths are left to the caller, for whom they are an error."""
    clashes = ((a, b) for a, b in zip(first, second) if str(a) != str(b) and not _same(a, b))
    if len(first) == len(second) and (clash := next(clashes, None)):
        warn(
            f"{caller}: the labels of {names[0]} and {names[1]} disagree, and they are paired by "
            f"position, so {clash[0]!r} goes with {clash[1]!r}. Align them, or pass arrays if that "
            "is meant."
        )


def _same(a: Any, b: Any) -> bool:
    return (a == b) is True  # pandas' missing value is neither
