"""Scale functions beside formulas of their own, written for arrays."""

import numpy as np

from pyomo_ddnorm.scales.base import Stretched
from pyomo_ddnorm.scales.capped_l1 import CappedL1
from pyomo_ddnorm.scales.l0 import L0
from pyomo_ddnorm.scales.log_sum import LogSum
from pyomo_ddnorm.scales.lp import Lp
from pyomo_ddnorm.scales.mcp import Mcp
from pyomo_ddnorm.scales.scad import Scad


def _scad(x):
    t = abs(x)
    return np.where(t <= 0.5, t / 2, np.where(t <= 1.5, (3 * t - t * t - 0.25) / 4, 0.5))


BUILT_IN = {
    "l0": (L0(), lambda x: 1.0 * (x != 0)),
    "half": (Lp(0.5), lambda x: np.sqrt(abs(x))),
    "tenth": (Lp(0.1), lambda x: abs(x) ** 0.1),
    "l1": (Lp(1), abs),
    "l2": (Lp(2), np.square),
    "cube": (Lp(3), lambda x: abs(x) ** 3),
    "scad": (Scad(0.5, 3), _scad),
    "mcp": (Mcp(1, 2), lambda x: np.where(abs(x) < 2, abs(x) - x * x / 4, 1)),
    "capped": (CappedL1(0.7), lambda x: np.minimum(abs(x), 0.7)),
    "log": (Stretched(LogSum(0.6), -2), lambda x: np.log(1 + abs(x) / 0.3)),
}

OWN = {
    "root": lambda x: np.sqrt(abs(x)),
    "lopsided": lambda x: np.where(x > 0, np.sqrt(abs(x)), 2 * abs(x)),
    "stairs": lambda x: np.ceil(2 * abs(x)) / 2,
    "fee": lambda x: 0.5 * (x > 0) + 0.2 * (x < 0) + 0.3 * abs(x) + 0.7 * (x > 1.1),
    "closed_above": lambda x: 0.2 * abs(x) + 1.0 * (abs(x) >= 0.8),
    "welsch": lambda x: 1 - np.exp(-x * x),
    "explosive": lambda x: np.exp(abs(x)) - 1,
}
