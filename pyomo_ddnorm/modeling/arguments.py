"""Turning what a user passes to a term into one item for each entry."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from pyomo.common.numeric_types import check_if_numeric_type, native_numeric_types
from pyomo.core.base import Param
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr import NumericValue

from pyomo_ddnorm.modeling.errors import ModelError, brief
from pyomo_ddnorm.modeling.labels import check_indices, check_labels


class Vector:
    """The entries of a term's `x`, and their indices where they have any."""

    def __init__(self, term: str, x: Any) -> None:
        self.term = term
        self._keys: list[Any] | None = None
        self._by_position: dict[str, Any] = {}
        if isinstance(x, IndexedComponent) and x.is_indexed() and not x.is_constructed():
            raise ModelError(f"{term}: '{x.name}' is not constructed yet. Use a rule.")
        if isinstance(x, IndexedComponent_slice):
            x = dict(x.wildcard_items())
        self._is_series = _is_series(x)
        if _is_keyed(x) or self._is_series:
            self._keys = list(x.keys())
        self.entries = _items(x) if _is_collection(x) else [x]
        samples = dict(zip(map(type, self.entries), self.entries)).values()
        if any(map(_is_collection, samples)):  # such as [m.x, m.y]
            self._keys = None
            self.entries = [entry for part in self.entries for entry in Vector(term, part).entries]
        elif not all(isinstance(entry, NumericValue) for entry in samples):
            if label := next((entry for entry in self.entries if isinstance(entry, str)), None):
                raise ModelError(
                    f"{term}: an entry must be a number or a scalar Pyomo expression, not "
                    f"{label!r}. Looping over an indexed variable gives its indices: pass the "
                    "variable itself, or its values()."
                )
            self.entries = [self._numeric(e, f"entry {k}") for k, e in enumerate(self.entries)]

    def __len__(self) -> int:
        return len(self.entries)

    def labellings(self) -> list[list[Any]]:
        """The ways to label the entries: by the keys of x, and by their own indices."""
        found = [] if self._keys is None else [self._keys]
        owners = {id(e.parent_component()) if _is_member(e) else None for e in self.entries}
        if len(owners) == 1 and None not in owners:
            found.append([entry.index() for entry in self.entries])
        return found

    def check_labels(self, name: str, labels: list[Any]) -> None:
        """Warns if labels that are about to go by position are, in part, those of x."""
        shared = [own for own in self.labellings() if not set(own).isdisjoint(labels)]
        if shared and labels != list(range(len(labels))):
            check_labels(self.term, ("x", name), shared[0], labels)
        elif self._is_series and self._keys:
            check_labels(self.term, ("x", name), self._keys, labels)

    def spread(self, name: str, given: Any) -> list[Any]:
        """One item for each entry. Labelled items go by label, and all others by position."""
        if not _is_collection(given):
            return [given] * len(self)
        if _is_keyed(given) or _is_series(given):
            known = _keys(given)
            for labels in self.labellings():
                if all(label in known for label in labels):
                    return [given[label] for label in labels]
            if _is_keyed(given) and self._keys is not None:
                missing = next(key for key in self._keys if key not in known)
                raise ModelError(f"{self.term}: {name} has no item for the index {missing!r}")
            if _is_series(given):
                self.check_labels(name, list(given.index))
                self._by_position[name] = given
                check_indices(self.term, self._by_position)
        items = _items(given)
        if len(items) != len(self):
            raise ModelError(
                f"{self.term}: {name} has {len(items)} items, but x has {len(self)} entries"
            )
        return items

    def parameter(self, name: str, given: Any) -> list[Any]:
        """One number, or expression of Params, for each entry."""
        if not _is_collection(given):
            return [self._numeric(given, name)] * len(self)
        return [self._numeric(item, name) for item in self.spread(name, given)]

    def weights(self, given: Any) -> list[Any]:
        weights = self.parameter("weights", given)
        for entry, weight in zip(self.entries, weights):
            if is_number(weight) and not 0 <= weight < np.inf:
                raise ModelError(
                    f"{self.term}: the weight of {brief(entry)} is {weight}, "
                    "but it must be finite and not negative"
                )
        return weights

    def _numeric(self, item: Any, role: str) -> Any:
        return numeric(item, f"{self.term}: {role}")


def numeric(item: Any, role: str) -> Any:
    """A Python number or a Pyomo expression."""
    if isinstance(item, np.generic | np.ndarray) and item.ndim == 0:
        item = item.item()
    if isinstance(item, bool):
        return int(item)
    if isinstance(item, NumericValue) and not item.is_indexed():
        return item() if item.is_constant() else item
    if is_number(item) or (not _is_collection(item) and check_if_numeric_type(item)):
        return item
    raise ModelError(f"{role} must be a number or a scalar Pyomo expression, not {brief(item)}")


def is_number(item: Any) -> bool:
    return item.__class__ in native_numeric_types


def listed(given: Any, labels: list[Any]) -> list[Any] | None:
    """The items of a collection, by label if it has all these, or None for anything else."""
    if labels and _is_keyed(given) and all(label in _keys(given) for label in labels):
        return [given[label] for label in labels]
    return _items(given) if _is_collection(given) else None


def _is_keyed(given: Any) -> bool:
    return isinstance(given, Mapping) or isinstance(given, IndexedComponent) and given.is_indexed()


def _keys(given: Any) -> Any:
    """Something that tells which keys there are. A Param's need not have values yet."""
    return given.index_set() if isinstance(given, IndexedComponent) else given


def _is_series(given: Any) -> bool:
    return hasattr(given, "iloc") and given.ndim == 1


def _is_member(entry: Any) -> bool:
    return not is_number(entry) and entry.is_component_type() and entry.index() is not None


def _is_collection(given: Any) -> bool:
    if isinstance(given, IndexedComponent):
        return given.is_indexed() or not isinstance(given, NumericValue)
    if isinstance(given, np.ndarray):
        return given.ndim > 0
    return isinstance(given, Iterable) and not isinstance(given, str | NumericValue)


def _items(given: Any) -> list[Any]:
    if isinstance(given, IndexedComponent_slice):
        return list(given)
    if _is_keyed(given):
        return (
            [given[key] for key in given.index_set()]
            if isinstance(given, Param)
            else list(given.values())
        )
    if isinstance(given, np.ma.MaskedArray):
        given = np.ma.filled(given.astype(float), np.nan)
    return np.asarray(given).ravel().tolist() if hasattr(given, "__array__") else list(given)
