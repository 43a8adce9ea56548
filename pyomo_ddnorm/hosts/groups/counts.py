"""Groups that l0 counts: runs the kernel, values the sets at which it stops, keeps the bound."""

import math

import numpy as np

from pyomo_ddnorm.hosts.groups.design import Design
from pyomo_ddnorm.hosts.groups.gram import Gram, as_gram
from pyomo_ddnorm.hosts.groups.sifting import Charges, Path, Stop, sift
from pyomo_ddnorm.presolve.groups import Groups
from pyomo_ddnorm.search.ledger import Ledger

_EFFORT = 2e7  # products between two looks at the clock


def search_counts(ledger: Ledger, groups: Groups, design: Design) -> None:
    """Values leave out the design's constant. A fit that breaks a bound still sets the cutoff."""
    if (groups.limits < 0).any():
        return ledger.prove(math.inf)
    if (gram := as_gram(design, len(groups.members))) is None:
        return
    own = np.c_[groups.price, groups.costs.T][gram.order]
    charges = Charges(own, np.minimum.accumulate(own[::-1])[::-1].copy(), groups.limits)
    path, stop = _root(gram, charges), Stop(0, True, 0, math.inf)
    lowest = math.inf  # of the fits that were found
    while stop.depth >= 0:
        if stop.is_due:
            x = np.zeros(groups.rest.size)
            loss = design.fit(gram.order[path.child[: stop.depth]], x)
            if loss is None:
                loss = max(path.loss[stop.depth], 0.0)
            else:
                lowest = min(lowest, design.constant + loss + path.spent[stop.depth, 0])
            stop = stop._replace(closed=min(stop.closed, loss + path.spent[stop.depth, 0]))
            idle = np.setdiff1d(np.arange(len(x)), design.variables)
            x[idle] = groups.rest.snap(x)[idle]
            ledger.offer(groups.with_radii(x))
        # What is left lies below the root's present child, or a later one.
        first = max(path.child[0], 0)
        left = path.bounds[0, first] + charges.least[first, 0]
        ledger.prove(design.constant + min(stop.closed, left))
        if ledger.nodes <= 1:
            ledger.root_bound = ledger.bound
        if ledger.done:
            return
        cutoff = ledger.settings.cutoff(min(ledger.best, lowest)) - design.constant
        height = max(int(path.height[: stop.depth + 1].max()), 10)
        most = min(
            _EFFORT // (height * len(gram.matrix)) + 1, ledger.settings.node_limit - ledger.nodes
        )
        stop = sift(gram, charges, path, stop, float(cutoff), int(most))
        ledger.nodes += stop.nodes
    ledger.prove(design.constant + stop.closed)


def _root(gram: Gram, charges: Charges) -> Path:
    count, width = len(gram.order), int(gram.start[-1])
    size, loss = width + len(gram.sizes), np.zeros(count + 1)
    loss[0] = gram.matrix.diagonal()[width:] @ gram.sizes
    return Path(
        np.full(count + 1, -1),
        np.zeros(count + 1, np.int64),
        loss,
        np.zeros((count + 1, charges.own.shape[1])),
        np.zeros((count + 1, count)),
        np.zeros(width, np.int64),
        np.zeros((width, size)),
        np.zeros((size, width + 1)),
        np.zeros(size * (size + 2)),
    )
