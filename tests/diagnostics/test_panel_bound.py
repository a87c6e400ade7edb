"""The proofs for absorbed effects and for one instrument, against every small set."""

import itertools

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg.diagnostics.overturn._goal import Goal
from jaxreg.diagnostics.overturn._proof import lower_bound

pytestmark = pytest.mark.slow
N, MOST = 18, 5
SETS = [s for k in range(MOST + 1) for s in itertools.combinations(range(N), k)]
KEPT, SIZES = np.array([~np.isin(np.arange(N), s) for s in SETS]), np.array([*map(len, SETS)])
FIRMS, YEARS = np.repeat(range(6), [1, 2, 3, 3, 4, 5]), np.arange(N) % 2


def panel(seed):
    """Light tails make the bound sharp; some have mild or wild weights, or a gross value."""
    rng = np.random.default_rng(seed)
    x = (-1.0) ** (np.arange(N) // 2 + np.arange(N)) + rng.uniform(0, 1) * rng.normal(size=N)
    y = x + rng.uniform(0.05, 2) * rng.normal(size=N) + 3 * rng.normal(size=6)[FIRMS]
    if seed % 5 == 0:
        (x, y)[seed % 2][rng.integers(N)] = rng.choice([99, -99999])
    w = np.exp([0, 0.3, 2][seed % 3] * rng.normal(size=N))
    w[rng.integers(N)] *= seed % 7 != 0
    return x, y, w


def slopes(z, x, y, w, years):
    """Return the slope of y on x, with instrument z, without each set."""
    w, members = KEPT * w, np.eye(6)[FIRMS]

    def centred(v):
        return v - ((w * v) @ members / np.maximum(w @ members, 1e-300))[:, FIRMS]

    z = centred(z)
    if years:
        d = centred(YEARS)
        z -= d * (np.sum(w * d * z, axis=1) / np.maximum(np.sum(w * d * d, axis=1), 1e-12))[:, None]
    return np.sum(w * z * y, axis=1) / np.sum(w * z * x, axis=1)


def bounds(estimate, problems):
    def bound(*data):
        fit = estimate(*data)
        return lower_bound(fit, np.int32(0), Goal.of(fit, 0, "sign", np.float64(0.05)), None)

    return np.asarray(jax.jit(jax.vmap(bound))(*map(np.stack, zip(*problems, strict=True))))


def fewest(estimates):
    return np.where(estimates * estimates[0] < 0, SIZES, N).min()


@pytest.mark.parametrize("years", [False, True])
def test_ohare_never_passes_brute_force(years):
    problems, absorb = [panel(seed) for seed in range(300)], (FIRMS, YEARS)[: 1 + years]
    found = bounds(lambda x, y, w: jaxreg.ols(x, y, weights=w, absorb=absorb), problems)
    truth = np.array([fewest(slopes(x, x, y, w, years)) for x, y, w in problems])
    assert np.all(found <= truth) and np.mean(truth <= MOST) > 0.4
    # Dummies would stall at 1, for the singleton, or else at 2.
    assert np.any(found > 2) and np.sum((found == truth) & (truth > 1)) >= 3


def test_one_instrument_never_passes_brute_force():
    rng = np.random.default_rng(0)
    problems = [
        (z, z + rng.uniform(0, 1.5) * rng.normal(size=N), y, w)
        for z, y, w in map(panel, range(200))
    ]

    def estimate(z, x, y, w):
        return jaxreg.iv(None, y, endogenous=x, instruments=z, weights=w, absorb=FIRMS)

    found = bounds(estimate, problems)
    truth = np.array([fewest(slopes(*one, False)) for one in problems])
    assert np.all(found <= truth) and np.sum((found == truth) & (truth > 1)) >= 3


@pytest.mark.filterwarnings("ignore:iv. The instruments are weak")
def test_the_search_with_an_instrument_finds_the_fewest():
    rng = np.random.default_rng(1)
    for z, y, w in map(panel, [1, 2, 3, 4, 6, 8]):
        x = z + 0.5 * rng.normal(size=N)
        fit = jaxreg.iv(np.eye(6)[FIRMS][:, 1:], y, endogenous=x, instruments=z, weights=w)
        found, truth = jaxreg.sensitivity(fit, -1, max_rows=MOST), fewest(slopes(z, x, y, w, False))
        assert found.count == (truth if truth <= MOST else -1) and found.lower_bound <= truth


def test_the_bound_passes_the_size_of_the_levels():
    rng = np.random.default_rng(0)
    firm, x = np.arange(600) // 4, rng.normal(size=600)
    fit = jaxreg.ols(x, 0.5 * x + rng.normal(size=600), absorb=firm)
    by_rows = jaxreg.sensitivity(fit, 0, max_rows=200)
    assert 25 <= by_rows.lower_bound <= by_rows.count
    by_firms = jaxreg.sensitivity(fit, 0, clusters=firm, max_rows=140)
    assert 10 <= by_firms.lower_bound <= by_firms.count
