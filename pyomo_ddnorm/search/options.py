"""The options that users give, checked and turned into `Settings`."""

import difflib
import math
import numbers
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.settings import HOSTS, Settings

MAX_WIDTH = 65_536
# A diagram keeps a few numbers for each state of each layer, and has a layer for each entry.
_BYTES_PER_STATE = 64
MAX_DIAGRAM_BYTES = 2 << 30

Check = Callable[[Any], Any]


def _real(value: Any) -> float:
    """Strings come from the command line."""
    try:
        if isinstance(value, numbers.Real | str) and not isinstance(value, bool):
            return float(value)
    except ValueError:
        pass
    return math.nan


def _amount(value: Any) -> float:
    if not _real(value) >= 0:
        raise ValueError("a number >= 0")
    return _real(value)


def _gap(value: Any) -> float:
    if not 0 <= _real(value) < math.inf:
        raise ValueError("a finite number >= 0")
    return _real(value)


def _count(value: Any, least: int = 1) -> int:
    if not (_real(value) >= least and _real(value) % 1 == 0):
        raise ValueError(f"a whole number >= {least}")
    return int(_real(value))


def _node_limit(value: Any) -> float:
    return math.inf if _real(value) == math.inf else _count(value, 0)


def _seed(value: Any) -> int:
    return _count(value, 0)


def _threads(value: Any) -> int:
    return _count(value, 0) or os.cpu_count() or 1


def _width(value: Any) -> int:
    if _count(value) > MAX_WIDTH:
        raise ValueError(f"at most {MAX_WIDTH}, the limit that keeps a diagram within memory")
    return _count(value)


def _flag(value: Any) -> bool:
    if str(value).lower() not in ("true", "false", "1", "0", "on", "off"):
        raise ValueError("True or False")
    return str(value).lower() in ("true", "1", "on")


def _one_of(*choices: str) -> Check:
    def check(value: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            raise ValueError("one of " + ", ".join(map(repr, choices)))
        return value

    return check


def _executor(value: Any) -> Any:
    if hasattr(value, "get_executor"):  # a Dask client
        return value.get_executor(pure=False)
    if not hasattr(value, "submit"):
        raise ValueError("a concurrent.futures.Executor or a Dask client")
    return value


def _function(value: Any) -> Any:
    if not callable(value):
        raise ValueError("a function")
    return value


def _name(value: Any) -> str:
    if not isinstance(value, str) or not value:
        raise ValueError("the name of a solver that Pyomo knows")
    return value


def _mapping(value: Any) -> dict[str, Any]:
    if not hasattr(value, "items"):
        raise ValueError("a dict")
    return dict(value.items())


OPTIONS: dict[str, tuple[Check, str]] = {
    "rel_gap": (_gap, "Stop when (best - bound) / |best| is at most this."),
    "abs_gap": (_gap, "Stop when best - bound is at most this."),
    "time_limit": (_amount, "Seconds, with reading the model but without compiling."),
    "node_limit": (_node_limit, "The most nodes to search."),
    "threads": (_threads, "Threads that search the tree. 0 means one for each core."),
    "executor": (_executor, "A concurrent.futures.Executor or Dask client that searches the tree."),
    "host": (_one_of("auto", *HOSTS), "The relaxation and the tree to use."),
    "presolve": (_flag, "Whether to rewrite the model before the search."),
    "width": (_width, "The most states in a layer of a diagram."),
    "separation": (_one_of("min_norm", "subgradient", "lp"), "How diagram cuts are found."),
    "method": (_one_of("auto", "paper"), "'paper' follows the published recipe."),
    "diagram": (_one_of("auto", "on", "off"), "Whether to use diagrams."),
    "max_open_nodes": (_count, "Beyond this many open nodes, the search goes depth first."),
    "seed": (_seed, "Another one gives the search for points other random choices."),
    "record_tree": (_flag, "Keep a record of each node."),
    "subsolver": (_name, "Another solver, by its name in Pyomo, that searches the tree."),
    "subsolver_options": (_mapping, "Options that go to the subsolver as they are."),
    "cut_callback": (_function, "Given a relaxation's values, returns linear inequalities."),
    "incumbent_callback": (_function, "Given each better point. A true result stops the search."),
    "partition": (_function, "Given a variable and its bounds, returns breakpoints."),
    "branch_callback": (_function, "Given values and domains, returns a variable and a value."),
}
# What HiGHS, GLPK and CBC call them, so that a script for those needs no change.
_ALIASES = {
    "mip_rel_gap": "rel_gap",
    "mipgap": "rel_gap",
    "ratioGap": "rel_gap",
    "mip_abs_gap": "abs_gap",
    "tmlim": "time_limit",
    "seconds": "time_limit",
    "mip_max_nodes": "node_limit",
}


def require_known(names: Iterable[str], known: Iterable[str] = OPTIONS) -> None:
    known = list(known)
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(str(name).lower(), known, n=1, cutoff=0.75)
            hint = f"Did you mean {close[0]!r}? " if close else ""
            raise ValueError(
                f"ddsbc has no option {name!r}. {hint}The options are {', '.join(known)}."
            )


def checked(name: str, value: Any) -> Any:
    try:
        return OPTIONS[name][0](value)
    except ValueError as error:
        raise ValueError(f"option {name!r} must be {error}, not {value!r}") from None


def settings_from(*layers: Mapping[str, Any]) -> Settings:
    """Later layers override earlier ones. None stands for an option that is not given."""
    given: dict[str, Any] = {}
    for spelled in layers:
        layer = {_ALIASES.get(name, name): value for name, value in spelled.items()}
        require_known(layer)
        given |= {name: checked(name, value) for name, value in layer.items() if value is not None}
    settings = Settings(**given)
    for name in ("host", "method", "executor", "record_tree") if settings.subsolver else ():
        if getattr(settings, name) != getattr(Settings, name):
            raise ValueError(
                f"option {name!r} is for ddsbc's own tree, so it rules out 'subsolver'"
            )
    if settings.method == "paper" and settings.host not in ("auto", "highs"):
        raise ValueError(f"method='paper' runs on host 'highs', not on '{settings.host}'")
    for name in ("partition", "branch_callback"):
        if name in given and settings.method != "paper":
            raise ValueError(f"option {name!r} needs method='paper'")
    if settings.subsolver_options and not settings.subsolver:
        raise ValueError("option 'subsolver_options' needs a 'subsolver'")
    return settings


def require_room(settings: Settings, problem: Problem) -> None:
    """Refuses a width, other than the default, at which a problem's diagrams do not fit."""
    layers = int((problem.entries.owner != OBJECTIVE).sum())
    widest = max(MAX_DIAGRAM_BYTES // (_BYTES_PER_STATE * max(layers, 1)), Settings.width)
    if settings.width > widest and settings.diagram != "off":
        raise ValueError(
            f"option 'width' is {settings.width}, but for {layers} entries in scale constraints "
            f"the limit is {widest}, which keeps the diagrams within {MAX_DIAGRAM_BYTES >> 30} GiB"
        )


def parse(text: str) -> dict[str, str]:
    """Options as the command line gives them: "rel_gap=1e-6 host=highs"."""
    options = {}
    for word in text.strip("\"'").split():
        name, equals, value = word.partition("=")
        if not equals:
            raise ValueError(f"an option must look like name=value, not {word!r}")
        options[name] = value.strip("\"'")
    return options
