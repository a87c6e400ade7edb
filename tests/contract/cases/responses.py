import jax.numpy as jnp
import numpy as np

import jaxreg
from tests.contract.case import Case, regression
from tests.contract.cases.penalized import together


def two_responses(rng):
    """The second is noisy, which keeps the best penalty off the end of its range."""
    X, y = regression(rng)
    return X, np.column_stack([y, 2 * X[:, 1] + 3 * rng.normal(size=len(y))])


def ridge(X, Y, w, t):
    return jaxreg.ridge(X, Y, "loo", weights=w, penalty_factors=jnp.stack([0 * t, t]))


def others(X, Y, w, t):
    lasso = jaxreg.lasso(X, Y, 0.1, l1_ratio=0.8, weights=w, penalty_factors=jnp.stack([0 * t, t]))
    return together(lasso=lasso, ols=jaxreg.ols(X, Y, weights=w))


CASES = [
    Case("ridge-responses", ridge, "coef penalty press", "fitted leverage", two_responses),
    Case("lasso+ols-responses", others, "lasso.coef ols.stderr", "ols.fitted", two_responses),
]
