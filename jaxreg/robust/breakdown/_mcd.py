"""The minimum covariance determinant."""

import jax.numpy as jnp

from jaxreg._base import Array, Data, Mask, Matrix, Scalar, Vector, epsilon
from jaxreg._inputs import estimator
from jaxreg._numerics.sums import dot, total
from jaxreg.linalg.internal import inverse_factor, invert_positive
from jaxreg.robust.breakdown import _search
from jaxreg.robust.breakdown._candidates import Products
from jaxreg.robust.breakdown._cuts import exact_cut, rough_cut, smallest
from jaxreg.robust.breakdown._scatter import CovarianceFit, Search, scatter
from jaxreg.robust.breakdown._subsets import elemental_fits

FINALISTS = 10
LOG_UNIT = 4
"""For ``tie_margin``: the rounding error of a log determinant does not shrink with it."""
_WIDE = 12
"""Above this size a factorisation for each candidate beats vector operations across them."""


@estimator(takes="multivariate")
def mcd(
    X: Data,
    *,
    key: Array,
    weights: Data | None = None,
    h: Data | None = None,
    starts: int = 500,
    max_iter: Data = 500,
    correction: bool = True,
) -> CovarianceFit:
    """Estimate location and covariance from the ``h`` rows of least covariance determinant.

    Each start takes two concentration steps, and the best ten go on to convergence. The raw
    covariance is made consistent at the normal. Rows whose squared distance is within the
    0.975 quantile of chi-square then give the final estimates, which are made consistent too. See
    Rousseeuw and Van Driessen (1999).

    Args:
        X: ``(n, k)`` or ``(n,)`` data.
        key: chooses the starts.
        weights: ``(n,)`` zeros and ones; 0 removes a row.
        h: rows to cover; by default and at least ``(n + k + 1) // 2``.
        starts: subsets of ``k + 1`` rows to try; all of them if there are no more.
        max_iter: the most concentration steps for the best ten.
        correction: apply the small-sample factors, under which both covariances are unbiased
            for clean normal data and about 2.5 % of their rows pass ``cutoff``.

    >>> X, _ = jaxreg.datasets.hbk()
    >>> print(np.flatnonzero(jaxreg.mcd(X, key=jax.random.key(0)).outliers))
    [ 0  1  2  3  4  5  6  7  8  9 10 11 12 13]
    """
    return scatter(minimum_determinant, X, key, weights, h, starts, max_iter, correction)


def elemental_shapes(key: Array, u: Matrix, present: Mask, starts: int) -> tuple[Array, ...]:
    """Return the rows of elemental subsets, their moments, and which are valid."""
    rows, _, valid = elemental_fits(key, u, jnp.zeros(len(u), u.dtype), present, starts)
    members = jnp.swapaxes(u.at[rows].get(mode="fill", fill_value=0), 1, 2)
    if len(members) > _WIDE:
        return rows, jnp.einsum("mas,mbs->abs", members, members), valid
    return rows, dot(members[:, :, None], members[:, None]), valid


def shapes_of(moments: Array) -> tuple[Vector, Array]:
    """Return the log determinants of covariances, and the forms that give squared distances.

    ``moments`` are sums over rows that start with a constant. A ridge at the level of rounding
    gives a singular subset a finite, least objective, and puts the rows on its hyperplane first.
    """
    size = len(moments)
    identity = jnp.eye(size, dtype=moments.dtype)[:, :, None]
    moments = moments / moments[0, 0][None, None]
    invert = _invert_by_cholesky if size > _WIDE else invert_positive
    inverse, pivots = invert(moments + identity * ridge(moments) * (1 + moments))
    logs = jnp.log(jnp.maximum(pivots, ridge(moments)))
    constant = identity * identity[0][:, None]
    return total(logs), inverse - constant


def _invert_by_cholesky(matrices: Array) -> tuple[Array, Matrix]:
    half = jnp.moveaxis(inverse_factor(matrices), 2, 0)
    return (half.mT @ half).T, jnp.diagonal(half, axis1=1, axis2=2).T ** -2


def ridge(array: Array) -> float:
    """Return the variance below which the search takes a direction to be flat."""
    return 64 * epsilon(array)


def concentrate(
    u: Matrix, present: Mask, h: Scalar, shapes: Array, max_iter: Scalar
) -> tuple[Mask, Scalar, Scalar]:
    """Take exact steps to convergence; return the best subset, the steps, and convergence."""
    products = Products(u, shapes.shape[-1])

    def step(shapes: Array, h: Array) -> tuple[Vector, Array]:
        _, weights = exact_cut(products.forms(shapes), present, h)
        return shapes_of(products.moments(weights))

    shape, steps, converged = _search.converge(step, shapes, present, h, max_iter, unit=LOG_UNIT)
    return smallest(jnp.sum((u @ shape) * u, axis=1), present, h), steps, converged


def _run(
    key: Array, u: Matrix, present: Mask, h: Scalar, max_iter: Scalar, starts: int
) -> tuple[Mask, Scalar, Scalar]:
    u = _search.bounded(u)
    sample, sampled, share = _search.sample_rows(key, u, present, h)
    products = Products(sample, starts)

    def rough_step(shapes: Array) -> tuple[Vector, Array]:
        _, weights = rough_cut(products.forms(shapes), sampled, share)
        return shapes_of(products.moments(weights))

    _, moments, valid = elemental_shapes(key, u, present, starts)
    _, shapes = shapes_of(moments)
    finalists = _search.screen(rough_step, shapes, valid, count=FINALISTS, unit=LOG_UNIT)
    return concentrate(u, present, h, finalists, max_iter)


minimum_determinant = Search("mcd", _run)
