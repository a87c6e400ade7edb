import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxreg

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
X, NEW = RNG.normal(size=(30, 2)), RNG.normal(size=(3, 2))
Y, W = X.sum(1) + RNG.standard_t(3, 30), RNG.uniform(0.5, 2, 30) * (np.arange(30) != 4)
FITS = {
    "ols": (lambda w: jaxreg.ols(X, Y, weights=w), NEW),
    "lasso": (lambda w: jaxreg.lasso(X, Y, 0.1, weights=w), NEW),
    "smooth": (
        lambda w: jaxreg.smooth(X[:, 0], Y, jaxreg.SmoothingSpline(1.0), weights=w),
        NEW[:, 0],
    ),
}


def brute_force(fit, new, left_out, level):
    ends = []
    for rows in left_out:
        refit = fit(W * ~rows)
        for i in np.flatnonzero(rows & (W > 0)):
            radius = W[i] ** 0.5 * abs(Y[i] - refit.fitted[i])
            ends.append(np.asarray(refit.predict(new)) + [[-radius], [radius]])
    rank, ends = round(level * 30), np.sort(ends, axis=0)
    return np.column_stack([ends[-rank, 0], ends[rank - 1, 1]])


@pytest.mark.parametrize(
    "name", ["ols", *(pytest.param(n, marks=pytest.mark.slow) for n in ("lasso", "smooth"))]
)
def test_limits_equal_refits(name):
    fit, new = FITS[name]
    want = brute_force(fit, new, np.eye(30, dtype=bool), 0.9)
    assert_allclose(jaxreg.jackknife_plus(fit(W), new, 0.9), want, rtol=1e-6)


@pytest.mark.slow
def test_folds_give_cv_plus():
    fit, new = FITS["ols"]
    folds = np.asarray(
        jaxreg.kfold(lambda y, weights: weights == 0, Y, weights=W, folds=4, key=KEY)
    )
    found = jaxreg.jackknife_plus(fit(W), new, 0.8, folds=4, key=KEY)
    assert_allclose(found, brute_force(fit, new, folds, 0.8), rtol=1e-9)


def test_too_few_rows_give_no_finite_limits():
    with pytest.warns(UserWarning, match="too few rows"):
        assert (
            jaxreg.jackknife_plus(jaxreg.ols(X[:10], Y[:10]), NEW) == np.array([-np.inf, np.inf])
        ).all()


@pytest.mark.slow
def test_limits_cover_under_a_wrong_model():
    def replicate(key):
        x, e = jax.random.normal(key, (2, 30))
        y = x**2 + abs(x) * e
        low, high = jaxreg.jackknife_plus(jaxreg.ols(x[1:], y[1:]), x[:1], 0.9)[0]
        return (low <= y[0]) & (y[0] <= high)

    assert abs(np.mean(jaxreg.simulate(replicate, KEY, 4000)) - 0.9) < 0.02
