"""The auxiliary regression behind the score and added-variable tests."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxreg._core import Mask, Matrix, Scalar, Vector, divide, epsilon, root
from jaxreg._core.distributions import f_sf
from jaxreg.linalg._basis import orthonormalize
from jaxreg.linear._ols import OLSFit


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


def regress(v: Vector, base: Matrix, added: Matrix, used: Mask) -> Auxiliary:
    """Regress ``v``, which is orthogonal to ``base``, on ``base`` and ``added``."""
    design = jnp.where(used[:, None], jnp.concatenate([base, added], axis=1), 0)
    basis = orthonormalize(design, jnp.ones_like(v), intercept=False)
    coordinates = v @ basis.u
    left = v - basis.u @ coordinates
    return Auxiliary(
        explained=coordinates @ coordinates,
        left=left @ left,
        df=jnp.sum(~basis.aliased[base.shape[1] :]).astype(v.dtype),
        df_left=(jnp.sum(used) - basis.rank).astype(v.dtype),
    )


def weighted_basis(fit: OLSFit) -> Matrix:
    """Return orthonormal columns that span the design with its rows scaled by root weights."""
    return root(fit.weights)[:, None] * fit._basis.u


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
