"""Data in two shapes only, so that the tests share compiled code."""

import numpy as np

# Short steps keep Clarabel near its central path, where its solution is as accurate as its gap.
CLARABEL = {"solver": "CLARABEL", "max_step_fraction": 0.5} | dict.fromkeys(
    ("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11
)


def tall(seed=0, n=30, k=6):
    """Return X, y and weights, with correlated columns off centre."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, k)) + 1.5 * rng.normal(size=(n, 1)) + 3
    y = 5 + X[:, :3] @ [2, -1, 0.5] + rng.normal(size=n)
    return X, y, rng.uniform(0.5, 2, n)


def wide(seed=0):
    return tall(seed, 12, 40)


def orthogonal():
    X, y, _ = tall()
    return np.linalg.qr(X - X.mean(0))[0], y, np.ones(len(y))


def coef(model):
    """Return a scikit-learn model's coefficients in our order."""
    return np.append(model.intercept_, model.coef_)


def check_slope(fn, args, gradients, rtol=1e-5):
    """Compare gradients with a difference along one random direction; zero weights move up."""
    rng = np.random.default_rng(0)
    steps = [1e-6 * rng.uniform(0, 1, np.shape(a)) for a in args]
    values = [fn(*(a + i * step for a, step in zip(args, steps, strict=True))) for i in range(3)]
    slope = sum(np.sum(np.asarray(g) * step) for g, step in zip(gradients, steps, strict=True))
    np.testing.assert_allclose(slope, np.dot([-1.5, 2, -0.5], values), rtol)
