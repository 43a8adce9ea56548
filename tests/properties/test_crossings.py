"""Each way of solving, on the crossings of `crossings.py`, against a search in numpy.

By default every pair of lines meets at least once, ways included. With DDNORM_MODELS set, each way
also gets a crossing of any kind for each hundred of those, and 3000000 gives it all of them.
"""

import importlib.util
import itertools
import os
import random
import shutil
from functools import cache
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_ddnorm.mechanisms import measuring
from pyomo_ddnorm.search.outer import nonlinear
from pyomo_ddnorm.search.plans import UnsupportedModelError
from tests.properties.crossings import AXES, Crossing, SaturatingCrossing, SharedCrossing

MODELS = int(os.environ.get("DDNORM_MODELS", 0))
SEED = int(os.environ.get("DDNORM_SEED", 0))
NODES = 1000
PARTS = 1 + MODELS // 100_000  # so that the long mode can be shared out


class Way(NamedTuple):
    """Of the crossings that suit it, it must take and prove a `share`. It may refuse all others."""

    options: dict
    share: float
    suits: dict = {}  # the lines of some axes
    available: bool = True


def but(axis, *names):
    return [name for name in AXES[axis] if not any(part in name for part in names)]


TIES = ["inequality", "equation", "range"]
LINEAR = {"row": but("row", "nonlinear"), "shape": but("shape", "2")}
POLYHEDRAL = LINEAR | {"loss": ["quantile", "none"], "row": but("row", "nonlinear", "peaks")}
WAYS = {
    "auto": Way({}, 0.9),
    "no presolve": Way({"presolve": False}, 0.9),
    "quadratic": Way({"host": "quadratic"}, 0.9, LINEAR | {"loss": but("loss", "quantile")}),
    "highs": Way({"host": "highs"}, 0.9, LINEAR | {"loss": but("loss", "huber", "poisson")}),
    "scip": Way({"host": "scip"}, 0.9, available=bool(importlib.util.find_spec("pyscipopt"))),
    "paper": Way(
        {"method": "paper", "node_limit": 30},
        0.5,
        LINEAR
        | {"loss": ["squared", "distances", "none"], "row": but("row", "nonlinear", "least")},
    ),
    "budget": Way(
        {"host": "budget"},
        0.8,
        {"loss": ["distances", "none"], "shape": ["variables"], "row": ["none", *TIES]},
    ),
    "chain": Way(
        {"host": "chain"},
        0.9,
        {
            "loss": ["distances", "none"],
            "shape": ["variables", "differences"],
            "row": but("row", "nonlinear", "peaks", "switched"),
        },
    ),
    "segments": Way(
        {"host": "chain"},
        0.9,
        {
            "loss": ["huber by time"],
            "term": ["l0"],
            "shape": ["differences"],
            "row": ["none", "inequality", "equation", "range"],
        },
    ),
    "groups": Way(
        {"host": "groups"},
        0.9,
        {"loss": ["squared"], "use": ["price"], "shape": ["groups of 2"], "row": ["none"]},
    ),
    "linked": Way(
        {"host": "linked"},
        0.9,
        {"loss": ["distances", "none"], "shape": ["variables"], "row": ["all integers"]},
    ),
    "subsolver highs": Way({"subsolver": "highs"}, 0.9, POLYHEDRAL),
    "subsolver glpk": Way({"subsolver": "glpk"}, 0.9, POLYHEDRAL, bool(shutil.which("glpsol"))),
}


def suited(way):
    """The lines of each axis that suit a way."""
    return [list(WAYS[way].suits.get(axis, lines)) for axis, lines in AXES.items()]


def pairs(case):
    return set(itertools.combinations(enumerate(case), 2))


@cache
def cover():
    """Few cases (way, *crossing) that hold every pair of lines which can meet, chosen greedily."""
    rng, cases, left = random.Random(SEED), [], {}
    for way in WAYS:
        lines = [
            [(axis, name) for name in names] for axis, names in enumerate([[way], *suited(way)])
        ]
        for first, second in itertools.combinations(lines, 2):
            for pair in itertools.product(first, second):
                left.setdefault(pair, []).append(way)
    while left:
        pair, ways = next(iter(left.items()))
        trials = []
        for way in rng.choices(ways, k=60):
            trial = dict(enumerate([way, *map(rng.choice, suited(way))])) | dict(pair)
            trials.append(tuple(trial.values()))
        cases.append(max(trials, key=lambda case: len(pairs(case) & left.keys())))
        for met in pairs(cases[-1]):
            left.pop(met, None)
    return cases


@cache
def crossing(names, kind=Crossing):
    return kind(*names, seed=SEED)


class Verdict(NamedTuple):
    status: str
    beats_the_oracle: bool = False  # whose point is then too poor to expose a false bound


def verdict(names, options, is_due=True, kind=Crossing):
    """Checks all that an answer claims. If one is due, only a limit excuses having no point."""
    case = crossing(names, kind)
    m = case.model()
    try:
        found = pyo.SolverFactory("ddsbc").solve(m, options={"node_limit": NODES, **options}).ddsbc
    except UnsupportedModelError:
        return Verdict("refused")
    known = case.least_found
    assert found.bound <= known + 2e-6 * (1 + abs(known)), f"a point is worth {known}: {found}"
    if found.point is None:
        assert found.status == "node_limit" or not is_due, f"no point: {found} {found.notes}"
        return Verdict(found.status.value)
    x = np.array([v.value for v in m.x.values()])
    assert found.best == pytest.approx(pyo.value(m.cost), rel=1e-10, abs=1e-10)
    assert found.best == pytest.approx(case.worth(x, 1e-6, blur=1e-13), rel=1e-9, abs=1e-9)
    if found.status == "optimal":
        assert 0 <= found.best - found.bound <= 1.0001e-4 * abs(found.best) + 1e-9
    return Verdict(found.status.value, known > found.best + 1e-3 * (1 + abs(known)))


