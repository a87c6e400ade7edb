import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxreg
from jaxreg.diagnostics.overturn import _proof, _rank_one, _sensitivity
from jaxreg.diagnostics.overturn._goal import Goal

N, MOST = 14, 6
SETS = [s for k in range(1, MOST + 1) for s in itertools.combinations(range(N), k)]
KEPT = np.array([~np.isin(np.arange(N), s) for s in SETS])


def problem(seed, n=N):
    """Plain, with outliers, with rows that mask each other, or with a rare dummy."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 2))
    if seed % 4 == 3:
        X = np.column_stack([X[:, 0], np.arange(n) < 2])[:, :: 1 if seed % 8 == 3 else -1]
    y = rng.uniform(0, 1) * X[:, 0] + rng.normal(size=n)
    if seed % 4 == 1:
        y[:2] += 8 * rng.normal(size=2)
    if seed % 4 == 2:
        X[:3, 0], y[:3] = 6 + 0.1 * X[:3, 0], -6 + 0.1 * y[:3]
    return X, y


def brute_force(X, y):
    design = np.column_stack([np.ones(N), X])
    grams, moments = np.einsum("sn,na,nb->sab", KEPT, design, design), (KEPT * y) @ design
    empty = grams[:, range(3), range(3)] == 0
    slopes = np.linalg.solve(grams + empty[:, None] * np.eye(3), moments[..., None])[:, 1, 0]
    flips = (slopes * np.linalg.lstsq(design, y)[0][1] < 0) & ~empty[:, 1]
    return len(SETS[np.argmax(flips)]) if flips.any() else -1


@pytest.mark.slow
def test_small_problems_equal_brute_force():
    def run(X, y):
        fit = jaxreg.ols(X, y)
        found = jaxreg.sensitivity(fit, 1, max_rows=MOST)
        question = found.column, found.level, found.max_rows, None, "sign", MOST
        greedy = _sensitivity._sensitivity(fit, *question, False, True).count
        return (
            found.count,
            found.lower_bound,
            greedy,
            _proof.lower_bound(fit, 1, Goal.of(fit, 1, "sign", found.level), None),
        )

    problems = [problem(seed) for seed in range(240)]
    truth = np.array([brute_force(*one) for one in problems])
    count, bound, greedy, spectral = jax.jit(jax.vmap(run))(
        *map(np.stack, zip(*problems, strict=True))
    )
    possible = truth > 0
    assert possible.sum() > 150 and np.all(count == truth) and np.all((bound == truth)[possible])
    assert np.all((spectral <= truth)[possible]) and np.mean(spectral[possible] > 1) > 0.3
    assert np.mean(greedy == truth) > 0.95


def gross_problem(seed, n=N):
    """A missing-value code in x, in y, in two rows, in both columns, or beside a rare dummy."""
    X, y = problem(4 * seed + 3 * (seed % 5 == 4), n)
    code = [999, -99999, 9999999][seed % 3]
    X[5, 0], y[5] = (X[5, 0], code) if seed % 5 == 1 else (code, y[5])
    X[6] = {2: (code, X[6, 1]), 3: (X[6, 0], code)}.get(seed % 5, X[6])
    return X.astype("f4"), y.astype("f4")


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_gross_value_deceives_neither_the_search_nor_the_proof(dtype):
    def run(X, y):
        found = jaxreg.sensitivity(jaxreg.ols(X, y), 1, max_rows=MOST)
        return found.count, found.lower_bound

    problems = [gross_problem(seed) for seed in range(60)]
    truth = np.array([brute_force(X.astype(float), y.astype(float)) for X, y in problems])
    count, bound = jax.jit(jax.vmap(run))(
        *(np.array(a, dtype) for a in zip(*problems, strict=True))
    )
    assert np.all(count == truth) and np.all((bound == truth)[truth > 0]) and sum(truth == 1) > 10


@pytest.mark.slow
@pytest.mark.parametrize("copies", [1, 3])
def test_gross_rows_are_found_among_too_many_to_try(copies):
    rng = np.random.default_rng(0)
    x = rng.normal(size=600)
    y = x + rng.normal(size=600)
    x[:copies], y[:copies] = 9999999, -3
    for clusters in None, np.arange(600) % 200:
        found = jaxreg.sensitivity(jaxreg.ols(x, y), 1, clusters=clusters)
        assert found.lower_bound <= found.count == copies and found.dropped[:copies].all()


@pytest.mark.slow
@pytest.mark.parametrize("cov_type", ["classical", "HC3", "CR1"])
def test_significance_is_judged_by_the_fits_own_covariance(cov_type):
    X, y = problem(4, 80)
    groups = np.arange(80) // 4
    fit = jaxreg.ols(X, y, cov_type=cov_type, clusters=groups if cov_type == "CR1" else None)

    def pvalue(kept, column):
        options = {"CR1": {"cov_type": "cluster", "cov_kwds": {"groups": groups[kept]}}}
        options |= {"classical": {}, "HC3": {"cov_type": "HC3"}}
        model = sm.OLS(y[kept], sm.add_constant(X[kept]))
        return model.fit(use_t=True, **options[cov_type]).pvalues[column]

    assert fit.pvalues[1] < 0.05 < fit.pvalues[2]
    for column in (1, 2):
        found = jaxreg.sensitivity(fit, column, change="significance", max_rows=30)
        kept, before = ~np.asarray(found.dropped), fit.pvalues[column] < 0.05
        assert found.count == np.sum(~kept) > 0 and (pvalue(kept, column) < 0.05) != before
        for row in np.flatnonzero(~kept):
            assert (pvalue(kept | (np.arange(80) == row), column) < 0.05) == before


def test_a_binary_regressor_is_solved_exactly():
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=600)
    y = 0.5 * x + rng.standard_t(3, 600)
    high, low = np.sort(y[x == 1]), np.sort(y[x == 0])
    sizes = itertools.product(range(60), repeat=2)
    truth = min(a + b for a, b in sizes if high[: len(high) - a].mean() < low[b:].mean())
    found = jaxreg.sensitivity(jaxreg.ols(3 * x + 1, y), 1)
    assert found.count == found.lower_bound == truth > 10


def test_batches_of_rows_end_as_single_steps_do(monkeypatch):
    X, y = problem(4, 900)
    y = y + 0.4 * X[:, 0]
    single = jaxreg.sensitivity(jaxreg.ols(X, y), 1, max_rows=400).count
    monkeypatch.setattr(_rank_one, "_SINGLE_STEP_ENTRIES", 0)
    assert 100 < single <= jaxreg.sensitivity(jaxreg.ols(X, y), 1, max_rows=800).count <= single + 3


@pytest.mark.slow
def test_clusters_with_their_own_dummies_and_the_sentence():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"x": np.tile(np.arange(6.0), 10), "town": np.repeat(list("abcdefghij"), 6)}
    )
    frame["y"] = np.where(frame.town.isin(["a", "d"]), 20, -0.5) * frame.x + rng.normal(size=60)
    fit = jaxreg.formula.fit(jaxreg.ols, "y ~ x + town", frame)
    found = jaxreg.sensitivity(fit, "x", clusters="town", max_rows=4)
    assert "Dropping 2 of 10 clusters (20 %) changes the sign of x" in found.summary()
    assert "No smaller set can.\n\nClusters: a, d." in found.summary()
    assert_allclose(found.path()[1][np.array([0, -1])], [fit.coef[1], found.coef[1]])
    none = jaxreg.sensitivity(fit, "x", clusters="town")
    assert none.count == -1 and not none.dropped.any() and np.isnan(none.coef).all()
    assert "No set of up to 1 cluster was found" in none.summary()


@pytest.mark.slow
def test_any_fit_is_searched_by_refits():
    X, y = problem(4, 40)
    fit = jaxreg.huber(X, y)
    found = jaxreg.sensitivity(fit, 2, max_rows=12)
    refit = jaxreg.huber(X[~found.dropped], y[~found.dropped])
    assert refit.coef[2] * fit.coef[2] < 0 and "trivial" in found.summary() and found.count > 1
    assert_allclose([found.coef, found.stderr], [refit.coef, refit.stderr], 1e-7)


@pytest.mark.slow
def test_clean_data_are_seldom_overturned_as_planted_rows_are():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(200, 2)), rng.normal(size=200)
    y[np.argmax(X[:, 0])] += 150
    y -= 0.2 * X[:, 0]
    found = jaxreg.sensitivity(jaxreg.ols(X, y), 1)
    assert found.count == 1 and found.calibrate(jax.random.key(0), replicates=200).rate < 0.2
