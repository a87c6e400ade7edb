import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxreg
from jaxreg import Status
from jaxreg.robust.breakdown import _corrections, _search
from jaxreg.robust.breakdown._mcd import minimum_determinant
from jaxreg.robust.breakdown._mve import minimum_volume
from jaxreg.robust.breakdown._scatter import fit_scatter
from tests.accelerator import as_accelerator
from tests.robust.breakdown.padding import KEY, SETS, padded

pytestmark = pytest.mark.slow

both = pytest.mark.parametrize("name", ["mcd", "mve"])


def fit(name, X, key=KEY, h=None):
    """Fit at one shape for all data sets, with the column mask that ``outlier_map`` uses."""
    n, k = X.shape
    arrays = padded(X, (100, 6)), padded(np.ones(n), [100]), key
    settings = np.float64(h or (n + k + 1) // 2), np.float64(500), np.arange(6) < k
    search, starts = (minimum_determinant, 500) if name == "mcd" else (minimum_volume, 3000)
    options = {"search": search, "starts": starts, "correction": True, "skip_aliased": False}
    return jax.device_get(fit_scatter(*arrays, *settings, **options))


def normal(seed, n=100, k=6):
    return np.random.default_rng(seed).normal(size=(n, k))


def squares(X, location, covariance):
    return np.sum((X - location) * np.linalg.solve(covariance, (X - location).T).T, axis=1)


@pytest.mark.parametrize("name", SETS)
def test_mcd_is_no_worse_than_robustbase_and_mass(name):
    table = np.array(SETS[name]["table"], float)
    ours = np.median([fit("mcd", table, jax.random.key(i)).objective for i in range(11)])
    assert ours <= min(SETS[name]["mcd"], SETS[name]["mcd_mass"]) + 1e-9


@pytest.mark.parametrize("h", [7, 10, 12])
def test_matches_brute_force(h):
    X = normal(0, 12, 2)

    def log_det(rows):
        return np.linalg.slogdet(np.cov(X[rows].T))[1]

    def log_volume(rows):
        reach = np.sort(squares(X, X[rows].mean(axis=0), np.cov(X[rows].T)))[h - 1]
        return log_det(rows) + 2 * np.log(reach)

    best = min(map(list, itertools.combinations(range(12), h)), key=log_det)
    found = fit("mcd", X, h=h)
    assert list(np.flatnonzero(found.support)) == best
    np.testing.assert_allclose(found.objective, log_det(best), 1e-10)
    least = min(map(log_volume, map(list, itertools.combinations(range(12), 3))))
    np.testing.assert_allclose(fit("mve", X, h=h).objective, least, 1e-10)


def test_consistency_factors_match_scipy():
    mass = np.array([0.5, 0.53, 0.9, 0.975, 0.9999, 1])
    solve = jax.jit(_corrections.normal_ellipsoid, static_argnums=2)
    for k in (1.0, 2.0, 5.0, 50.0):
        quantile, factor = solve(mass, k, 50)
        exact = stats.chi2.ppf(mass, k)
        np.testing.assert_allclose(quantile[:-1], exact[:-1], 1e-11)
        np.testing.assert_allclose(factor, mass / stats.chi2.cdf(exact, k + 2), 1e-11)


@both
def test_reweighting_follows_its_definition_and_survives_forty_percent(name):
    X = normal(1)
    X[:40] += np.repeat([8, 1e12], 20)[:, None]
    found, cutoff = fit(name, X), stats.chi2.ppf(0.975, 6)
    assert found.status == 0 and found.outliers[:40].all() and found.outliers[40:].sum() <= 3
    assert found.support.sum() == 53 and not found.support[:40].any()
    kept = squares(X, found.raw_location, found.raw_covariance) <= cutoff
    np.testing.assert_array_equal(found.kept, kept)
    np.testing.assert_allclose(found.location, X[kept].mean(axis=0), 1e-10)
    ratio = found.covariance / np.cov(X[kept].T)
    np.testing.assert_allclose(ratio, ratio[0, 0], 1e-9)
    np.testing.assert_allclose(found.distances**2, squares(X, found.location, found.covariance))
    np.testing.assert_array_equal(found.outliers, found.distances > found.cutoff)


@both
def test_affine_equivariance(name):
    X = normal(2)
    A = normal(3, 6, 6) * [1e8, 1e-8, 1, 1, 1, 1]
    base, moved = fit(name, X), fit(name, X @ A + [0, 0, 2020, 0, 0, 0])
    np.testing.assert_allclose(moved.covariance, A.T @ base.covariance @ A, 1e-8)
    np.testing.assert_allclose(moved.distances, base.distances, 1e-8)


@both
@pytest.mark.parametrize(("n", "k", "h"), [(30, 2, None), (100, 6, None), (70, 4, 55)])
def test_clean_data_give_an_unbiased_covariance_and_the_nominal_rate(name, n, k, h):
    samples = [normal(seed, n, k) for seed in range(2500 // n)]
    fits = [fit(name, X, h=h) for X in samples]
    variance = np.mean([np.trace(one.covariance) / k for one in fits])
    assert abs(variance / np.mean(np.var(samples, axis=1, ddof=1)) - 1) < 0.04
    assert 0.01 < np.mean([one.outliers[:n] for one in fits]) < 0.045


def test_the_same_holds_with_25_columns_and_fewer_rows_give_a_warning():
    samples = [normal(seed, 100, 25) for seed in range(8)]
    fits = [jaxreg.mcd(X, key=KEY, starts=30) for X in samples]
    assert abs(np.mean([np.trace(one.covariance) / 25 for one in fits]) - 1) < 0.04
    assert 0.005 < np.mean([np.asarray(one.outliers) for one in fits]) < 0.05
    with pytest.warns(jaxreg.FitWarning, match="n/k = 40/25"):
        jaxreg.mcd(samples[0], key=KEY, starts=30, weights=np.arange(100) < 40)
    with pytest.raises(ValueError, match="weights must be 0 or 1"):
        jaxreg.mcd(samples[0], key=KEY, weights=np.full(100, 2))


@both
def test_rows_on_a_tilted_hyperplane_are_an_exact_fit(name):
    X = normal(4, k=3)
    X[:65, 2] = 0.3 + X[:65, 0] - 2 * X[:65, 1]
    found = fit(name, X)
    assert (found.status, found.objective) == (Status.EXACT_FIT, -np.inf)
    np.testing.assert_allclose(found.hyperplane[:3], np.array([-1, 2, 1]) / 6**0.5, 1e-12)
    np.testing.assert_allclose(found.location[:3], X[:65].mean(axis=0), 1e-12)
    np.testing.assert_array_equal(found.outliers, np.arange(100) >= 65)
    np.testing.assert_array_equal(np.isinf(found.distances), found.outliers)


@both
@pytest.mark.parametrize("k", [1, 3])
def test_tied_rows_give_the_tied_location(name, k):
    X = normal(5, k=k)
    X[:60], X[60:70, 0] = 0.1, 0.1 if k > 1 else 5
    found = fit(name, X)
    assert found.status == Status.EXACT_FIT and found.support.sum() == found.h
    np.testing.assert_allclose(found.location[:k], 0.1, 1e-14)
    np.testing.assert_array_equal(found.outliers, np.arange(100) >= 60)


@both
def test_too_few_rows_and_a_wrong_h_are_flagged(name):
    assert fit(name, normal(0, 4, 3)).status == Status.TOO_FEW_ROWS
    assert fit(name, normal(0), h=30).status == Status.INVALID_INPUT


def test_rent_is_reported_as_an_exact_fit():
    X, _ = jaxreg.datasets.rent()
    with pytest.warns(jaxreg.FitWarning, match="EXACT_FIT: 38 of 56 rows .* 1 x3 = 0"):
        found = jaxreg.mcd(X, key=KEY, starts=30)
    np.testing.assert_array_equal(found.outliers, X[:, 3] != 0)


def test_the_accelerator_path_equals_the_sequential_one():
    u = np.insert(normal(0, 60, 2).reshape(2, 30, 2), 0, 1, axis=2)

    def search(u):
        settings = np.ones(30, bool), np.int32(16), np.float64(100)
        return _search.run_search(minimum_determinant.run, KEY, u, *settings, starts=20)[0]

    sequential = jax.jit(jax.vmap(search))(u)
    with as_accelerator():
        np.testing.assert_array_equal(jax.jit(jax.vmap(search))(u), sequential)


def test_a_cluster_at_six_deviations_is_found_and_leaves_the_centre_alone():
    clean = [normal(seed, 30, 3) for seed in range(400)]
    assert np.mean([fit("mcd", X).outliers[:30] for X in clean]) <= 0.035
    fits = [fit("mcd", X + 6 * np.outer(np.arange(30) < 6, [1, 0, 0])) for X in clean]
    assert np.mean([one.outliers[:6] for one in fits]) >= 0.82
    assert abs(np.mean([one.location[0] for one in fits])) < 0.06
