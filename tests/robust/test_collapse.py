import numpy as np
import pytest

import jaxreg


def data(rng, n, sd=1.0):
    X = rng.normal(size=(n, 2))
    return X, X @ [1, -1] + sd * rng.standard_t(3, size=n)


@pytest.mark.parametrize("method", [jaxreg.huber, jaxreg.m_estimate])
def test_small_precisions_that_collapse_the_scale_warn(method):
    X, y = data(np.random.default_rng(0), 60)
    w = np.where(np.arange(60) < 36, 1e-3, 1)
    with pytest.warns(jaxreg.FitWarning, match='weighting="loss"'):
        collapsed = method(X, y, weights=w)
    assert collapsed.scale < 0.2 * method(X, y, weights=w, weighting="loss").scale
    assert method(X, y, weights=w, scale=1.0).status == 0


@pytest.mark.filterwarnings("error")
def test_ordinary_weights_do_not_warn():
    rng = np.random.default_rng(1)
    for _ in range(15):
        for w in np.exp(3 * rng.normal(size=30)), np.where(np.arange(30) < 20, 1e-4, 1):
            assert jaxreg.huber(*data(rng, 30, w**-0.5), weights=w).status == 0
        for w in rng.uniform(0.5, 2, 30), np.arange(30) >= 20, np.full(30, 1e-6):
            assert jaxreg.huber(*data(rng, 30), weights=w).status == 0
