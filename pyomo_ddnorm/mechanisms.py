"""Each mechanism has a name, a private switch, and a count of its calls, successes and work.

A mechanism is anything that a true answer can do without. Its name starts with its kind:
"reduction/", "method/", "block/", "cut/", "points/" or "bounds/". It runs through one of these:

    found = attempt("reduction/switches", merge_switches, problem)  # a true result is a success
    ledger.attempt("points/dive", dive, root)  # a better point or bound is a success
    if is_on("cut/envelope"): ...; count("cut/envelope", len(cuts) > 0)  # if no one call holds it

`python -m benchmarks ablate` solves inside `measuring` to learn what each one repays.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

Outcome = TypeVar("Outcome")


@dataclass
class Tally:
    """The work is in seconds, with those of the mechanisms that this one runs."""

    calls: int = 0
    successes: int = 0
    seconds: float = 0.0


@dataclass
class _Measurement:
    off: frozenset[str]
    tallies: defaultdict[str, Tally] = field(default_factory=lambda: defaultdict(Tally))


_measurements: list[_Measurement] = []


@contextmanager
def measuring(off: Iterable[str] = ()) -> Iterator[dict[str, Tally]]:
    """Switch some mechanisms off for the solves of this process, and count what the others do."""
    _measurements.append(_Measurement(frozenset(off)))
    try:
        yield _measurements[-1].tallies
    finally:
        _measurements.pop()


def is_on(name: str) -> bool:
    return not any(name in measurement.off for measurement in _measurements)


def count(name: str, succeeded: bool, seconds: float = 0.0) -> None:
    """Record one call."""
    for measurement in _measurements:
        tally = measurement.tallies[name]
        tally.calls += 1
        tally.successes += bool(succeeded)
        tally.seconds += seconds


def attempt(
    name: str,
    step: Callable[..., Outcome],
    *arguments: Any,
    succeeded: Callable[[Outcome], bool] = bool,
) -> Outcome | None:
    """step(*arguments), or None if the mechanism is switched off."""
    if not is_on(name):
        return None
    started = time.perf_counter()
    outcome = step(*arguments)
    count(name, succeeded(outcome), time.perf_counter() - started)
    return outcome
