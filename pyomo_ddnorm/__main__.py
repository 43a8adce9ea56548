"""`python -m pyomo_ddnorm --compile` fills the kernel cache, for images and for CI."""

import argparse
import sys
from concurrent.futures import as_completed

import loky

_MOST_PROCESSES = 4  # the slowest host then sets the time
_BAR = 28


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m pyomo_ddnorm")
    parser.add_argument(
        "--compile", action="store_true", required=True, help="fill the kernel cache, and exit"
    )
    parser.parse_args(arguments)
    from pyomo_ddnorm.solver.samples import compile_host, samples

    hosts = list(dict.fromkeys(options["host"] for _, _, options in samples()))
    _show(0, len(hosts), "a few minutes at most")
    with loky.ProcessPoolExecutor(min(loky.cpu_count(), _MOST_PROCESSES)) as pool:
        tasks = {pool.submit(compile_host, host): host for host in hosts}
        for done, task in enumerate(as_completed(tasks), 1):
            task.result()
            _show(done, len(hosts), "done" if done == len(hosts) else f"{tasks[task]} is ready")


def _show(done: int, total: int, news: str) -> None:
    """On a terminal, each line replaces the last."""
    end = "\r" if sys.stderr.isatty() and done < total else "\n"
    bar = "#" * (_BAR * done // total)
    print(f"compiling [{bar:.<{_BAR}}] {done}/{total} {news:22}", end=end, file=sys.stderr)
    sys.stderr.flush()


if __name__ == "__main__":
    main()
