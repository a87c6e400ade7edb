"""The power of the test for a shift in one row's mean."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._base import Data, Scalar, Status, Vector, has
from jaxreg._inputs import FIVE_PERCENT, as_alpha, as_setting, clean, method
from jaxreg._numerics import divide, nan_unless
from jaxreg._numerics.blocks import over_blocks
from jaxreg._numerics.branching import only_if
from jaxreg._numerics.distributions import chi2_cdf, f_isf, f_sf
from jaxreg._runtime import kernel
from jaxreg.linear import OLSFit
from jaxreg.linear.internal import as_least_squares, leverages

_TERMS = np.arange(512)
_LOG_FACTORIALS = np.array([math.lgamma(j + 1) for j in _TERMS])
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_TABULATED = 600
"""Up to this noncentrality, the terms hold all of the Poisson mixture."""
_BLOCK_ROWS = 1024


@method
def shift_power(
    fit: OLSFit,
    shift: Data,
    *,
    alpha: Data | None = None,
    level: Data = FIVE_PERCENT,
    scale: Data | None = None,
) -> Vector:
    """Return each row's chance of being found, if its mean alone were shifted by ``shift``.

    Its squared deletion residual is then a noncentral F on 1 and n - p - 1 degrees of freedom,
    with noncentrality ``w * shift**2 * (1 - h) / scale**2`` (Cook and Weisberg, 1982). So a shift
    is hardest to find where the leverage h is high.

    Args:
        fit: the result of ``ols``.
        shift: in the response's units.
        alpha: the size of the two-sided test; divide it by n for a row not named beforehand.
        level: another name for ``alpha``.
        scale: the errors' standard deviation; by default the fit's.

    Returns:
        ``(n,)`` probabilities; NaN in a row that cannot be tested.

    >>> print(jaxreg.shift_power(jaxreg.ols(*jaxreg.datasets.stackloss()), 10.0)[:3].round(3))
    [0.677 0.667 0.749]
    """
    dtype = as_least_squares("shift_power", fit).weights.dtype
    scale = fit.scale if scale is None else as_setting("scale", scale, dtype, above=0)
    alpha = as_alpha(alpha, level, dtype)
    return _power(fit, as_setting("shift", shift, dtype), alpha, scale)


@kernel()
def _power(fit: OLSFit, shift: Scalar, alpha: Scalar, scale: Scalar) -> Vector:
    _, w, _ = clean(fit.weights)
    (h, unit_leverage), df = leverages(fit.design_basis(), w), (fit.df_resid - 1).astype(w.dtype)
    limit, terms = f_isf(alpha, jnp.ones_like(df), df), _TERMS.astype(w.dtype)
    tails = f_sf(limit / (1 + 2 * terms), 1 + 2 * terms, df)

    def block(centrality: Vector) -> tuple[Vector, None]:
        # The noncentral F is a Poisson mixture of central ones; past the table, integrate instead.
        logs = jnp.log(jnp.maximum(centrality / 2, jnp.finfo(w.dtype).tiny))[:, None] * terms[None]
        near = jax.nn.softmax(logs - _LOG_FACTORIALS.astype(w.dtype)[None], axis=1) @ tails
        z = jnp.sqrt(jnp.maximum(centrality, _TABULATED))[:, None] + _NODES.astype(w.dtype)[None]

        def far() -> Vector:
            return chi2_cdf(df * z * z / limit, df) @ (_WEIGHTS / _WEIGHTS.sum()).astype(w.dtype)

        return jnp.where(
            centrality > _TABULATED, only_if(jnp.any(centrality > _TABULATED), far, near), near
        ), None

    power = over_blocks(block, w * (1 - h) * divide(shift, scale) ** 2, _BLOCK_ROWS)[0]
    sound = (df > 0) & (scale > 0) & ~has(fit.status, Status.INVALID_INPUT)
    return nan_unless((w > 0) & ~unit_leverage & sound, power)
