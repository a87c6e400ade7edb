"""The proof for a change of significance, against every small set."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxreg
from jaxreg.diagnostics.overturn._goal import Goal
from jaxreg.diagnostics.overturn._proof import lower_bound

N, MOST = 32, 3
SETS = [s for k in range(MOST + 1) for s in itertools.combinations(range(N), k)]
KEPT, SIZES = np.array([~np.isin(np.arange(N), s) for s in SETS]), np.array([*map(len, SETS)])
CLUSTERS = np.minimum(np.arange(N) // 3, 9) + (np.arange(N) == N - 1)


def problem(seed):
    """Light tails make the bound sharp; some have weights, unequal variances or a gross value."""
    rng = np.random.default_rng(seed)
    x = rng.choice([-1, 1], N) + rng.uniform(0, 0.5) * rng.normal(size=N)
    e = (rng.choice([-1, 1], N) + 0.2 * rng.normal(size=N)) * (1 + 0.3 * x * (seed % 3 == 0))
    y = rng.uniform(0, 1) * x + e
    if seed % 10 == 0:
        (x, y)[seed % 20 == 0][0] = 999
    return x, y, rng.uniform(0.5, 2, N) if seed % 2 else np.ones(N)


def t_tests(x, y, w, cov_type):
    """Return the slope's t over its critical value, without each set."""
    w, n = KEPT * w, N - SIZES
    mass = w.sum(axis=1, keepdims=True)
    x, y = (v - (w @ v)[:, None] / mass for v in (x, y))
    spread = np.sum(w * x * x, axis=1, keepdims=True)
    slope = np.sum(w * x * y, axis=1, keepdims=True) / spread
    e, h, df = y - slope * x, w * (1 / mass + x * x / spread), n - 2
    scores = w * x * e / spread
    if cov_type == "classical":
        variance = np.sum(w * e * e / spread, axis=1) / df
    elif cov_type == "CR1":
        members = np.eye(CLUSTERS.max() + 1)[CLUSTERS]
        count = np.sum(KEPT @ members > 0, axis=1)
        variance = np.sum((scores @ members) ** 2, axis=1) * count / (count - 1) * (n - 1) / df
        df = count - 1
    else:
        factor = {"HC1": (n / df)[:, None], "HC3": (1 - h) ** -2}[cov_type]
        variance = np.sum(factor * scores**2, axis=1)
    return slope[:, 0] / np.sqrt(variance) / stats.t.isf(0.025, np.arange(N))[df]


@pytest.mark.slow
@pytest.mark.parametrize("cov_type", ["classical", "HC1", "HC3", "CR1"])
def test_no_bound_passes_brute_force(cov_type):
    def bounds(x, y, w):
        clusters = CLUSTERS if cov_type == "CR1" else None
        fit = jaxreg.ols(x, y, weights=w, cov_type=cov_type, clusters=clusters)
        goal = Goal.of(fit, 1, "significance", np.float64(0.05))
        return lower_bound(fit, 1, goal, None)

    problems = [problem(seed) for seed in range(200)]
    found = np.asarray(jax.jit(jax.vmap(bounds))(*map(np.stack, zip(*problems, strict=True))))
    significant = np.array([np.abs(t_tests(*one, cov_type)) > 1 for one in problems])
    truth = np.where(significant != significant[:, :1], SIZES, N).min(axis=1)
    assert np.all(found <= truth)
    for side in significant[:, 0], ~significant[:, 0]:
        assert np.mean(found[side & (truth > MOST)] > 1) > 0.25


@pytest.mark.slow
@pytest.mark.parametrize("cov_type", ["classical", "CR1"])
def test_the_bound_is_near_the_search_in_large_data(cov_type):
    rng = np.random.default_rng(0)
    X, clusters = rng.normal(size=(1000, 3)), np.arange(1000) % 100 if cov_type == "CR1" else None
    y = 0.17 * X[:, 0] + 0.005 * X[:, 1] + jaxreg.ols(X, rng.normal(size=1000)).residuals
    fit = jaxreg.ols(X, y, cov_type=cov_type, clusters=clusters)
    for column, change in (1, "significance"), (2, "significance"), (2, "significant_sign"):
        found = jaxreg.sensitivity(fit, column, change=change)
        assert 5 <= found.lower_bound <= found.count
