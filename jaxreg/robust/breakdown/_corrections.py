"""Factors that make subset estimators consistent at the normal, and correct small samples."""

import importlib.resources
import json
import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._base import Array, Scalar, Vector
from jaxreg._numerics import MAD_TO_SD, loops
from jaxreg._numerics.distributions import normal_ppf

WIDEST = {"lts": 40, "lms": 14, "mcd": 40, "mve": 25}
"""The most columns simulated."""
_NEWTON_STEPS = 5


def normal_ellipsoid(mass: Vector, k: Scalar, largest: int) -> tuple[Vector, Vector]:
    """Return the squared radius of the ball with this normal mass, and 1 / the variance within.

    These are ``q = chi2_isf(1 - mass, k)`` and ``mass / chi2_cdf(q, k + 2)``. For whole ``k`` up to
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
    start = k / 2 * (1 - 2 / (9 * k) - normal_ppf(tail) * jnp.sqrt(2 / (9 * k))) ** 3
    half, last = loops.fori_loop(0, _NEWTON_STEPS, improve, (start, start))
    return 2 * half, jnp.where(partial, mass / (mass - last), 1)


def covers(n: Scalar, k: Scalar) -> Scalar:
    """Tell whether there are enough rows a column for the simulated factors."""
    return n >= 2 * k


def consistency(name: str, n: Scalar, h: Scalar) -> Scalar:
    """Return what LMS's raw scale lacks when ``h`` rows are not half; LTS's lacks nothing."""
    return (
        1 / (MAD_TO_SD * normal_ppf(0.5 + (h - 0.5) / (2 * n)))
        if name == "lms"
        else jnp.ones_like(n)
    )


def factors(name: str, n: Scalar, k: Scalar, h: Scalar) -> Vector:
    """Return three small-sample factors, as simulated by benchmarks/corrections.py.

    For LTS and LMS, where ``k`` counts the intercept, they make the raw scale unbiased, widen the
    reweighting cut-off to allow for the raw fit's error, and make the final scale unbiased. For
    MCD and MVE they make the raw covariance unbiased in volume, make the final one unbiased, and
    widen the squared cut-off of the final distances.
    """
    table = json.loads(
        importlib.resources.files(__package__).joinpath("corrections.json").read_text()
    )
    return jnp.exp(jnp.asarray(table[name], n.dtype) @ features(name, n, k, h))


def features(name: str, n: Array, k: Array, h: Array) -> Array:
    """Return the terms in which the logs of the factors are linear.

    They vanish as n grows, but MVE's shape rests on k + 1 rows however many there are, so some of
    its terms stay. Outside the simulated range the nearest edge serves.
    """
    trimmed = (n - h) / jnp.maximum(jnp.ceil((n - k - 1) / 2), 1)
    crowding = (k + 1) / jnp.maximum(h - k, (k + 1) / 2)
    trimmed, width = jnp.clip(trimmed, 0, 1), jnp.clip(k, 1, WIDEST[name])
    terms = [
        by_n * by_h * jnp.asarray(by_k, by_n.dtype)
        for by_n in (jnp.log1p(20 * crowding), jnp.log1p(2 * crowding), crowding)
        for by_h in (jnp.sqrt(trimmed), trimmed)
        for by_k in (1, jnp.log(width), 1 / width, width == 1)
    ]
    if name == "lms":
        terms += [crowding]
    if name == "mve":
        terms += [jnp.log(width), jnp.log(width) ** 2, jnp.log(width) * trimmed]
    return jnp.stack(terms)
