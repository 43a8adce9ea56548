"""`python -m pyomo_ddnorm --compile` fills the kernel cache, for images and for CI."""

import argparse
import logging
import sys

from pyomo_ddnorm.numerics.plain import ALLOWANCE
from pyomo_ddnorm.solver.contrib import Ddsbc
from pyomo_ddnorm.solver.samples import samples


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m pyomo_ddnorm")
    parser.add_argument(
        "--compile", action="store_true", required=True, help="fill the kernel cache, and exit"
    )
    parser.parse_args()
    ALLOWANCE.close()
    logging.getLogger("pyomo_ddnorm").setLevel(logging.ERROR)  # the bar tells of the compiling
    models = list(samples())
    for done, (name, model, options) in enumerate(models):
        _show(done, len(models), name)
        Ddsbc().solve(model, **options)
    _show(len(models), len(models), "done")


def _show(done: int, total: int, name: str) -> None:
    """On a terminal, each line replaces the last."""
    end = "\r" if sys.stderr.isatty() and done < total else "\n"
    bar = "#" * done + "." * (total - done)
    print(f"compiling [{bar}] {done}/{total} {name:20}", end=end, file=sys.stderr, flush=True)


if __name__ == "__main__":
    main()
