"""Information criteria, for the fits that have a likelihood."""

import math

import jax.numpy as jnp

from jaxreg._base.status import Status, has
from jaxreg._base.types import Array, Scalar
from jaxreg._model.fit import Fit
from jaxreg._numerics.masking import divide, nan_unless
from jaxreg._runtime.compilation import kernel


class Likelihood(Fit):
    """A fit that has ``loglik``. As in R, variances count among the k parameters."""

    @property
    def aic(self) -> Scalar:
        """Akaike's criterion, ``2 k - 2 loglik``."""
        return _criterion(self, bayesian=False)

    @property
    def bic(self) -> Scalar:
        """Schwarz's criterion, ``k log(n) - 2 loglik``."""
        return _criterion(self, bayesian=True)

    def parameter_count(self) -> Scalar:
        """Return k."""
        raise NotImplementedError

    def observation_count(self) -> Scalar:
        """Return the n of ``bic``."""
        return jnp.sum(self.weights > 0, axis=-1)


def normal_loglik(rss: Array, weights: Array, status: Array) -> Array:
    """Return the likelihood of normal errors of variance ``s**2 / weights``, at the best s."""
    n = jnp.sum(weights > 0, axis=-1, dtype=rss.dtype)
    defined = ~has(status, Status.EXACT_FIT | Status.TOO_FEW_ROWS)
    logs = jnp.sum(jnp.log(jnp.where(weights > 0, weights, 1)), axis=-1)
    variance = jnp.where(defined, divide(rss, n), 1)
    return nan_unless(defined, (logs - n * (jnp.log(variance) + math.log(2 * math.pi) + 1)) / 2)


@kernel("bayesian", rows="fit")
def _criterion(fit: Likelihood, bayesian: bool) -> Scalar:
    loglik = fit.loglik  # type: ignore[attr-defined]
    cost = jnp.log(fit.observation_count().astype(loglik.dtype)) if bayesian else 2
    return cost * fit.parameter_count().astype(loglik.dtype) - 2 * loglik
