"""Ridge at one penalty, as least squares on the design with the penalty's rows below it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Mask, Matrix, Scalar, Vector, epsilon
from jaxreg._inputs import with_intercept
from jaxreg._numerics import divide, safe_sqrt
from jaxreg._numerics.branching import only_if
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import lapack, least_squares, orthonormalize
from jaxreg.penalized._shared import Centered, times_factors


class Measures(NamedTuple):
    """What the criteria need to know of a ridge fit.

    Attributes:
        rss: weighted residual sum of squares.
        square: squared norm of the slopes, each square times its penalty factor.
        decline: minus its derivative with respect to the penalty.
        edf: trace of the hat matrix.
        df: n less that trace, held apart because it can be tiny.
        press: weighted sum of squared leave-one-out errors.
    """

    rss: Scalar
    square: Scalar
    decline: Scalar
    edf: Scalar
    df: Scalar
    press: Scalar

    @property
    def gcv(self) -> Scalar:
        """RSS / (1 - edf / n)^2."""
        return self.rss * divide(self.df + self.edf, self.df, jnp.nan) ** 2

    def curvature(self, penalty: Scalar) -> Scalar:
        """Return the curvature of log norm against log residual norm, positive at a corner."""
        slope, rate = divide(self.square, self.rss), divide(self.decline, self.square)
        ratio, slope, rate = divide(slope, rate, jnp.nan), penalty * slope, penalty * rate
        return 2 * ratio * (1 - rate * (1 + slope)) / (1 + slope**2) ** 1.5


class Solved(NamedTuple):
    """A ridge fit.

    Attributes:
        slopes: ``(k,)`` coefficients without the intercept.
        residuals: ``(n,)`` unweighted residuals.
        u: ``(n, m)`` factor of the hat matrix, which is ``u u' W``.
        direction: ``(n, k)`` derivative of the slopes with respect to ``w[i] * y[i]``.
        leverage: ``(n,)`` diagonal of the hat matrix.
        one_minus_h: ``(n,)`` 1 less that, with its own digits; 0 if rounding leaves it none.
        exact: whether the residuals are mere rounding error.
    """

    slopes: Vector
    residuals: Vector
    u: Matrix
    direction: Matrix
    leverage: Vector
    one_minus_h: Vector
    measures: Measures
    exact: Scalar
    aliased: Mask
    status: Scalar


@kernel("intercept")
def solve(data: Centered, penalty: Scalar, intercept: bool) -> Solved:
    """Fit ridge in O(n k min(n, k)), accurately however the columns are scaled."""
    (n, k), y, w, first = data.X.shape, data.y, data.w, int(intercept)
    # An infinite penalty is the same as having no penalised regressors.
    gone = jnp.isinf(penalty) if data.factors is None else jnp.isinf(penalty) & (data.factors > 0)
    X, factors = jnp.where(gone, 0, data.X), data.factors
    penalty = jnp.where(jnp.isinf(penalty), 1, penalty)
    narrow = _Narrow.of(X, w, factors) if k > (n if factors is None else 2 * n) else None
    if narrow is not None:
        X, factors = narrow.design, narrow.factors
    design = with_intercept(X, intercept)
    m = design.shape[1]
    # The penalty enters as a weight, so the basis has its derivative, even at 0.
    design = jnp.concatenate([design, jnp.eye(m, dtype=y.dtype)[first:]])
    weights = jnp.concatenate([w, times_factors(jnp.full(m - first, penalty), factors)])
    basis = orthonormalize(design, weights, intercept=False)
    coef, r, _ = least_squares(basis, design, jnp.pad(y, (0, m - first)), weights)
    slopes, u, t = coef[first:], basis.u[:n], basis.t[first:]

    pulled = times_factors(slopes, factors)
    h, turned = w * jnp.sum(u * u, axis=1), pulled @ t
    near = h > 1 - epsilon(h) ** 0.25
    e, one_minus_h = only_if(
        jnp.any(near), lambda: _from_other_rows(basis.u, weights, r, h, near), (r[:n], 1 - h)
    )
    h = jnp.where(near, 1 - one_minus_h, h)
    measures = row_measures(e, h, one_minus_h, w)._replace(
        square=pulled @ slopes, decline=2 * turned @ turned
    )
    noise = epsilon(y) * (jnp.abs(y) + jnp.abs(data.y_mean) + jnp.abs(design[:n]) @ jnp.abs(coef))
    exact = measures.rss <= jnp.sum(w * noise * noise)
    direction, aliased = u @ t.T, basis.aliased[first:]
    if narrow is not None:
        # A change in X also turns the row space. These terms are 0 but for that derivative.
        change = divide(narrow.turning(), penalty)
        slopes = narrow.widen(slopes, (w * e) @ change)
        direction = narrow.widen(direction, change - u @ ((w[:, None] * u).T @ change))
        aliased = narrow.aliased(aliased)
    return Solved(slopes, e, u, direction, h, one_minus_h, measures, exact, aliased, basis.status)


def summed_measures(data: Centered, penalty: Scalar, intercept: bool) -> Measures:
    """Return the measures of ``solve``, with the sums of squares added over any responses."""
    if data.y.ndim == 1:
        return solve(data, penalty, intercept).measures

    def one(y: Vector, mean: Scalar) -> Measures:
        return solve(data._replace(y=y, y_mean=mean), penalty, intercept).measures

    each = jax.vmap(one)(data.y, data.y_mean)
    return Measures._make(map(jnp.sum, each))._replace(edf=each.edf[0], df=each.df[0])


class Estimate(NamedTuple):
    """What a ``RidgeFit`` needs of ``Solved``; ``coef`` and ``aliased`` include any intercept."""

    coef: Vector
    residuals: Vector
    leverage: Vector
    one_minus_h: Vector
    exact: Scalar
    aliased: Mask
    status: Scalar


def estimate(data: Centered, penalty: Scalar, intercept: bool) -> Estimate:
    """Fit ridge, in the user's units."""
    fit = solve(data, penalty, intercept)
    coef, aliased = data.complete(fit.slopes, intercept), jnp.pad(fit.aliased, (int(intercept), 0))
    return Estimate(
        coef, fit.residuals, fit.leverage, fit.one_minus_h, fit.exact, aliased, fit.status
    )


