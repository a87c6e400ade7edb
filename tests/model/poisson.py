"""A Poisson regression written outside the package, from the public protocol alone."""

import jax
import jax.numpy as jnp

from jaxreg import extend, solvers


class PoissonFit(extend.InferenceFit):
    def fit_to(self, y, weights):
        return poisson(self.X, y, weights=weights, intercept=self.intercept)

    def draw(self, key, errors=None):
        return jax.random.poisson(key, self.fitted).astype(self.y.dtype)

    def inverse_link(self, eta):
        return jnp.exp(eta)

    def standardized_residuals(self):
        return self.residuals * jnp.sqrt(self.weights / self.fitted)

    def loss_derivatives(self):
        information = self.weights * self.fitted
        return extend.Derivatives(self.weights * self.residuals, information, information)


def loss(coef, data):
    design, y, w = data
    return w @ (jnp.exp(design @ coef) - y * (design @ coef))


@extend.estimator
def poisson(X, y, *, weights=None, intercept=True):
    X, y, weights = extend.as_regression(X, y, weights, intercept)
    (finite_X, finite_y), w, status = extend.clean(weights, X, y)
    design = extend.with_intercept(finite_X, intercept)
    found = solvers.minimize(loss, jnp.zeros_like(design[0]), (design, finite_y, w))
    mean = jnp.exp(design @ found.x)
    cov = jnp.linalg.inv(design.T @ (design * (w * mean)[:, None]))
    rows = {"X": X, "y": y, "weights": weights, "fitted": mean, "residuals": y - mean}
    fit = PoissonFit(
        coef=found.x,
        cov=cov,
        stderr=jnp.sqrt(jnp.diag(cov)),
        df_resid=jnp.inf + found.x[0],
        scale=jnp.ones_like(mean[0]),
        intercept=intercept,
        status=status,
        **rows,
    )
    return extend.nan_if_failed(fit, outcome=found.status)
