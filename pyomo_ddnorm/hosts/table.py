"""Every method, in the order in which they are asked, with the options that each supports."""

import importlib
from enum import Enum, auto
from typing import NamedTuple

from pyomo_ddnorm.mechanisms import is_on
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.plans import Plan, Refusal
from pyomo_ddnorm.search.settings import Settings


class Role(Enum):
    SPECIALIST = auto()  # a host for one structure, which presolve must leave as it is
    OVER_SPECIALIST = auto()  # solves it through a specialist, so presolve must leave that too
    OUTER = auto()  # solves a problem through other problems
    GENERAL = auto()  # a host that takes what presolve and the others leave


class Method(NamedTuple):
    """`module` has the function `plan(problem, settings)`.

    It is imported when it is first asked, so a solve pays only for the libraries that it uses.
    """

    name: str
    module: str
    role: Role
    supports: frozenset[str] = frozenset()
    least_size: int = 0  # the fewest variables for which it is chosen unasked
    is_presolved: bool = True
    also_over: str | None = None  # the general host that is as fast underneath it as a specialist

    @property
    def mechanism(self) -> str:
        return f"method/{self.name}"

    def plan(self, problem: Problem, settings: Settings) -> Plan | Refusal:
        if not is_on(self.mechanism):
            return Refusal("it is switched off")
        for option, is_given, cause in _OPTIONS:
            if is_given(settings) and option not in self.supports:
                return Refusal(cause)
        return importlib.import_module(f"pyomo_ddnorm.{self.module}").plan(problem, settings)


TREE, CUTS, NO_DIAGRAMS = "record_tree", "cut_callback", "diagram='off'"
_OPTIONS = (
    (NO_DIAGRAMS, lambda given: given.diagram == "off", "it works by diagrams, and diagram='off'"),
    (TREE, lambda given: given.record_tree, "it records no tree, and record_tree=True"),
    (CUTS, lambda given: given.cut_callback is not None, "it takes no cuts from a cut_callback"),
)
_ALL = frozenset({TREE, CUTS, NO_DIAGRAMS})

# A specialist is faster at any size. But the general hosts close smaller models at once, which is
# not worth compiling one more host for. On groups they can stall at any size.
_SMALL = 24

METHODS = (
    Method("external", "hosts.external.host", Role.SPECIALIST, _ALL - {TREE}),
    Method("budget", "hosts.priced.budget", Role.SPECIALIST, _ALL - {CUTS}, _SMALL),
    Method("chain", "hosts.priced.chain", Role.SPECIALIST, _ALL - {CUTS, NO_DIAGRAMS}, _SMALL),
    Method("groups", "hosts.groups.host", Role.SPECIALIST, _ALL - {CUTS}),
    Method("linked", "hosts.priced.linked", Role.SPECIALIST, _ALL - {CUTS, NO_DIAGRAMS}, _SMALL),
    Method("shared", "search.outer.shared", Role.OVER_SPECIALIST, _ALL - {CUTS}),
    Method("apart", "search.outer.apart", Role.OUTER, _ALL - {TREE, CUTS}),
    Method("group_choices", "search.outer.groups", Role.OUTER, _ALL - {CUTS}),
    Method("levels", "search.outer.levels", Role.OUTER, _ALL - {TREE}),
    Method("tradeoff", "search.outer.tradeoff", Role.OUTER, _ALL - {TREE}),
    Method("tangents", "reformulate.lengths", Role.OUTER, _ALL - {TREE}),
    Method("nonlinear", "search.outer.nonlinear", Role.OUTER, _ALL - {CUTS}, also_over="quadratic"),
    Method("quadratic", "hosts.quadratic.host", Role.GENERAL, _ALL),
    Method("highs", "hosts.highs.host", Role.GENERAL, _ALL),
    Method("scip", "hosts.scip.host", Role.GENERAL, _ALL),
)
# The paper's branch-and-cut runs only when it is asked for, and over the LPs of the highs host.
_PAPER = Method("highs", "hosts.highs.paper", Role.GENERAL, _ALL, is_presolved=False)


def asked_for(settings: Settings) -> Method | None:
    """The host that the options name."""
    if settings.method == "paper":
        return _PAPER
    name = settings.host if settings.subsolver is None else "external"
    return next((method for method in METHODS if method.name == name), None)