def _from_other_rows(
    u: Matrix, weights: Vector, r: Vector, h: Vector, near: Mask
) -> tuple[Vector, Vector]:
    """Return residuals and 1 - h, without cancellation in the rows whose leverage is ``near`` 1.

    ``u``, ``weights`` and the residuals ``r`` include the penalty's rows. With those the hat matrix
    is a projection: it takes ``r`` to 0, and the squares of a row's other entries sum to h (1 - h).
    """
    (n,), m, eps = h.shape, u.shape[1], epsilon(h)
    # Leverages sum to m at most, which bounds the number of such rows.
    (rows,) = jnp.nonzero(near, size=min(n, m + m // 32 + 1), fill_value=n)
    own, w, leverage = (a.at[rows].get(mode="clip") for a in (u, weights, h))
    others = jnp.where(jnp.arange(len(u))[None] == rows[:, None], 0, own @ u.T)
    squares = others * others * weights[None] * divide(w, leverage)[:, None]
    one_minus_h = (1 - h).at[rows].set(jnp.sum(squares, axis=1), mode="drop")
    by_penalty = jnp.zeros_like(h).at[rows].set(jnp.sum(squares[:, n:], axis=1), mode="drop")
    balance = -divide(others @ (weights * r), leverage)
    e = r[:n].at[rows].set(balance, mode="drop")
    # A tiny value serves if the penalty makes it so, and the residual that it divides is not
    # swamped by the rounding of the others.
    rss, press = weights[:n] @ e**2, weights[:n] @ divide(e, one_minus_h) ** 2
    resolved = (by_penalty > eps**1.25) & (one_minus_h**2 * press > eps**1.5 * rss)
    return e, jnp.where(resolved | (one_minus_h > eps**0.75), one_minus_h, 0)


def row_measures(e: Vector, h: Vector, one_minus_h: Vector, w: Vector) -> Measures:
    """Return the measures that follow from residuals and leverages; the others are NaN."""
    rss = jnp.sum(w * e * e)
    return Measures(
        rss=rss,
        square=jnp.full_like(rss, jnp.nan),
        decline=jnp.full_like(rss, jnp.nan),
        edf=jnp.sum(h),
        df=jnp.sum(jnp.where(w > 0, one_minus_h, 0)),
        press=jnp.sum(w * divide(e, one_minus_h, jnp.nan) ** 2),
    )


class _Narrow(NamedTuple):
    """A wide design in few columns: slopes that are penalised alike lie in the span of its rows.

    Columns are scaled so that their penalty factors become alike. That cannot be done with a
    factor of 0, so the n columns of the least factors are kept as they are, and come first.

    Attributes:
        rest: ``(n, k)`` X times ``scale``, which is 0 in the ``kept`` columns.
        span: ``(k, n)`` orthonormal columns that span its rows.
        factors: those of the columns of ``design``.
    """

    design: Matrix
    rest: Matrix
    span: Matrix
    factors: Vector | None = None
    scale: Vector | None = None
    kept: Array | None = None

    @classmethod
    def of(cls, X: Matrix, w: Vector, factors: Vector | None) -> "_Narrow":
        if factors is None:
            span = _row_space(lax.stop_gradient(X), w > 0)
            return cls(X @ span, X, span)
        kept = jnp.sort(jnp.argsort(lax.stop_gradient(factors))[: len(X)])
        scale = divide(1, safe_sqrt(factors)).at[kept].set(0)
        rest = cls.of(X * scale, w, None)
        design = jnp.concatenate([X[:, kept], rest.design], axis=1)
        own = jnp.concatenate([factors[kept], jnp.ones_like(w)])
        return cls(design, rest.rest, rest.span, own, scale, kept)

    def turning(self) -> Matrix:
        """Return zeros, whose derivative is the part of a change in ``rest`` across the span."""
        change = self.rest - lax.stop_gradient(self.rest)
        return change - (change @ self.span) @ self.span.T

    def widen(self, slopes: Array, across: Array) -> Array:
        """Turn slopes of ``design``, and a part across the span, into ``(..., k)`` slopes."""
        n = len(self.rest)
        wide = (self.span @ slopes[..., -n:].T).T + across
        if self.scale is None:
            return wide
        return (wide * self.scale).at[..., self.kept].set(slopes[..., :n])

    def aliased(self, own: Mask) -> Mask:
        """Mark the kept columns that are aliased, and the free ones that found no room."""
        if self.scale is None:
            return jnp.zeros(len(self.span), bool)
        return (self.scale == 0).at[self.kept].set(own[: len(self.rest)])


def _row_space(X: Matrix, used: Mask) -> Matrix:
    """Return ``(k, n)`` orthonormal columns that span the rows of a wide ``X``."""
    # With the largest columns first, the QR keeps the digits of the small ones. With the rows
    # in use first, their span comes first, and a penalty of 0 gives the fit of least norm.
    order = jnp.argsort(-jnp.max(jnp.abs(X) * used[:, None], axis=0))
    q = lapack.qr(X[jnp.argsort(~used)][:, order].T)[0]
    return jnp.zeros_like(q).at[order].set(q)
