"""What the log shows of a search, and how often."""

import io

from pyomo_ddnorm.search.result import Progress
from pyomo_ddnorm.solver.log import Log


def test_a_line_a_second_and_a_star_for_a_better_point():
    stream = io.StringIO()
    log = Log([stream])
    for tick in range(3 * 64 + 1):
        log.progress(Progress(tick / 64, tick, 5, 9.0, 10.0 if tick >= 144 else 12.0), tick == 144)
    assert [line.split() for line in stream.getvalue().splitlines()[1:]] == [
        ["0.00", "0", "5", "9", "12", "25%"],
        ["1.00", "64", "5", "9", "12", "25%"],
        ["2.00", "128", "5", "9", "12", "25%"],
        ["*", "2.25", "144", "5", "9", "10", "10%"],
    ]
