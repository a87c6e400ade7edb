import json
import pathlib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose as close

import jaxreg

R = json.loads((pathlib.Path(__file__).parents[1] / "reference" / "instruments.json").read_text())
D = pd.DataFrame(R["data"])
XS, Y, Z = [D[["x", "p", "s"]], D[["p", "z3"]]], D[["y", "s"]], D[["x", "z1", "z2", "z3"]]
OPTIONS = {
    "three_stage": {},
    "geomean": {"dof": "geomean", "method": "gqr"},
    "iterated": {"iterate": True},
    "restricted": {"restrictions": ([0, 1, 0, 0, 0, 0, -0.5], 0)},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_equals_systemfit(name):
    fit = jaxreg.sur(XS, Y, instruments=Z, **OPTIONS[name])
    close(np.concatenate(fit.coef), R[name]["coef"], rtol=1e-7)
    close(np.concatenate(fit.stderr), R[name]["stderr"], rtol=1e-7)
    close(fit.sigma, R[name]["sigma"], rtol=1e-7)
    close(fit.residuals, Y.to_numpy() - fit.predict(XS), atol=1e-12)


def test_weights_nested_designs_and_mixed_intercepts():
    Xs = [D[["p", "x"]], D[["p"]], D[["z3", "p"]]]
    Y, intercept = D[["y", "z2", "s"]], [True, True, False]
    fit = jaxreg.sur(Xs, Y, instruments=Z, weights=D.w, intercept=intercept)
    root = np.sqrt(D.w.to_numpy())[:, None]
    Q = np.linalg.qr(root * np.c_[np.ones(60), Z])[0]
    designs = [root * np.c_[np.ones((60, int(c))), X] for X, c in zip(Xs, intercept, strict=True)]
    Y = root * Y.to_numpy()
    e = [y - X @ np.linalg.lstsq(Q.T @ X, Q.T @ y)[0] for X, y in zip(designs, Y.T, strict=True)]
    stacked = np.hstack([np.kron(np.eye(3)[:, [i]], Q.T @ X) for i, X in enumerate(designs)])
    weighted = stacked.T @ np.kron(np.linalg.inv(np.inner(e, e) / 60), np.eye(5))
    close(fit.cov, np.linalg.inv(weighted @ stacked), atol=1e-12)
    close(np.concatenate(fit.coef), fit.cov @ weighted @ (Q.T @ Y).T.ravel())


@pytest.mark.slow
def test_formulas_and_deletion():
    equations = ["y ~ x + [p + s ~ z1 + z2]", "s ~ z3 + [p ~ z1]"]
    fit = jaxreg.formula.fit(jaxreg.sur, equations, D)
    close(fit.coef[0], R["three_stage"]["coef"][:4])
    assert "Three-stage" in fit.summary()
    without = jaxreg.formula.fit(jaxreg.sur, equations, D.drop(4), weights=np.ones(59))
    change = np.concatenate(fit.coef) - np.concatenate(without.coef)
    close(jaxreg.influence(fit).dfbeta[4], change, atol=1e-12)


def test_an_equation_that_is_not_identified():
    with pytest.raises(ValueError, match="only 3 instruments"):
        jaxreg.sur(XS, Y, instruments=D[["x", "z3"]])
    with pytest.raises(ValueError, match="independent periods"):
        jaxreg.sur(XS, Y, instruments=Z, errors="ar1")
    with pytest.warns(jaxreg.FitWarning, match="do not identify"):
        assert np.isnan(jaxreg.sur(XS, Y, instruments=Z.assign(z1=Z.x, z2=Z.z3)).coef[0]).all()
    with pytest.warns(jaxreg.FitWarning, match="aliased"):
        fit = jaxreg.sur([XS[0].assign(again=D.p), XS[1]], Y, instruments=Z)
    close(fit.coef[0][:4], R["three_stage"]["coef"][:4])
