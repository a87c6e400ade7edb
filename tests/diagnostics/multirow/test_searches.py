import itertools

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxreg
from jaxreg import FitWarning

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
N = 24


def sample(seed, planted=5):
    """Return data whose first rows are a tight cluster of bad leverage points."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N, 2))
    y = 1 + X @ [2, -1] + rng.normal(size=N) / 2
    X[:planted, 0] += 6
    return X, y, rng.uniform(0.5, 2, N)


def test_published_rent_search():
    start = np.array([2, 3, 6, 13, 30, 36, 41, 43, 44]) - 1
    search = jaxreg.forward_search(*jaxreg.datasets.rent(), start=start)
    assert (search.order[-11:] + 1).tolist() == [52, 29, 46, 17, 39, 11, 8, 15, 18, 21, 35]
    np.testing.assert_allclose(search.max_studentized_residual[-1], 3.433, atol=1e-3)
    np.testing.assert_allclose(search.min_deletion_residual[-2], 3.924, atol=1e-3)


def test_every_series_against_refits():
    X, y, w = sample(0)
    # A start among the outliers makes rows leave again.
    search = jaxreg.forward_search(X, y, weights=w, start=[0, 1, 2])
    D, z = np.sqrt(w)[:, None] * sm.add_constant(X), np.sqrt(w) * y
    scale = np.sqrt(sm.OLS(z, D).fit().scale)
    inside, before, variance, left = np.isin(np.arange(N), [0, 1, 2]), None, None, False
    entry = np.where(inside, 3, 0)
    rows = {n: np.asarray(getattr(search, n)) for n in ("membership", "leverage", "stalactite")}
    residuals, search = np.asarray(search.scaled_residuals), jax.tree.map(np.asarray, search)
    for i, m in enumerate(range(3, N + 1)):
        fit = sm.WLS(y[inside], sm.add_constant(X)[inside], w[inside]).fit()
        e, h = z - D @ fit.params, np.sum(D @ fit.normalized_cov_params * D, axis=1)
        np.testing.assert_array_equal(rows["membership"][i], inside)
        np.testing.assert_array_equal(rows["stalactite"][i], np.digitize(abs(e / scale), [2, 3]))
        pairs = [(search.coef, fit.params), (residuals, e / scale), (rows["leverage"], h)]
        if m > 3:
            s = np.sqrt(fit.scale)
            pairs += [(search.tvalues, fit.tvalues), (search.variance, s * s)]
            pairs += [(search.r2, fit.rsquared)]
            within = abs(e[inside]) / np.sqrt(1 - h[inside]) / s
            pairs += [(search.max_studentized_residual, within.max())]
            if m < N:
                pairs += [
                    (search.min_deletion_residual, min((abs(e) / np.sqrt(1 + h) / s)[~inside]))
                ]
            if m > 4:
                cook = np.sqrt((m - 3) / 3 * h / variance) * abs(e) / (1 - h)
                pairs += [(search.atkinson, cook[inside & ~before].max())]
            variance = fit.scale
        for series, expected in pairs:
            np.testing.assert_allclose(series[i], expected, 1e-7, 1e-9)
        before, inside = inside, np.isin(np.arange(N), np.argsort(e * e)[: m + 1])
        entry[inside & ~before] = m + 1
        left |= np.any(before & ~inside)
    assert left
    np.testing.assert_array_equal(search.order, np.argsort(entry, kind="stable"))
    assert np.isnan([search.variance[0], search.min_deletion_residual[-1]]).all()


def test_start_is_the_best_elemental_subset():
    X, y, _ = sample(1)
    used, D = np.arange(N) < 15, sm.add_constant(X)
    subsets = list(map(list, itertools.combinations(range(15), 3)))
    fits = [np.linalg.solve(D[rows], y[rows]) for rows in subsets]
    best = subsets[np.argmin([np.sort(abs(y - D @ b)[used])[8] for b in fits])]
    search = jaxreg.forward_search(X, y, weights=used, key=KEY)
    assert np.flatnonzero(search.start).tolist() == best
    assert np.isnan(search.coef[13:]).all() and np.isfinite(search.coef[:13]).all()


def test_masked_rows_enter_last_and_leave_the_envelope():
    X, y, _ = sample(2)
    assert abs(sm.OLS(y, sm.add_constant(X)).fit().get_influence().resid_studentized[:5]).max() < 2
    search = jaxreg.forward_search(X, y, key=KEY)
    assert sorted(search.order[-5:].tolist()) == [0, 1, 2, 3, 4]
    rescaled = jaxreg.forward_search(X * [1e8, 1e-8] + [1e12, 0], y * 1e-8, key=KEY)
    np.testing.assert_allclose(rescaled.atkinson, search.atkinson, 1e-5)

    bands = jaxreg.forward_envelopes(search, KEY, replicates=300, quantiles=[0.25, 0.5, 0.99])
    assert search.min_deletion_residual[19 - 3] > bands.min_deletion_residual[2, 19 - 3]
    # At the last step the search is least squares, whose distributions are known.
    chi2 = stats.chi2.cdf(21 * bands.variance[:, -1] / search.scale**2, 21)
    np.testing.assert_allclose(chi2, bands.quantiles, atol=0.09)
    noise = np.random.default_rng(0).normal(size=(200, N))
    clean = [jaxreg.forward_search(X, e, key=KEY).min_deletion_residual for e in noise]
    below = np.mean(np.array(clean)[:, 5:-1] < np.asarray(bands.min_deletion_residual)[1, 5:-1])
    assert 0.4 < below < 0.6


def test_search_keeps_a_rare_category():
    X, y, _ = sample(3, planted=0)
    X[:, 1], y[:2] = np.arange(N) < 2, [30, -30]
    assert np.isfinite(jaxreg.forward_search(X, y, key=KEY).coef).all()
    # Both rows of the category fit badly, but one has to stay.
    search = jaxreg.forward_search(X, y, start=np.arange(N) < 6)
    assert np.isfinite(search.coef[3:]).all() and np.isnan(search.coef[:3]).all()
    with pytest.warns(FitWarning, match="start does not have full rank"):
        jaxreg.forward_search(X, y, start=[5, 6, 7])
    with pytest.raises(ValueError, match="needs key"):
        jaxreg.forward_search(X, y)


def hadi_simonoff_by_definition(X, y, w, level=0.05):
    D, z = np.sqrt(w)[:, None] * sm.add_constant(X), np.sqrt(w) * y
    n, p = D.shape
    order, size = np.argsort(abs(sm.OLS(z, D).fit().resid)), p
    while np.linalg.matrix_rank(D[order[:size]]) < p:
        size += 1
    for s in range(size, n):
        inside = np.isin(np.arange(n), order[:s])
        fit = sm.OLS(z[inside], D[inside]).fit()
        h = np.sum(D @ fit.normalized_cov_params * D, axis=1)
        d = abs(z - D @ fit.params) / np.sqrt(np.maximum(np.where(inside, 1 - h, 1 + h), 1e-12))
        order = np.argsort(d)
        if s >= (n + p - 1) // 2:
            d, cutoff = d / np.sqrt(fit.scale), stats.t.isf(level / (2 * (s + 1)), s - p)
            if d[order[s]] >= cutoff:
                return d >= cutoff, d
    return np.zeros(n, bool), None


def test_hadi_simonoff_against_the_definition():
    found = 0
    for seed in range(16):
        X, y, w = sample(seed, planted=seed % 4)
        if seed >= 12:
            X[:, 1] = np.arange(N) % 5 == 0
        outliers, distances = hadi_simonoff_by_definition(X, y, w)
        fit = jaxreg.hadi_simonoff(X, y, weights=w)
        np.testing.assert_array_equal(fit.outliers, outliers)
        clean = sm.WLS(y[~outliers], sm.add_constant(X)[~outliers], w[~outliers]).fit()
        np.testing.assert_allclose([*fit.coef, fit.scale**2], [*clean.params, clean.scale], 1e-9)
        if outliers.any():
            np.testing.assert_allclose(fit.distances, distances, 1e-7, 1e-7)
        found += outliers.any()
    assert 0 < found < 16


def test_most_rows_on_a_plane():
    X, _, _ = sample(4, planted=0)
    y = 1 + X @ [2, -1] + np.r_[5, -7, 9, np.zeros(N - 3)]
    with pytest.warns(FitWarning, match="EXACT_FIT"):
        fit = jaxreg.hadi_simonoff(X, y)
    np.testing.assert_allclose(fit.coef, [1, 2, -1], 1e-12)
    assert np.flatnonzero(fit.outliers).tolist() == [0, 1, 2] and fit.scale == 0
    with pytest.warns(FitWarning, match="EXACT_FIT"):
        assert sorted(jaxreg.forward_search(X, y, key=KEY).order[-3:].tolist()) == [0, 1, 2]


def test_aliased_column_gives_the_reduced_model():
    X, y, w = sample(5, planted=2)
    with pytest.warns(FitWarning, match="RANK_DEFICIENT"):
        fit = jaxreg.hadi_simonoff(X[:, [0, 0]], y, weights=w)
        search = jaxreg.forward_search(X[:, [0, 0]], y, weights=w, key=KEY)
    np.testing.assert_array_equal(fit.outliers, hadi_simonoff_by_definition(X[:, 0], y, w)[0])
    expected = sm.WLS(y, sm.add_constant(X[:, 0]), w).fit()
    np.testing.assert_allclose(search.tvalues[-1], [*expected.tvalues, np.nan], 1e-9)
