"""Factors that make MCD and MVE consistent at the normal, and correct them in small samples."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from jaxreg._core import Array, Scalar, Vector, loops

WIDEST = {"mcd": 40, "mve": 25}
"""The most columns simulated."""

# Printed by benchmarks/corrections.py.
# fmt: off
_COEFFICIENTS = {
    "mcd": [
        [0.5325, -0.1275, -0.8151, 0.1354, 0.3504, -0.123,
         0.3802, -0.3504, -0.1334, 0.8103, -0.7199, -0.0822,
         1.8437, -0.8404, -0.6312, 0.5324],
        [-0.0026, 0.0011, -0.0204, -0.0069, -0.0237, 0.0062,
         0.0199, 0.0193, -0.1538, 0.0361, 0.2308, -0.0765,
         0.1882, -0.0468, -0.2661, 0.052],
    ],
    "mve": [
        [1.0482, -0.5196, 0.4766, -0.8782, -1.18, 0.5406,
         0.6542, 0.1956, 2.7117, -0.471, -6.3367, 2.159,
         0.8496, -0.56, 4.3311, -2.2555, -0.0681, 0.0508,
         0.0906],
        [-0.0386, 0.0137, 0.057, -0.059, 0.037, -0.0116,
         -0.0873, 0.0758, 0.0161, -0.0107, -0.1304, 0.1619,
         -0.0217, 0.0105, 0.1348, -0.1815, -0.0089, 0.0014,
         -0.0006],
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
    half, last = loops.fori_loop(0, 5, improve, (start, start))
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
        by_n * by_h * jnp.asarray(by_k, by_n.dtype)
        for by_n in (jnp.log1p(20 * crowding), crowding)
        for by_h in (jnp.sqrt(trimmed), trimmed)
        for by_k in (1, jnp.log(width), 1 / width, width == 1)
    ]
    if name == "mve":
        terms += [jnp.log(width), jnp.log(width) ** 2, jnp.log(width) * trimmed]
    return jnp.stack(terms)
