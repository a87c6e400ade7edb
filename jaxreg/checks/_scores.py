"""Positions of sorted values in normal and half-normal plots."""

from typing import Literal

import jax
import jax.numpy as jnp

from jaxreg._base import Matrix, Scalar, Vector
from jaxreg._inputs import as_choice, as_count
from jaxreg._numerics import loops
from jaxreg._numerics.distributions import normal_ppf
from jaxreg._runtime import kernel

Scores = Literal["blom", "tukey", "exact", "half"]
_REACH, _NODES = 3.6, 97
"""The trapezoid rule in u, with the logit ``2 sinh(u)`` standard deviations from its mode."""


def normal_scores(n: int, kind: Scores = "blom") -> Vector:
    """Return the ``(n,)`` rising scores against which a sorted sample is plotted.

    See Draper and Smith (1998).

    Args:
        n: the sample size.
        kind: for i = 1 ... n, the normal quantile of ``(i - 3/8) / (n + 1/4)`` (``"blom"``),
            of ``(i - 1/3) / (n + 1/3)`` (``"tukey"``) or, for absolute values, of
            ``(i + n - 1/8) / (2n + 1/2)`` (``"half"``); or the expected normal order
            statistics (``"exact"``).

    >>> print(jaxreg.checks.normal_scores(5, "exact").round(3))
    [-1.163 -0.495  0.     0.495  1.163]
    """
    as_choice("kind", kind, ("blom", "tukey", "exact", "half"))
    return _scores(as_count("n", n), kind)


@kernel("n", "kind")
def _scores(n: int, kind: Scores) -> Vector:
    i = jnp.arange(1, n + 1, dtype=float)
    if kind == "half":
        # These are the quantiles at (n + i - 1/8) / (2 n + 1/2), taken from the upper tail.
        return -normal_ppf((n - i + 0.625) / (2 * n + 0.5))
    # Working from the nearer end keeps the scores symmetric, and the upper ones accurate.
    depth = jnp.minimum(i, n + 1 - i)
    if kind == "exact":
        lower = _expected(depth, n + 1 - depth)
    else:
        offset = 3 / 8 if kind == "blom" else 1 / 3
        lower = normal_ppf((depth - offset) / (n + 1 - 2 * offset))
    return jnp.where(2 * i == n + 1, 0, lower * jnp.sign(n + 1 - 2 * i))


def _expected(a: Vector, b: Vector) -> Vector:
    """Return the mean normal quantile of a Beta(a, b) variable, by quadrature in its logit."""
    mode, sd, share = jnp.log(a / b), jnp.sqrt(1 / a + 1 / b), a / (a + b)

    def add(sums: Matrix, u: Scalar) -> tuple[Matrix, None]:
        shift = 2 * sd * jnp.sinh(u)
        weight = jnp.cosh(u) * jnp.exp(a * shift - (a + b) * jnp.log1p(share * jnp.expm1(shift)))
        z = mode + shift
        quantile = -jnp.sign(z) * normal_ppf(jax.nn.sigmoid(-jnp.abs(z)))
        return sums + jnp.stack([weight * quantile, weight]), None

    total, mass = loops.scan(
        add, jnp.zeros((2, len(a)), a.dtype), jnp.linspace(-_REACH, _REACH, _NODES)
    )[0]
    return total / mass
