"""Fill numba's cache once, so that parallel test processes do not each compile the same kernels."""

from concurrent.futures import ProcessPoolExecutor

from tests.hosts.quadratic import cases
from tests.properties.models import random_spec, solve


def compile_host(host):
    for seed in range(6):
        solve(random_spec(seed, "scad", seed % 2), host=host, diagram="on")
    cases.solve(cases.regression(*cases.correlated(9, 5), limit=3), host=host)


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(compile_host, ["quadratic", "highs"]))
