"""Factors that make MCD and MVE consistent at the normal, and correct them in small samples."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from jaxreg._core import Array, Scalar, Vector

WIDEST = {"mcd": 40, "mve": 25}
"""The most columns simulated."""

# Printed by benchmarks/corrections.py.
# fmt: off
_COEFFICIENTS = {
    "mcd": [
        [0.425, -0.1014, -0.5695, 0.4497, -0.1416, -0.0492,
         0.2506, 0.7086, -1.2741, 1.8353, -0.8721, -0.0856],
        [-0.0133, 0.0045, 0.0046, -0.0218, 0.0053, 0.0121,
         0.0133, -0.0138, -0.1444, 0.0375, -0.002, 0.086],
    ],
    "mve": [
        [2.0971, -0.8353, -1.4197, -1.6198, 0.6583, 1.2751,
         -0.817, 0.6199, -0.1821, 3.6811, -1.3999, -0.9931,
         -0.0935, 0.0568, 0.1196],
        [-0.0179, 0.0057, 0.0023, 0.0034, 0.0004, -0.0055,
         0.0491, -0.0185, -0.1586, -0.0336, 0.0114, 0.1299,
         -0.0081, 0.0014, -0.0015],
    ],
}
# fmt: on


def normal_ellipsoid(mass: Vector, k: Scalar, largest: int) -> tuple[Vector, Vector]:
    """Return the squared radius of the ball with this normal mass, and 1 / the variance within.

    These are ``q = chi2_ppf(mass, k)`` and ``mass / chi2_cdf(q, k + 2)``. For whole ``k`` up to
    ``largest`` the tail is a short sum, which compiles in a fraction of the general code's time.
    """
    order = np.arange(largest + 1)
    log_gamma = jnp.asarray([math.lgamma(j / 2 + 1) for j in order], mass.dtype)[:, None]
    index = jnp.asarray(order, mass.dtype)[:, None]
    partial = mass < 1
    tail = jnp.where(partial, 1 - mass, 0.5)

    def improve(_: int, state: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        half = state[0]
        terms = jnp.exp(index / 2 * jnp.log(half)[None] - half[None] - log_gamma)
        last = jnp.sum(jnp.where(index == k, terms, 0), axis=0)
        upper = jnp.sum(jnp.where((index < k) & ((k - index) % 2 == 0), terms, 0), axis=0)
        upper += k % 2 * lax.erfc(jnp.sqrt(half))
        return half + jnp.log(upper / tail) * upper * half / (last * k / 2), last

    # Newton's method on the log of the tail starts from Wilson and Hilferty's approximation.
    start = k / 2 * (1 - 2 / (9 * k) - ndtri(tail) * jnp.sqrt(2 / (9 * k))) ** 3
    half, last = lax.fori_loop(0, 5, improve, (start, start))
    return 2 * half, jnp.where(partial, mass / (mass - last), 1)


def covers(n: Scalar, k: Scalar) -> Scalar:
    """Tell whether there are enough rows a column for the simulated factors."""
    return n >= 2 * k


def factors(name: str, n: Scalar, k: Scalar, h: Scalar) -> Vector:
    """Return the small-sample factors of the raw and of the reweighted covariance."""
    return jnp.exp(jnp.asarray(_COEFFICIENTS[name], n.dtype) @ features(name, n, k, h))


def features(name: str, n: Array, k: Array, h: Array) -> Array:
    """Return the terms in which the logs of the factors are linear.

    MCD's vanish as n grows or h reaches n. MVE's shape rests on k + 1 rows however many there
    are, so some of its terms stay. Outside the simulated range the nearest edge serves.
    """
    trimmed = (n - h) / jnp.maximum(jnp.ceil((n - k - 1) / 2), 1)
    crowding = (k + 1) / jnp.maximum(h - k, (k + 1) / 2)
    width = jnp.minimum(k, WIDEST[name])
    terms = [
        by_n * by_h * by_k
        for by_n in (jnp.log1p(20 * crowding), crowding)
        for by_h in (jnp.sqrt(trimmed), trimmed)
        for by_k in (1, jnp.log(width), 1 / width)
    ]
    if name == "mve":
        terms += [jnp.log(width), jnp.log(width) ** 2, jnp.log(width) * trimmed]
    return jnp.stack(terms)
