"""Coordinate descent, the usual way to fit SCAD, stops at a worse fit than the proved one."""

import numpy as np

from pyomo_ddnorm.estimators import SparseRegressor

LAM, GAMMA = 0.25, 3.7

# Neighbouring features are much alike, and four of the thirty matter.
rng = np.random.default_rng(0)
likeness = 0.9 ** np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
X = rng.normal(size=(100, 30)) @ np.linalg.cholesky(likeness).T
X = (X - X.mean(axis=0)) / X.std(axis=0)
truth = np.zeros(30)
truth[[4, 5, 15, 16]] = 2, -2, 2, -2
y = X @ truth + 0.5 * rng.normal(size=100)
y -= y.mean()


def objective(b):
    t = np.minimum(np.abs(b), GAMMA * LAM)
    penalty = LAM * t - np.maximum(t - LAM, 0) ** 2 / (2 * (GAMMA - 1))
    return np.mean((y - X @ b) ** 2) / 2 + penalty.sum()


def coordinate_descent(b, lam):
    """Minimise over one coefficient at a time, until none of them moves."""
    b, before = b.copy(), np.inf
    while np.abs(b - before).max() > 1e-9:
        before = b.copy()
        for j in range(len(b)):
            z = b[j] + X[:, j] @ (y - X @ b) / len(y)
            bent = ((GAMMA - 1) * abs(z) - GAMMA * lam) / (GAMMA - 2)
            b[j] = np.sign(z) * min(max(abs(z) - lam, bent, 0), abs(z))
    return b


warm = np.zeros(30)
for lam in np.geomspace(2, LAM, 30):
    warm = coordinate_descent(warm, lam)
proved = SparseRegressor("scad", lam=LAM, gamma=GAMMA).fit(X, y)
fits = {
    "descent from zero": coordinate_descent(np.zeros(30), LAM),
    "descent along a path": warm,
    f"ddsbc ({proved.status_})": proved.coef_,
}

print(f"The true features are {np.flatnonzero(truth)}.\n")
print(f"{'':<21} {'objective':>9} {'error':>6}  features")
for name, b in fits.items():
    print(f"{name:<21} {objective(b):9.4f} {np.linalg.norm(b - truth):6.2f}  {np.flatnonzero(b)}")
print(f"\nNo fit has an objective below {proved.bound_:.4f}.")
