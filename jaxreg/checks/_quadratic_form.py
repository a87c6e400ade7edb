"""The chance that a quadratic form in normal variables is negative."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._base import Array, Scalar, Vector, epsilon

_NODES = 112
# Where the contour may cross the real axis, as shares of the distance to the first pole.
_CROSSINGS = 1 / (1 + np.exp(-np.linspace(-9, 4, 32)))


def chance_negative(log_det: Callable[[Array], Array], spectrum: Vector, df: Scalar) -> Scalar:
    """Return P(z'Bz < 0) for standard normal z, accurately where that is the smaller tail.

    This is Imhof's inversion integral of M(s) = det(I - 2sB)^(-1/2), moved from the imaginary
    axis to a line through the saddle point of M(s) / s. The integrand then hardly oscillates,
    and tiny probabilities keep their relative accuracy.

    Args:
        log_det: gives ``log det(I - 2sB)`` for a vector of real or complex s, on the branch
            that is continuous from the real axis.
        spectrum: the eigenvalues of B, or of a matrix that B is a projection of; zeros are
            ignored.
        df: the rank of B, which sets how slowly the integrand decays.
    """
    spectrum = lax.stop_gradient(spectrum)
    dtype, lowest = spectrum.dtype, jnp.min(spectrum)
    pole = 0.5 / jnp.minimum(lowest, -epsilon(spectrum))
    candidates = pole * _CROSSINGS.astype(dtype)
    heights = -lax.stop_gradient(log_det(candidates)) / 2 - jnp.log(-candidates)
    c = candidates[jnp.argmin(jnp.where(jnp.isnan(heights), jnp.inf, heights))]
    width = lax.rsqrt(2 * jnp.sum((spectrum / (1 - 2 * c * spectrum)) ** 2) + 1 / (c * c))

    # The midpoint rule in u, where Im s = width * sinh(u), converges geometrically.
    # It runs until the integrand, which falls as exp(-df u / 2), is below exp(-18).
    step = (9 + 36 / jnp.maximum(df, 2)) / _NODES
    u = step * (jnp.arange(_NODES, dtype=dtype) + 0.5)
    s = lax.complex(jnp.full_like(u, c), width * jnp.sinh(u))
    integrand = jnp.real(jnp.exp(-log_det(s) / 2) / -s) * width * jnp.cosh(u)
    return jnp.where(lowest < 0, jnp.clip(jnp.sum(integrand) * step / np.pi, 0, 1), 0)
