"""Every case, by "family/name"."""

import math
from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

from benchmarks.cases.files import Folder, MissingData
from benchmarks.cases.instance import Instance, Term
from benchmarks.cases.recipes import (
    Classification,
    Control,
    Library,
    Network,
    Portfolio,
    Recipe,
    Regression,
    Sensing,
)
from benchmarks.cases.synthetic import Design
from benchmarks.cases.written.budgets import BUDGETS
from benchmarks.cases.written.case import Written
from benchmarks.cases.written.fits import FITS, GROUPS
from benchmarks.cases.written.milps import MILPS
from benchmarks.cases.written.nonlinear import NONLINEAR
from benchmarks.cases.written.series import KINKS, SERIES
from benchmarks.cases.written.spellings import SPELLINGS


def l0(**use: Any) -> Term:
    return Term("l0", **use)


def half(**use: Any) -> Term:
    return Term("lp", {"p": 0.5}, **use)


def scad(lam: float, gamma: float = 3.7, **use: Any) -> Term:
    return Term("scad", {"lam": lam, "gamma": gamma}, **use)


def mcp(lam: float, gamma: float = 3, **use: Any) -> Term:
    return Term("mcp", {"lam": lam, "gamma": gamma}, **use)


def _raw(name: str, data: str | Design | None = None) -> dict[str, Recipe]:
    """The paper's two settings of SCAD, on unscaled data."""
    terms = {f"{name}-1": scad(1, 3), f"{name}-10": scad(10, 30)}
    return {key: Regression(data or name, term, length=None) for key, term in terms.items()}


def _folded(data: str | Design, term: Term) -> Recipe:
    """The mean squared error over 2, on data of variance 1."""
    return Regression(data, term, length=math.sqrt(0.5))


