"""The minimum volume ellipsoid."""

import jax.numpy as jnp

from jaxreg._base import Array, Data, Mask, Matrix, Scalar
from jaxreg._inputs import estimator
from jaxreg._numerics import first_least
from jaxreg.linalg.internal import invert_positive
from jaxreg.robust.breakdown import _search
from jaxreg.robust.breakdown._candidates import Products
from jaxreg.robust.breakdown._cuts import FINEST_BITS, exact_cut, rough_cut
from jaxreg.robust.breakdown._mcd import (
    FINALISTS,
    LOG_UNIT,
    concentrate,
    elemental_shapes,
    ridge,
    shapes_of,
)
from jaxreg.robust.breakdown._scatter import CovarianceFit, Search, scatter

_MEASURED_EXACTLY = 16


@estimator(takes="multivariate")
def mve(
    X: Data,
    *,
    key: Array,
    weights: Data | None = None,
    h: Data | None = None,
    starts: int = 3000,
    max_iter: Data = 500,
    correction: bool = True,
) -> CovarianceFit:
    """Estimate location and covariance from the smallest ellipsoid found that covers ``h`` rows.

    The ellipsoid of each subset of ``k + 1`` rows is inflated to cover ``h`` rows. Consistency,
    reweighting and the arguments are as in ``mcd``, which is the more accurate of the two.
    The small-sample factors are those of the default number of starts. See Rousseeuw and Leroy
    (1987).

    >>> X, _ = jaxreg.datasets.hbk()
    >>> print(np.flatnonzero(jaxreg.mve(X, key=jax.random.key(0)).outliers))
    [ 0  1  2  3  4  5  6  7  8  9 10 11 12 13]
    """
    return scatter(minimum_volume, X, key, weights, h, starts, max_iter, correction)


def _run(
    key: Array, u: Matrix, present: Mask, h: Scalar, max_iter: Scalar, starts: int
) -> tuple[Mask, Scalar, Scalar]:
    u = _search.bounded(u)
    used = jnp.any((u != 0) & present[:, None], axis=0)
    k = jnp.sum(used, dtype=u.dtype) - 1
    sample, sampled, share = _search.sample_rows(key, u, present, h)
    rows, moments, valid = elemental_shapes(key, u, present, starts)
    log_det, shapes = shapes_of(moments)
    rough, _ = rough_cut(Products(sample, starts).forms(shapes), sampled, share, bits=FINEST_BITS)
    volume = log_det + k * jnp.log(rough)
    best = _search.best(volume, valid, _MEASURED_EXACTLY, distinct=False, unit=LOG_UNIT)
    shapes = shapes[..., best]
    radius, _ = exact_cut(Products(u, len(best)).forms(shapes), present, h)
    volume = jnp.where(valid[best], log_det[best] + k * jnp.log(jnp.abs(radius)), jnp.inf)
    winner = best[first_least(volume, LOG_UNIT)]
    elemental = jnp.zeros_like(present).at[rows[:, winner]].set(True, mode="drop")

    # An ellipsoid of volume 0 has no subset of full rank, but concentration leads to it.
    tightest, steps, converged = concentrate(u, present, h, shapes[..., :FINALISTS], max_iter)
    inside = jnp.where(tightest[:, None], u, 0)
    pivots = invert_positive(inside.T @ inside / h.astype(u.dtype))[1]
    flat = jnp.any(used & (pivots < ridge(u)))
    return jnp.where(flat, tightest, elemental), steps, converged


minimum_volume = Search("mve", _run)
