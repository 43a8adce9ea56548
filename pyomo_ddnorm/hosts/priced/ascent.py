"""The best prices for one node, and the mixture of solutions that meets the ties at them.

A few ties take cutting planes in a moving box. Many take BFGS, whose steps cost little and which
does well where the costs are curved.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import optimize

from pyomo_ddnorm.hosts.priced.dual import Trial
from pyomo_ddnorm.hosts.priced.master import Master, add_solution
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.bfgs import bfgs_values

_FEW_TIES = 12
_PLANES_PER_TIE = 60
_NEAR, _GROWTH = 0.03, 3.0  # the first box as a share of the prices, and what a full step adds
_MOST_STEPS, _PATIENCE = 2000, 20  # of BFGS: in all, and those over which its gain is judged
_RETREATS, _RETREAT = 6, 0.3  # from prices that leave no least cost, and the share of the way kept


class Aims(NamedTuple):
    """The ascent stops at `limit`, or when it can gain no more than `enough` says of a value.

    Where no mixture meets the ties, prices rise without end. So it also stops beyond `hopeless`.
    """

    limit: float
    enough: Callable[[float], float]
    hopeless: float = math.inf


def master_for(units: Floats, least: Floats, most: Floats) -> Master:
    """One serves all nodes. Of so many ties that it takes no planes, it holds only the scales."""
    if len(units) > _FEW_TIES:
        return Master.with_room(0, units[:0], least, most)._replace(units=units)
    return Master.with_room(_PLANES_PER_TIE * (len(units) + 1), units, least, most)


class _Ended(Exception):
    """No further trial would help."""


class Ascent:
    """`top` is the trial with the best bound. The `weights` are those of the trials in `mixed`."""

    def __init__(
        self, trial_at: Callable[[Floats], Trial], first: Trial, aims: Aims, master: Master
    ) -> None:
        self._trial_at = trial_at
        self._aims = aims
        self._master = master
        self.trials = [first]
        self.top = first
        self.mixed, self.weights = [first], np.ones(1)

    def run(self) -> None:
        """If a block is `Stopped`, so is this, and `top` stands."""
        ties = len(self.top.prices)
        if not ties or self._is_final(self.top):
            return
        if ties > _FEW_TIES:
            with suppress(_Ended):
                self._by_bfgs()
            if not self._is_final(self.top):
                self._mix()
        else:
            self._by_planes()

    def _try(self, prices: Floats) -> Trial:
        trial = self._trial_at(prices)
        self.trials.append(trial)
        if trial.bound > self.top.bound:
            self.top = trial
        return trial

    def _try_towards(self, start: Floats, prices: Floats) -> tuple[Trial, float]:
        """A trial, and its share of the way. Too high a price may leave a cost no least value."""
        trial, share = self._try(prices), 1.0
        for _ in range(_RETREATS):
            if trial.bound > -math.inf:
                break
            share *= _RETREAT
            trial = self._try(start + share * (prices - start))
        return trial, share

    def _is_final(self, trial: Trial) -> bool:
        aims = self._aims
        return trial.bound >= aims.limit or trial.bound > aims.hopeless or trial.value == math.inf

    def _first_step(self) -> float:
        """In prices times units: a share of the present ones, or what would close the gap."""
        top, limit, master = self.top, self._aims.limit, self._master
        if step := _NEAR * float(np.abs(top.prices) @ master.units) / len(top.prices):
            return step
        gap = limit - top.value if limit < math.inf else abs(top.value)
        pulls = np.clip(top.excess / master.units, master.least, master.most)
        return float(abs(gap) or 1.0) / (float(np.abs(pulls).sum()) or 1.0)

    def _by_planes(self) -> None:
        master = self._master
        ties = len(master.units)
        room = len(master.costs) - 2 * ties
        planes: list[Trial] = []
        trial = highest = self.top
        origin, radius, enough = highest.cost, self._first_step(), self._enough(highest)
        last = math.nan
        while True:
            planes.append(trial)
            line = len(planes) - 1, float(trial.cost - origin), trial.excess
            target = float(highest.value - origin + enough)
            prices = np.empty(ties)
            hope, radius, is_confined = add_solution(
                master, *line, highest.prices, radius, target, 1e-3 * enough, prices
            )
            is_stuck = hope == last and np.array_equal(prices, trial.prices)
            if hope <= target or len(planes) == room or is_stuck:
                break
            trial, share = self._try_towards(highest.prices, prices)
            if self._is_final(trial) or trial.bound == -math.inf:
                break
            if share < 1:
                radius, is_confined = share * radius, False
            last = hope
            if trial.value > highest.value:
                radius *= _GROWTH if is_confined else 1.0
                highest, enough = trial, self._enough(trial)
        basics = zip(master.basis.tolist(), master.inverse[:, 0].tolist())
        if mixed := [(planes[c - 2 * ties], w) for c, w in basics if c >= 2 * ties and w > 0]:
            self.mixed = [trial for trial, _ in mixed]
            self.weights = np.array([weight for _, weight in mixed])
            self.weights /= self.weights.sum()

    def _enough(self, trial: Trial) -> float:
        """A gain that is small beside what rounding takes is not worth a trial either."""
        rounding = trial.value - trial.bound if trial.bound > -math.inf else 0.0
        return float(max(self._aims.enough(trial.value), 0.01 * rounding))

    def _by_bfgs(self) -> None:
        """Prices and values are scaled so that the first step is a fair one.

        A price of the wrong sign counts as 0, and is charged for its distance from that.
        """
        master, start = self._master, self.top
        ties = len(master.units)
        scales = self._first_step() * math.sqrt(ties) / master.units
        pulls = self._pulls(start)
        size = float(np.linalg.norm(pulls * scales))

        def negated(scaled: Floats) -> tuple[float, Floats]:
            allowed = np.clip(scaled, master.least, master.most)
            if self._is_final(trial := self._try(allowed * scales)):
                raise _Ended
            wrong = np.sign(scaled - allowed) / math.sqrt(ties)
            slopes = np.where(wrong, wrong, -self._pulls(trial) * scales / size)
            return float(wrong @ (scaled - allowed)) - trial.value / size, slopes

        if not size:
            return
        values = [start.value]
        first = start.prices / scales, -start.value / size, -pulls * scales / size
        for value in islice(bfgs_values(negated, *first), _MOST_STEPS):
            values.append(-value * size)
            if (
                len(values) > _PATIENCE
                and values[-1] - values[-_PATIENCE] < self._enough(self.top) / 4
            ):
                break

    def _pulls(self, trial: Trial) -> Floats:
        """The slopes of the value. Slack cannot pull a price of 0 towards the wrong sign."""
        at_zero = np.clip(trial.excess, self._master.least, self._master.most)
        return np.where(trial.prices, trial.excess, at_zero)

    def _mix(self) -> None:
        """Of the solutions that are nearly best at the top prices, to miss the ties least."""
        master, top = self._master, self.top
        trials = [trial for trial in self.trials if trial.value < math.inf]
        if top.value == math.inf:
            return
        excesses = np.array([trial.excess for trial in trials])
        lags = np.array([trial.cost for trial in trials]) + excesses @ top.prices - top.value
        near = np.argsort(lags, kind="stable")[: 3 * len(top.prices)]
        near = near[lags[near] <= max(self._enough(top), lags[near[0]])]
        # A tie with no price may have slack on the side that has no limit.
        idle = (top.prices == 0) * ((master.least == 0) * 1.0 - (master.most == 0))
        lines = np.c_[(excesses[near] / master.units).T, np.diag(idle)[:, idle != 0]]
        size = float(np.abs(lines[:, : len(near)]).max()) or 1.0
        adds_up = size * (np.arange(lines.shape[1]) < len(near))
        try:
            found = optimize.nnls(
                np.vstack([lines, adds_up]), np.r_[0 * idle, size], maxiter=30 * len(adds_up)
            )[0]
        except RuntimeError:  # out of iterations
            return
        total = found[: len(near)].sum()
        if not total > 0:
            return
        used = np.flatnonzero(found[: len(near)])
        self.mixed, self.weights = [trials[k] for k in near[used]], found[used] / total
