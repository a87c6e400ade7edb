"""Tau and one-step GM estimates, against their definitions."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxreg
from tests.contract.case import regression

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
X, Y = regression(np.random.default_rng(0))
DESIGN = sm.add_constant(X)
FIT = jaxreg.ols(X, Y)


def test_tau_minimises_its_scale():
    y = Y + 20 * (np.arange(24) < 5)

    def rho(u, c):
        return 1 - (1 - np.minimum((u / c) ** 2, 1)) ** 3

    def tau(coef):
        r = y - DESIGN @ coef
        s = optimize.brentq(lambda s: rho(r / s, 1.547645).sum() - 10.5, 1e-3, 100, xtol=1e-14)
        return s * np.sqrt(rho(r / s, 6.08).mean() / expected)

    expected, fit = stats.norm.expect(lambda u: rho(u, 6.08)), jaxreg.tau_estimate(X, y, KEY)
    best = optimize.minimize(tau, FIT.coef, method="BFGS")
    assert_allclose(fit.coef, best.x, atol=1e-4)
    assert_allclose(fit.scale, best.fun, 1e-5)


def test_one_step_gm_is_a_newton_step():
    fit = jaxreg.gm_estimate(X, Y, KEY, loss="huber", one_step=True)
    v, start = np.asarray(fit.leverage_weights), np.asarray(fit.raw_coef)
    z = (Y - DESIGN @ start) / (fit.scale * v)
    hessian = DESIGN.T * (np.abs(z) < 1.345) @ DESIGN
    step = np.linalg.solve(hessian, v * np.clip(z, -1.345, 1.345) @ DESIGN)
    assert_allclose(fit.coef, start + fit.scale * step)
