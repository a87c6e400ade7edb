"""Logistic regression from outside jaxreg, with influence, calibration, summaries and formulas."""

import jax
import jax.numpy as jnp

import jaxreg
from jaxreg import extend, solvers


class LogisticFit(extend.InferenceFit):
    odds_ratio: jax.Array = extend.per_coef()

    def fit_to(self, y, weights):
        return logistic(self.X, y, weights=weights, intercept=self.intercept)

    def draw(self, key, errors=None):
        return jax.random.bernoulli(key, self.fitted).astype(self.y.dtype)

    def inverse_link(self, eta):
        return jax.nn.sigmoid(eta)

    def loss_derivatives(self):  # These give robust covariances, and influence without refits.
        information = self.weights * self.fitted * (1 - self.fitted)
        return extend.Derivatives(self.weights * self.residuals, information, information)

    def standardized_residuals(self):
        return self.residuals * jnp.sqrt(self.weights / (self.fitted * (1 - self.fitted)))


def deviance(coef, data):
    design, y, w = data
    return 2 * w @ (jax.nn.softplus(design @ coef) - y * (design @ coef))


@extend.estimator
def logistic(X, y, *, weights=None, intercept=True):
    X, y, weights = extend.as_regression(X, y, weights, intercept)
    (finite_X, finite_y), w, status = extend.clean(weights, X, y)
    design = extend.with_intercept(finite_X, intercept)
    found = solvers.minimize(deviance, jnp.zeros_like(design[0]), (design, finite_y, w))
    mean = jax.nn.sigmoid(design @ found.x)
    cov = jnp.linalg.inv(design.T @ (design * (w * mean * (1 - mean))[:, None]))
    fit = LogisticFit(
        coef=found.x,
        odds_ratio=jnp.exp(found.x),
        cov=cov,
        stderr=jnp.sqrt(jnp.diag(cov)),
        df_resid=jnp.inf + found.x[0],
        fitted=mean,
        residuals=y - mean,
        scale=jnp.ones_like(mean[0]),
        X=X,
        y=y,
        weights=weights,
        intercept=intercept,
        status=status | found.status,
    )
    return extend.nan_if_failed(fit)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    fit = jaxreg.formula.fit(logistic, "renovated ~ log(rent)", jaxreg.datasets.rent())
    print(fit.summary(), jaxreg.influence(fit).summary(), sep="\n\n")
    print(jaxreg.calibrate(fit, jax.random.key(0), replicates=199).summary())
