"""Random slopes that are correlated with random intercepts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxreg
from tests.linear.test_inference import R

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_correlated_effects_equal_nlme(method):
    frame = pd.DataFrame({"x": R["x"], "y": R["grouped"], "g": np.tile(np.arange(10), 6)})
    fit = jaxreg.formula.fit(jaxreg.mixed_model, "y ~ x + (1 + x | g)", frame, method=method)
    ours = [*fit.coef, *np.ravel(fit.covariance), fit.scale, fit.loglik, fit.aic]
    assert_allclose(ours, R["mixed"].reshape(2, -1)[int(method == "ml")], 2e-5)
    assert np.all((fit.df_coef > 7) & (fit.df_coef < 12)) and "correlations" in fit.summary()
    Z, G = np.asarray(fit.Z), np.kron(fit.covariance, np.eye(10))
    V = Z @ G @ Z.T + fit.scale**2 * np.eye(60)
    assert_allclose(fit.random_effects, G @ Z.T @ np.linalg.solve(V, fit.y - fit.predict(frame)))
