import jax
import numpy as np
import pytest

import jaxreg

KEY = jax.random.key(0)


@pytest.mark.parametrize("method", ["lts", "lms"])
@pytest.mark.slow
def test_hbk_has_the_published_classes(method):
    X, y = jaxreg.datasets.hbk()
    y[40] += 10
    found = jaxreg.outlier_map(X, y, key=KEY, method=method, weights=np.arange(75) != 60)
    expected = np.repeat([3, 2, 0], [10, 4, 61])
    expected[[40, 60]] = 1, -1
    np.testing.assert_array_equal(found.classes, expected)
    for index, mask in enumerate(("regular", "vertical", "good_leverage", "bad_leverage")):
        np.testing.assert_array_equal(getattr(found, mask), expected == index)
    np.testing.assert_array_equal(abs(np.asarray(found.standardized)) > 2.5, found.fit.outliers)


@pytest.mark.slow
def test_rent_leaves_out_the_dummies_and_reaches_the_best_known_lts_objective():
    X, y = jaxreg.datasets.rent()
    maps = [jaxreg.outlier_map(X, y, key=jax.random.key(i)) for i in range(7)]
    np.testing.assert_array_equal(maps[0].columns, np.arange(8) < 3)
    assert np.isfinite(maps[0].distances).all() and maps[0].fit.h == 33
    # The thesis reports 0.0413. Over seeds 1 to 21, ltsReg has least 0.0279003 and median 0.02941.
    objectives = [one.fit.objective for one in maps]
    assert np.min(objectives).round(7) == 0.0279003 and np.median(objectives) <= 0.02941


def test_an_exact_fit_and_a_design_of_dummies_alone():
    X, y = jaxreg.datasets.rent()
    X[:, :3] = X[:, :3] > np.median(X[:, :3], axis=0)
    y = X[:, 0] - 5.0 * (np.arange(56) == 9)
    with pytest.warns(jaxreg.FitWarning, match="55 rows lie exactly"):
        found = jaxreg.outlier_map(X, y, key=KEY)
    np.testing.assert_array_equal(found.classes, np.arange(56) == 9)
    np.testing.assert_array_equal(found.standardized, np.where(np.arange(56) == 9, -np.inf, 0))