@pytest.mark.parametrize("part", range(PARTS))
@pytest.mark.parametrize("way", WAYS)
def test_every_answer_is_true_and_most_are_proved(way, part):
    if not WAYS[way].available:
        pytest.skip("it is not installed")
    everything = list(itertools.product(*AXES.values()))
    cases = [case[1:] for case in cover() if case[0] == way]
    cases += random.Random(SEED).sample(everything, min(MODELS // 100, len(everything)))[
        part::PARTS
    ]
    due = {names for names in cases if all(map(list.__contains__, suited(way), names))}
    verdicts, faults = {}, []
    for names in cases:
        try:
            verdicts[names] = verdict(names, WAYS[way].options, names in due)
        except Exception as error:
            faults.append(f"{names}: {error!r}")
    assert not faults, "\n".join(faults)
    unproved = {names: verdicts[names] for names in due if verdicts[names].status != "optimal"}
    assert len(due) - len(unproved) >= WAYS[way].share * len(due) > 0, unproved
    assert sum(found.beats_the_oracle for found in verdicts.values()) <= 2 + len(cases) / 10


@pytest.mark.skipif(not WAYS["scip"].available, reason="needs PySCIPOpt")
@pytest.mark.parametrize(
    "names",
    [
        ("poisson", "steps", "price", "groups of 1", "range"),
        ("huber", "steps", "limit", "groups of 1", "one integer"),
    ],
)
def test_what_stalls_the_quadratic_host_goes_on_even_if_no_lp_holds_its_loss(names):
    assert verdict(names, {}) == Verdict("optimal")


class Join(NamedTuple):
    """A mechanism that holds a fast search inside a larger model, and the lines that lead to it."""

    mechanism: str
    suits: dict
    kind: type = Crossing
    options: dict = {}


BUILT_IN = ["l0", "scad", "mcp", "capped l1"]
COUNTED_GROUPS = {"loss": ["squared", "distances"], "term": ["l0"]}
COUNTED_GROUPS["shape"] = [name for name in AXES["shape"] if name.startswith("groups")]
GENERAL = "quadratic", "highs", "scip"
SEPARATE = {"term": [*BUILT_IN, "lp"], "shape": ["variables"]}
JOINS = {
    "tied_variables": Join(
        "block/variables",
        SEPARATE | {"loss": ["distances", "none"], "row": TIES},
        options={"host": "budget"},
    ),
    "convex_costs": Join(
        "block/variables",
        SEPARATE | {"loss": ["none"], "row": ["none", *TIES]},
        SaturatingCrossing,
        {"host": "budget"},
    ),
    "switched_groups": Join(
        "block/switched",
        {
            "loss": ["distances", "none"],
            "term": ["l0"],
            "shape": ["groups of 2", "groups of inf"],
            "row": TIES,
        },
        options={"host": "budget"},
    ),
    "rows_apart": Join(
        "block/rows",
        SEPARATE | {"loss": ["none"], "use": ["limit"], "row": ["all integers"]},
        options={"host": "budget"},
    ),
    "tied_chain": Join(
        "block/chain",
        {"loss": ["distances"], "term": BUILT_IN, "shape": ["differences"], "row": TIES},
        options={"host": "chain"},
    ),
    "shared": Join(
        "method/shared",
        {"loss": ["distances"], "term": BUILT_IN, "shape": ["differences"], "row": ["none"]},
        SharedCrossing,
    ),
    "nonlinear": Join(
        "method/nonlinear",
        {
            "loss": ["squared", "distances", "huber"],
            "term": BUILT_IN,
            "shape": ["variables"],
            "row": ["nonlinear"],
        },
    ),
    "constrained_groups": Join("bounds/constrained_fits", COUNTED_GROUPS | {"row": TIES}),
    "convex_groups": Join(
        "cut/smoothed_lengths",
        {
            "loss": ["squared", "distances", "logistic", "none"],
            "term": ["bare norm"],
            "shape": ["groups of 2"],
            "row": TIES,
        },
    ),
}


@pytest.mark.parametrize("name", JOINS)
def test_each_way_of_joining(name, monkeypatch):
    monkeypatch.setattr(nonlinear, "_LEAST_ENTRIES", 0)
    mechanism, suits, kind, options = JOINS[name]
    cases = list(itertools.product(*(suits.get(axis, lines) for axis, lines in AXES.items())))
    cases = random.Random(SEED).sample(cases, min(len(cases), 4 + MODELS // 500))
    with measuring() as tallies:
        verdicts = {names: verdict(names, options, kind=kind).status for names in cases}
    assert set(verdicts.values()) == {"optimal"}, verdicts
    assert tallies[mechanism].successes >= len(cases) / 2
    if options:  # the host that was asked for has seldom needed another
        assert sum(tallies[f"method/{host}"].calls for host in GENERAL) <= len(cases) / 4