WRITTEN = {
    "fits": FITS,
    "groups": GROUPS,
    "budgets": BUDGETS,
    "changes": SERIES,
    "kinks": KINKS,
    "milp": MILPS,
    "spellings": SPELLINGS,
    "nonlinear": NONLINEAR,
}
FAMILIES: dict[str, Mapping[str, Recipe | Written]] = {
    "paper": {
        **_raw("admission"),
        **_raw("communities"),
        **_raw("landsat"),
        **_raw("sonar"),
        **_raw("urban"),
        **_raw("synthetic4000x384", Design(4000, 384, 40, 0.8, 5, seed=1)),
    },
    "folded": {
        "diabetes10-half": _folded("diabetes10", half(multiplier=0.03)),
        "diabetes10-scad": _folded("diabetes10", scad(0.05)),
        "diabetes64-mcp": _folded("diabetes64", mcp(0.1)),
        "diabetes64-scad": _folded("diabetes64", scad(0.1)),
        "landsat-mcp": _folded("landsat", mcp(0.05)),
        "landsat-scad": _folded("landsat", scad(0.05)),
        "sonar-mcp": _folded("sonar", mcp(0.12)),
        "synthetic300x40-scad": _folded(Design(300, 40, 8, 0.7, 3, seed=2), scad(0.05)),
        "synthetic1000x200-mcp": _folded(Design(1000, 200, 10, 0.3, 3, seed=3), mcp(0.06)),
    },
    "l0ridge": {
        "diabetes64": Regression("diabetes64", l0(multiplier=0.005), ridge=0.05),
        "riboflavin": Regression("riboflavin", l0(multiplier=0.04), ridge=2.0),
        "synthetic500x1000": Regression(
            Design(500, 1000, 10, 0.5, 5, seed=5), l0(multiplier=0.01), ridge=0.05
        ),
        "synthetic1000x10000": Regression(
            Design(1000, 10_000, 10, 0.1, 5, seed=6), l0(multiplier=0.01), ridge=0.1
        ),
    },
    "logistic": {
        "ionosphere-l0": Classification("ionosphere", l0(multiplier=5), ridge=5.0),
        "wdbc-l0": Classification("wdbc", l0(multiplier=8), ridge=5.0),
        "wdbc-k3": Classification("wdbc", l0(budget=3), ridge=1.0),
    },
    "subset": {
        "diabetes64-k5": Regression("diabetes64", l0(budget=5)),
        "diabetes64-k8": Regression("diabetes64", l0(budget=8)),
        "landsat-k10": Regression("landsat", l0(budget=10)),
        "sonar-k6": Regression("sonar", l0(budget=6)),
        "synthetic5000x500-k10": Regression(
            Design(5000, 500, 10, 0.7, 5, seed=7), l0(budget=10), ridge=0.001
        ),
        "synthetic10000x2000-k10": Regression(
            Design(10_000, 2000, 10, 0.5, 5, seed=8), l0(budget=10), ridge=0.001
        ),
    },
    "ball": {
        "diabetes10-half": Regression("diabetes10", half(budget=1.5)),
        "diabetes10-scad": Regression("diabetes10", scad(0.1, budget=0.06)),
        "landsat-half": Regression("landsat", half(budget=1.5)),
        "landsat-mcp": Regression("landsat", mcp(0.1, budget=0.05)),
        "sonar-half": Regression("sonar", half(budget=1.5)),
    },
    "portfolio": {
        f"port{market}-k{assets}": Portfolio(f"port{market}.txt", l0(budget=assets))
        for market, assets in [(1, 5), (2, 5), (2, 10), (3, 5), (4, 5), (4, 10), (5, 5)]
    },
    "linear": {
        "adlittle-half": Library("adlittle", half(multiplier=100)),
        "adlittle-l0": Library("adlittle", l0(budget=30)),
        "afiro-l0": Library("afiro", l0(budget=11)),
        "egout-scad": Library("egout", scad(2)),
        "flugpl-half": Library("flugpl", half(multiplier=500)),
        "rgn-l0": Library("rgn", l0(multiplier=3)),
        "sensing12x30-half": Sensing(12, 30, 5, seed=1, term=half()),
        "sensing12x30-l0": Sensing(12, 30, 5, seed=1, term=l0()),
        "sensing20x50-mcp": Sensing(20, 50, 7, seed=2, term=mcp(1, 2)),
    },
    "network": {
        "fixed15": Network(15, seed=1, term=l0()),
        "fixed30": Network(30, seed=2, term=l0()),
        "half15": Network(15, seed=3, term=half()),
        "half25": Network(25, seed=4, term=half()),
        "discount15": Network(15, seed=5, term=mcp(0.5, 16)),
        "uneven10-fixed": Network(10, seed=6, term=l0(), uneven=True),
        "uneven10-half": Network(10, seed=7, term=half(), uneven=True),
    },
    "minlp": {
        "alan-l0": Library("alan", l0(budget=2)),
        "ex1263-l0": Library("ex1263", l0(multiplier=0.3)),
        "ex2_1_1-scad": Library("ex2_1_1", scad(0.3, 3, budget=0.45)),
        "fuel-scad": Library("fuel", scad(10)),
        "haverly-half": Library("ex5_2_2_case1", half(budget=40)),
        "meanvarx-l0": Library("meanvarx", l0(budget=8)),
        "sep1-mcp": Library("sep1", mcp(2)),
        "syn05m-mcp": Library("syn05m", mcp(2, multiplier=5)),
        "synthes3-half": Library("synthes3", half(multiplier=2)),
    },
    "control": {
        "price32-k4": Control(32, seed=1, term=l0(budget=4)),
        "price48-l0": Control(48, seed=2, term=l0(multiplier=0.5)),
        "level30-k4": Control(30, seed=3, term=l0(budget=4), tracks=True),
        "level40-l0": Control(40, seed=4, term=l0(multiplier=0.5), tracks=True),
    },
    "frontier": {
        **_raw("ct682"),
        "synthetic100x200-mcp": _folded(Design(100, 200, 4, 0.3, 10, seed=4), mcp(0.1)),
    },
    "long": {
        "synthetic300x100-scad": _folded(Design(300, 100, 20, 0.7, 3, seed=2), scad(0.05)),
        "synthetic200x80-k10": Regression(Design(200, 80, 20, 0.8, 1, seed=2), l0(budget=10)),
        "sensing24x56-l0": Sensing(24, 56, 11, seed=1, term=l0()),
        "sensing24x56-half": Sensing(24, 56, 11, seed=1, term=half()),
    },
    **WRITTEN,
}
CASES = {
    f"{family}/{name}": recipe
    for family, members in FAMILIES.items()
    for name, recipe in members.items()
}


def family_of(case: str) -> str:
    return case.partition("/")[0]


def matches(case: str, pattern: str) -> bool:
    """A pattern is a family's name, or a wildcard pattern over "family/name"."""
    return pattern == family_of(case) or fnmatchcase(case, pattern)


class Selection:
    """The cases that match any pattern. Iteration builds them, and notes those with no data."""

    def __init__(self, patterns: Sequence[str], folder: Folder) -> None:
        self.names = [case for case in CASES if any(matches(case, p) for p in patterns)]
        self.folder = folder
        self.skipped: dict[str, str] = {}

    def __iter__(self) -> Iterator[tuple[str, Instance | Written]]:
        for case in self.names:
            try:
                yield case, CASES[case].build(self.folder)
            except MissingData as reason:
                self.skipped[case] = str(reason)

    def check_files(self) -> None:
        """Raise BadData now, rather than many minutes into a run."""
        for _ in self:
            pass
