"""Tobit regression from outside jaxreg, for a response that is censored at 0.

The fit states its protocol in three short methods. Summaries, formulas, influence, calibration,
sensitivity and intervals for the mean then work as they do for jaxreg's own.
"""

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

import jaxreg
from jaxreg import extend, solvers


class TobitFit(extend.InferenceFit):
    """``y = max(b0 + X b + scale * z, 0)`` for standard normal z; ``fitted`` is the mean of y."""

    latent: jax.Array = extend.per_row()

    def fit_to(self, y, weights):
        return tobit(self.X, y, weights=weights, intercept=self.intercept)

    def draw(self, key, errors=None):
        noise = (errors or (lambda key, n: jax.random.normal(key, (n,))))(key, len(self.y))
        return jnp.maximum(self.latent + self.scale * noise, 0).astype(self.y.dtype)

    def inverse_link(self, eta):
        return censored_mean(eta, self.scale)


def censored_mean(eta, scale):
    return eta * norm.cdf(eta / scale) + scale * norm.pdf(eta / scale)


def loss(parameters, data):
    """Minus the log likelihood; the last parameter is the log of the scale."""
    design, y, w = data
    z = (y - design @ parameters[:-1]) / jnp.exp(parameters[-1])
    return -w @ jnp.where(y > 0, norm.logpdf(z) - parameters[-1], norm.logcdf(z))


@extend.estimator
def tobit(X, y, *, weights=None, intercept=True):
    X, y, weights = extend.as_regression(X, y, weights, intercept)
    (finite_X, finite_y), w, status = extend.clean(weights, X, jnp.where(y < 0, jnp.nan, y))
    data = extend.with_intercept(finite_X, intercept), finite_y, w
    start = jaxreg.ols(finite_X, finite_y, weights=w, intercept=intercept)
    found = solvers.minimize(loss, jnp.append(start.coef, jnp.log(start.scale)), data)
    coef, scale = found.x[:-1], jnp.exp(found.x[-1])
    cov = jnp.linalg.inv(jax.hessian(loss)(found.x, data))[:-1, :-1]
    latent = data[0] @ coef
    mean = censored_mean(latent, scale)
    rows = {"X": X, "y": y, "weights": weights, "fitted": mean, "residuals": y - mean}
    fit = TobitFit(
        coef=coef,
        cov=cov,
        stderr=jnp.sqrt(jnp.diag(cov)),
        df_resid=jnp.inf + scale,
        scale=scale,
        latent=latent,
        intercept=intercept,
        status=status,
        **rows,
    )
    return extend.nan_if_failed(fit, outcome=found.status)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    # The loss above 12, which is censored in the runs that stayed below that.
    X, y = jaxreg.datasets.stackloss()
    frame = {"excess": jnp.maximum(y - 12, 0), "air": X[:, 0], "water": X[:, 1]}
    fit = jaxreg.formula.fit(tobit, "excess ~ air + water", frame)
    print(fit.summary(), jaxreg.influence(fit).summary(), sep="\n\n")
    print(fit.predict_frame({"air": [55, 70], "water": [20, 25]}, level=0.95, kind="confidence"))
