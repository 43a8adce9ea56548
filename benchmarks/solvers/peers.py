"""The peers, and the formulations that each is given for an instance."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.cases.instance import Instance
from benchmarks.solvers import formulations, specialists
from benchmarks.solvers.answer import Answer, Task
from benchmarks.solvers.formulations import Style

MOST_COLUMNS = 400  # of a regression that SCIP is given
FORMULATIONS = (
    "plain",
    "boxed",
    "matrix",
    "indicators",
    "roots",
    "perspective",
    "unary",
)

Attempts = dict[str, Callable[[Task], Answer]]


class Peer(NamedTuple):
    package: str
    attempts: Callable[[Instance], Attempts]  # by name, the likeliest first; none if it is unfit


def _el0ps(instance: Instance) -> Attempts:
    return _native(specialists.el0ps, _is_l0_with_ridge(instance))


def _l0bnb(instance: Instance) -> Attempts:
    return _native(specialists.l0bnb, _is_l0_with_ridge(instance) and _is_least_squares(instance))


def _okridge(instance: Instance) -> Attempts:
    subset = instance.term.function == "l0" and instance.term.budget is not None
    return _native(specialists.okridge, subset and _is_least_squares(instance))


def _is_least_squares(instance: Instance) -> bool:
    return instance.fit is not None and not instance.fit.logistic


def _is_l0_with_ridge(instance: Instance) -> bool:
    fit, term = instance.fit, instance.term
    return term.function == "l0" and term.budget is None and fit is not None and fit.ridge > 0


def _native(method: specialists.Method, fits: bool) -> Attempts:
    return {"native": partial(specialists.solve, method=method)} if fits else {}


def _scip(instance: Instance) -> Attempts:
    if instance.fit is not None and (instance.fit.logistic or instance.size > MOST_COLUMNS):
        return {}
    styles = _styles(instance)
    return {name: partial(formulations.solve, style=style) for name, style in styles.items()}


def _styles(instance: Instance) -> dict[str, Style]:
    """The styles that are worth a try, the likeliest first."""
    plain = Style(factored=True)
    styles = {}
    if instance.whole:
        styles["unary"] = plain._replace(unary=True)
    if _is_l0_with_ridge(instance):
        styles["perspective"] = plain._replace(boxed=True, perspective=True)
    styles["plain"] = plain
    if instance.fit is not None:
        styles["boxed"] = plain._replace(boxed=True)
    elif instance.term.function == "lp":
        styles["roots"] = plain._replace(roots=True)
    elif np.max((instance.upper - instance.lower)[instance.scaled], initial=0) == math.inf:
        styles["indicators"] = plain._replace(indicators=True)
    if instance.covariance is not None:
        styles["matrix"] = Style()
    return styles


# In the order in which they run: the sooner a fast one runs, the more time a race saves.
PEERS = {
    "el0ps": Peer("el0ps", _el0ps),
    "okridge": Peer("okridge", _okridge),
    "l0bnb": Peer("l0bnb", _l0bnb),
    "scip": Peer("pyscipopt", _scip),
}
