import types

import jax.numpy as jnp

import jaxreg
from tests.contract.case import Case


def together(**results):
    status = 0
    for result in results.values():
        status = status | result.status
    return types.SimpleNamespace(**results, status=status)


def ridge(X, y, w, t):
    fit = jaxreg.ridge(X, y, max_l2_norm=t, weights=w)
    path = jaxreg.ridge_path(X, y, jnp.stack([t, 10 * t]), weights=w)
    return together(fit=fit, influence=jaxreg.influence(fit), path=path)


def lasso(X, y, w, t):
    fit = jaxreg.lasso(X, y, max_l1_norm=t, l1_ratio=0.8, weights=w)
    return together(fit=fit, added=jaxreg.lasso_add_row(fit, [1.0, -1.0], 2.0, weight=t))


def paths(X, y, w, t):
    grid = jaxreg.lasso_path(X, y, 3, l1_ratio=t / 2, weights=w)
    return together(grid=grid, exact=jaxreg.lasso_homotopy(X, y, weights=w, max_knots=6))


CASES = [
    Case(
        "ridge+ridge_path",
        ridge,
        "fit.coef fit.penalty path.coef path.press",
        "influence.cook influence.dfbetas",
    ),
    Case("lasso+lasso_add_row", lasso, "fit.coef fit.penalty added.coef", "fit.fitted"),
    Case("lasso_path+lasso_homotopy", paths, "exact.coef exact.penalties grid.rss grid.penalties"),
]
