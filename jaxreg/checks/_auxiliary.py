"""The auxiliary regression behind the score and added-variable tests."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxreg._base import Mask, Matrix, Scalar, Vector, epsilon, scoped
from jaxreg._numerics import divide, loops, safe_sqrt
from jaxreg._numerics.distributions import f_sf
from jaxreg.linalg import householder_qr
from jaxreg.linalg.internal import lapack
from jaxreg.linear import OLSFit

_FEW_COLUMNS = 24


class Auxiliary(NamedTuple):
    """Sums of squares that added columns explain and leave, and their degrees of freedom."""

    explained: Scalar
    left: Scalar
    df: Scalar
    df_left: Scalar

    @property
    def defined(self) -> Scalar:
        return (self.df > 0) & (self.df_left > 0)

    def score(self, n: Scalar) -> Scalar:
        """Return n times R-squared."""
        return n * divide(self.explained, self.explained + self.left)

    def f_test(self) -> tuple[Scalar, Scalar, Vector]:
        """Return the F statistic, its p-value and its degrees of freedom."""
        ratio = divide(self.explained * self.df_left, self.left * self.df, jnp.inf)
        return ratio, f_sf(ratio, self.df, self.df_left), jnp.stack([self.df, self.df_left])


def regress(v: Vector, base: Matrix, added: Matrix, used: Mask, noise: float = 0.0) -> Auxiliary:
    """Regress ``v``, which is orthogonal to ``base``, on ``base`` and ``added``.

    Only sums of squares are wanted, which modified Gram-Schmidt gives stably and several times
    faster than a full factorisation. A column adds nothing if all but a trace of it lies in the
    span of the earlier ones, or if what is left is below the ``noise`` of its entries.
    """
    columns = jnp.where(used[None], jnp.concatenate([base.T, added.T, v[None]]), 0)
    n = jnp.sum(used).astype(v.dtype)
    if len(columns) > _FEW_COLUMNS:
        columns = _shorten(columns)
    floors = epsilon(v) * jnp.sum(columns * columns, axis=1) + n * noise**2

    def project(columns: Matrix, j: Scalar) -> tuple[Matrix, tuple]:
        pivot = columns[j]
        products = columns @ pivot
        counts = products[j] > floors[j]
        slopes = divide(products, jnp.where(counts, products[j], 0))
        return columns - jnp.outer(slopes, pivot), (counts, slopes[-1] * products[-1])

    columns, (counts, gains) = loops.scan(project, columns, jnp.arange(len(columns) - 1))
    return Auxiliary(
        explained=jnp.sum(gains),
        left=columns[-1] @ columns[-1],
        df=jnp.sum(counts[base.shape[1] :]).astype(v.dtype),
        df_left=n - jnp.sum(counts).astype(v.dtype),
    )


@jax.custom_jvp
def _shorten(columns: Matrix) -> Matrix:
    """Rotate c vectors into at most c dimensions, which keeps their inner products."""
    return lapack.triangle(columns.T).T


@_shorten.defjvp
@scoped
def _shorten_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    # Holding the rotation fixed moves the inner products rightly, at any rank.
    q, r = householder_qr(primals[0].T)
    return r.T, tangents[0] @ q


def weighted_basis(fit: OLSFit) -> Matrix:
    """Return orthonormal columns that span the design with its rows scaled by root weights."""
    return safe_sqrt(fit.weights)[:, None] * fit.design_basis().u


def standardize(X: Matrix, w: Vector, center: bool = True) -> Matrix:
    """Bring each column to size 1, about its mean if asked; a constant column becomes 0."""
    X = jnp.where((w > 0)[:, None], X, 0)
    size = jnp.max(jnp.abs(X), axis=0)
    if center:
        # Taking a value of the column off first is exact, and spares timestamps.
        X = X - X[jnp.argmax(w)][None]
        X = jnp.where((w > 0)[:, None], X - (divide(w, jnp.sum(w)) @ X)[None], 0)
    spread = jnp.max(jnp.abs(X), axis=0)
    return divide(X, jnp.where(spread > 4 * epsilon(X) * size, spread, 0)[None])
