"""Seeded data. Nothing here copies a design, so that peak memory can be held against its size."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import signal, sparse


class Design(NamedTuple):
    """A regression in which `true` evenly spaced coefficients are 1 and the rest are 0."""

    rows: int
    columns: int
    true: int
    correlation: float  # of neighbouring columns; it decays geometrically
    signal_to_noise: float
    seed: int

    def dense(self) -> tuple[np.ndarray, np.ndarray]:
        random = np.random.default_rng(self.seed)
        X = random.standard_normal((self.rows, self.columns))
        rho = self.correlation
        for row in X:  # each row is a stationary AR(1) sequence
            row[1:], _ = signal.lfilter(
                [math.sqrt(1 - rho * rho)], [1, -rho], row[1:], zi=[rho * row[0]]
            )
        return X, self._response(X, random)

    def sparse(self, spacing: int) -> tuple[sparse.csc_array, np.ndarray]:
        """Independent columns of length 1, with one entry in each run of `spacing` rows."""
        random = np.random.default_rng(self.seed)
        shape = self.columns, self.rows // spacing
        values = random.standard_normal(shape)
        _normalise_columns(values.T)
        places = random.integers(spacing, size=shape, dtype=np.int32)
        places += spacing * np.arange(shape[1], dtype=np.int32)
        starts = shape[1] * np.arange(self.columns + 1, dtype=np.int32)
        X = sparse.csc_array((values.ravel(), places.ravel(), starts), (self.rows, self.columns))
        y = self._response(X, random)
        return X, y / np.linalg.norm(y)

    def _response(self, X: Any, random: np.random.Generator) -> np.ndarray:
        truth = np.zeros(self.columns)
        truth[np.linspace(0, self.columns - 1, self.true, dtype=int)] = 1
        clean = X @ truth
        return random.normal(clean, math.sqrt(clean.var() / self.signal_to_noise))


def standardise(X: np.ndarray, y: np.ndarray) -> None:
    """Give y and each column of X mean 0 and length 1, in place."""
    for table in X, y[:, None]:
        table -= table.mean(axis=0)
        _normalise_columns(table)


def _normalise_columns(table: np.ndarray) -> None:
    table /= np.sqrt(np.einsum("ij,ij->j", table, table))


def measurements(rows: int, columns: int, true: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A Gaussian matrix, and its product with a vector that has `true` nonzeros in (-2, 2)."""
    random = np.random.default_rng(seed)
    matrix = random.standard_normal((rows, columns))
    hidden = np.zeros(columns)
    support = random.choice(columns, size=true, replace=False)
    hidden[support] = random.uniform(-2, 2, size=true)
    return matrix, matrix @ hidden
