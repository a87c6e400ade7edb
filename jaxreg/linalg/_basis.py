"""The weighted orthonormal basis of a design: the factorisation behind every linear fit."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxreg._base import (
    Array,
    Mask,
    Matrix,
    Result,
    Scalar,
    Status,
    Vector,
    epsilon,
    flag,
    per_row,
    scoped,
    static,
)
from jaxreg._base.precision import without_last_bits
from jaxreg._inputs import with_intercept
from jaxreg._numerics import divide, loops
from jaxreg._numerics.branching import only_if
from jaxreg._numerics.lanes import in_chunks
from jaxreg._numerics.shortcuts import differentiated_as
from jaxreg._numerics.sums import inner_products
from jaxreg._runtime.platform import materialize, on_cpu
from jaxreg._runtime.tpu import elementwise_on_tpu
from jaxreg.linalg import _lapack as lapack
from jaxreg.linalg._small import diagonal, inverse_factor
from jaxreg.linalg._tall import Tall, is_tall

_NARROW, _SHORT = 8, 2048
"""Up to these numbers of columns and rows, fused vector code is faster than LAPACK."""
_LONG_ROW = 64
"""Rows of more entries fill the vector lanes as they are, so a transpose is only a cost."""
_CACHED = 2**14
"""The entries of designs that a CPU factorises side by side within its cache."""
_NEARLY_ORTHOGONAL = 4
"""A bound on the variance inflation factors."""
_SAFE_DOWNDATE = 100
"""A basis is downdated if no variance grows by more than this factor."""
_FAR = 4
"""A column is centred if its mean is this many mean deviations from 0."""
_DROPPED_BITS = 4
_LEAST_CHUNK = 32


class Basis(Result):
    """A thin QR factorisation in the inner product of the weights.

    With ``D`` the design, intercept included, ``u = D @ transform`` and
    ``u.T @ diag(w) @ u = I``, but for aliased columns, where both are zero. No square root of a
    weight appears, so rows of zero weight have coordinates and right derivatives.

    Attributes:
        u: ``(n, p)`` basis; row i has leverage ``w[i] * sum(u[i] ** 2)``.
        t: ``(p, p)`` upper triangular, taking the centred design to ``u``.
        center: ``(k,)`` shift taken off the regressors, which spares years and timestamps
            from cancellation.
        aliased: ``(p,)`` marks columns that depend on earlier ones.
        status: ``RANK_DEFICIENT`` and ``ILL_CONDITIONED`` flags.
    """

    u: Float[Array, "n p"] = per_row()
    t: Float[Array, "p p"]
    center: Float[Array, " k"]
    aliased: Bool[Array, " p"]
    status: Scalar
    intercept: bool = static()

    @property
    def rank(self) -> Scalar:
        """The number of columns that are not aliased."""
        return jnp.sum(~self.aliased, axis=-1, dtype=jnp.int32)

    @property
    def transform(self) -> Matrix:
        """``(p, p)`` inverse of R: coefficients are ``transform @ coordinates``."""
        return self.uncenter(self.t)

    def centered(self, X: Matrix) -> Matrix:
        """Return the centred design of rows ``X``; times ``t`` it gives their coordinates."""
        return with_intercept(X - self.center[None], self.intercept)

    def uncenter(self, coef: Array) -> Array:
        """Turn ``(p, ...)`` coefficients of the centred design into those of the raw one."""
        if not self.intercept:
            return coef
        shift = jnp.tensordot(self.center, coef[1:], axes=1, precision="highest")
        return jnp.concatenate([coef[:1] - shift[None], coef[1:]])


@scoped
def orthonormalize(X: Matrix, w: Vector, intercept: bool) -> Basis:
    """Factorise finite regressors ``X`` (n, k) under weights ``w`` (n,), in O(n p^2).

    If ``is_tall(X)``, what is not finite counts as 0, which spares the caller a copy.
    """
    u, t, center, norms, offset = _factor(intercept, X, w)
    aliased, status = diagnose(t, norms, offset)
    return Basis(u=u.T, t=t, center=center, aliased=aliased, status=status, intercept=intercept)


@scoped
def refactorized(X: Matrix, w: Vector, intercept: bool) -> Basis:
    """Do as ``orthonormalize`` by its careful route alone, which is less to compile."""
    fixed_X, fixed_w = lax.stop_gradient((X, w))
    center = _center(fixed_X.T, fixed_w) if intercept else jnp.zeros_like(fixed_X[0])
    columns = _columns(X, center, intercept)
    offset = jnp.pad(jnp.abs(center) * jnp.sqrt(jnp.sum(fixed_w)), (int(intercept), 0))
    t, norms = _reveal_rank(lax.stop_gradient(columns), fixed_w, offset)
    u = t.T @ columns
    # The step also carries the derivative.
    step = _newton_step((w[None] * u) @ u.T, t)
    u, t, (aliased, status) = u - step.T @ u, t - t @ step, diagnose(t, norms, offset)
    return Basis(u=u.T, t=t, center=center, aliased=aliased, status=status, intercept=intercept)


def diagnose(t: Matrix, norms: Vector, offset: Vector) -> tuple[Mask, Scalar]:
    """Return the aliased columns and the status, given what ``triangle_of_gram`` returns."""
    aliased = diagonal(t) == 0
    # Rows of t grow with their column's dependence on the others, which estimates the condition.
    # Centring cannot bring back the digits that a large offset took from the stored data.
    growth, eps = jnp.max(jnp.abs(lax.stop_gradient(t)), axis=1, initial=0), epsilon(t)
    ill = jnp.any((growth * norms > eps**-0.5) | (growth * offset > 0.01 / eps))
    status = flag(jnp.any(aliased), Status.RANK_DEFICIENT) | flag(ill, Status.ILL_CONDITIONED)
    return aliased, status


@scoped
def downdated(basis: Basis, X: Matrix, w: Vector, lost: Vector, most: int) -> Basis:
    """Factorise ``X`` under ``w``, which is the basis's weights less ``lost`` in ``most`` rows.

    That takes one product with the basis, unless those rows held nearly all of some direction.
    """
    u = basis.u
    if 2 * most < len(w):
        (rows,) = jnp.nonzero(lost, size=most, fill_value=len(w))
        u, lost = (a.at[rows].get(mode="fill", fill_value=0) for a in (u, lost))
    gram = jnp.eye(len(basis.t), dtype=w.dtype) - (lost[:, None] * u).T @ u
    factor = inverse_factor(lax.stop_gradient(gram)).T
    near = jnp.all(jnp.sum(factor * factor, axis=1) < _SAFE_DOWNDATE)
    factor = jnp.where(near, factor, 0)
    # The step has the value 0 to rounding, and carries the derivative.
    factor -= factor @ _half_upper(factor.T @ gram @ factor - jnp.eye(len(gram), dtype=w.dtype))
    quick = basis._replace(u=basis.u @ factor, t=basis.t @ factor)
    return only_if(~near, lambda: orthonormalize(X, w, basis.intercept), quick)


@scoped
def least_squares(basis: Basis, X: Matrix, y: Vector, w: Vector) -> tuple[Vector, Vector, Scalar]:
    """Return the coefficients, the residuals, and whether those are mere rounding error."""
    u = basis.u.T

    def project(v: Vector) -> Vector:
        # XLA would copy u to transpose it; a tall one is stored by rows, others by columns.
        return (w * v) @ basis.u if is_tall(X) else u @ (w * v)

    # A slope that misses a round number by its last bit would round alike in every row of
    # whole-numbered data, where no refinement could see it. Fewer bits hit it or miss it clearly.
    coef = without_last_bits(lax.stop_gradient(basis.t @ project(y)), _DROPPED_BITS)
    # One step of refinement makes the error proportional to the residuals instead of to y.
    # The intercept comes off last, since added to larger terms it too would round alike.
    first = int(basis.intercept)
    product, terms = (_times_in_blocks if is_tall(X) else _times)(X, basis.center, coef[first:])
    residuals = y - product - jnp.sum(coef[:first])
    correction = project(residuals)
    residuals = residuals - (basis.u @ correction if is_tall(X) else combine(correction, u))
    noise = epsilon(y) * (jnp.abs(y) + terms + jnp.sum(jnp.abs(coef[:first])))
    exact = (w * residuals) @ residuals <= w @ noise**2
    return basis.uncenter(coef) + basis.uncenter(basis.t @ correction), residuals, exact


def _times(X: Matrix, center: Vector, slopes: Vector) -> tuple[Vector, Vector]:
    """Return ``(X - center) @ slopes``, and the sum of the sizes of its terms."""
    if X.shape[1] > _LONG_ROW:
        rows = X - center[None]
        return rows @ slopes, jnp.abs(rows) @ jnp.abs(slopes)
    columns = _columns(X, center, intercept=False)
    return combine(slopes, columns), combine(jnp.abs(slopes), jnp.abs(columns))


@differentiated_as(lambda X, *rest: _times(jnp.where(jnp.isfinite(X), X, 0), *rest))
def _times_in_blocks(X: Matrix, center: Vector, slopes: Vector) -> tuple[Vector, Vector]:
    return Tall(X, center, intercept=False).times(slopes)


def combine(factors: Array, columns: Matrix) -> Array:
    """Return ``factors @ columns`` for (p, n) columns.

    With few columns, a written-out sum fuses with its neighbours and beats a tiny product.
    """
    if not 0 < len(columns) <= _NARROW:
        return jnp.matmul(factors, columns, precision="highest")
    if not on_cpu():
        # An accelerator would copy each column that is sliced out.
        return jnp.sum(factors[..., None] * lax.expand_dims(columns, range(factors.ndim - 1)), -2)
    shape = (1,) * (factors.ndim - 1) + (-1,)
    terms = (factors[..., j : j + 1] * column.reshape(shape) for j, column in enumerate(columns))
    return functools.reduce(jnp.add, terms)


def _columns(X: Matrix, center: Vector, intercept: bool) -> Matrix:
    """Return the centred design as (p, n), so that vector instructions run along the rows."""
    columns = X.T - center[:, None]
    return jnp.concatenate([jnp.ones((1, len(X)), X.dtype), columns]) if intercept else columns


def _center(columns: Matrix, w: Vector) -> Vector:
    """Return the mean of each column that lies far from 0; shifting others only adds rounding."""
    share = divide(w, jnp.sum(w))
    mean = columns @ share
    return jnp.where(jnp.abs(mean) > _FAR * (jnp.abs(columns - mean[:, None]) @ share), mean, 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _factor(intercept: bool, X: Matrix, w: Vector) -> tuple[Array, ...]:
    """Return u as (p, n), t, the centre, the columns' norms, and what centring took of those."""
    if is_tall(X):
        u, *rest = in_chunks(functools.partial(_factor_in_blocks, intercept), 1)(X, w)
        return u.T, *rest
    most = max(_CACHED // max(X.size, 1), _LEAST_CHUNK)
    return in_chunks(functools.partial(_center_and_factor, intercept), most)(X, w)


@functools.partial(jax.jit, static_argnums=0)
def _center_and_factor(intercept: bool, X: Matrix, w: Vector) -> tuple[Array, ...]:
    center = _center(X.T, w) if intercept else jnp.zeros_like(X[0])
    columns = materialize(_columns(X, center, intercept))
    gram = inner_products(w[None] * columns, columns)
    t, norms, offset = triangle_of_gram(gram, lambda: columns, w, center)
    u = combine(t.T, columns)
    # u is orthonormal only to condition * eps; one Newton step restores the rest.
    step = _newton_step(inner_products(w[None] * u, u), t)
    return u - combine(step.T, u), t - combine(t, step), center, norms, offset


def _factor_in_blocks(intercept: bool, X: Matrix, w: Vector) -> tuple[Array, ...]:
    """Do the same with no array as large as X but u, which is (n, p)."""
    design = Tall.centered(X, w, intercept)
    gram = design.gram(w)
    t, norms, offset = triangle_of_gram(gram, lambda: design.rows(X).T, w, design.center)

    # Nearly orthogonal columns lose no more to the Gram matrix than the step would to its own.
    needed = ~jnp.all(jnp.sum(t * t, axis=1) * norms * norms < _NEARLY_ORTHOGONAL)
    step = only_if(needed, lambda: _newton_step(design.gram_of_product(w, t), t), jnp.zeros_like(t))

    def coordinates(block: Matrix) -> tuple[Matrix, None]:
        u = block @ t
        return only_if(needed, lambda: u - u @ step, u), None

    return (
        design.map(coordinates)[0],
        only_if(needed, lambda: t - t @ step, t),
        design.center,
        norms,
        offset,
    )


def triangle_of_gram(
    gram: Matrix, columns: Callable[[], Matrix], w: Vector, center: Vector
) -> tuple[Matrix, Vector, Vector]:
    """Return a first t, the columns' norms, and what centring took of those."""
    offset = jnp.pad(jnp.abs(center) * jnp.sqrt(jnp.sum(w)), (len(gram) - len(center), 0))
    eps, squares, t = epsilon(w), diagonal(gram), inverse_factor(gram).T
    # The Gram matrix squares the condition, which a Newton step makes good only while every
    # variance inflation factor is modest, and no column is near its own rounding.
    spread = jnp.sum(t * t, axis=1)
    safe = (spread * squares < eps**-0.25) & (spread * (eps * offset) ** 2 < 1e-4)
    safe &= squares > float(jnp.finfo(w.dtype).tiny) ** 0.5
    quick = t, jnp.sqrt(squares)
    return *only_if(~jnp.all(safe), lambda: _reveal_rank(columns(), w, offset), quick), offset


def _newton_step(gram: Matrix, t: Matrix) -> Matrix:
    return _half_upper(gram - jnp.diag(diagonal(t) != 0).astype(t.dtype))


def _reveal_rank(columns: Matrix, w: Vector, offset: Vector) -> tuple[Matrix, Vector]:
    """Return t and the norms without squaring anything, for any columns in any units."""
    short = jnp.sqrt(w)[None] * columns
    if len(columns) > _NARROW or len(w) > _SHORT:
        # R has the same inner products as the design, in p rows instead of n.
        short = lapack.triangle(short.T).T
    size = jnp.sum(jnp.abs(short), axis=1)
    unscale = divide(1, size)
    short, eps = short * unscale[:, None], epsilon(w)
    norms = jnp.sqrt(jnp.sum(short * short, axis=1))
    tolerance = eps ** (2 / 3) * norms + 2 * eps * offset * unscale
    return gram_schmidt(short, tolerance) * unscale[:, None], norms * size


@_factor.defjvp
@scoped
@elementwise_on_tpu
def _factor_jvp(intercept: bool, primals: Any, tangents: Any) -> tuple[tuple, tuple]:
    (X, w), (d_X, d_w) = primals, tangents
    u, t, *constants = _factor(intercept, X, w)
    moved = t[int(intercept) :].T @ d_X.T
    cross = (w[None] * u) @ moved.T
    step = _half_upper(cross + cross.T + (d_w[None] * u) @ u.T)
    return (u, t, *constants), (moved - step.T @ u, -t @ step, *map(jnp.zeros_like, constants))


def _half_upper(symmetric: Matrix) -> Matrix:
    """Return the upper triangular A with A + A' equal to ``symmetric``."""
    p = len(symmetric)
    return symmetric * (np.tri(p).T - np.eye(p) / 2).astype(symmetric.dtype)


def gram_schmidt(columns: Matrix, tolerance: Vector) -> Matrix:
    """Return the triangular t that orthonormalises (p, m) columns.

    A column that depends on earlier ones is skipped. The diagonal of an unpivoted R cannot
    show that after the first such column, and pivoted QR does not run on accelerators.
    """
    p = len(columns)
    index = jnp.arange(p)

    def eliminate(j: Array, state: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        columns, t = state
        column = columns[j]
        overlap = columns @ column
        unit = jnp.where(overlap[j] > tolerance[j] ** 2, lax.rsqrt(overlap[j]), 0)
        share = jnp.where(index > j, overlap * unit * unit, 0)[:, None]
        t = jnp.where((index == j)[:, None], unit * t[j][None], t - share * t[j][None])
        return columns - share * column[None], t

    return loops.fori_loop(0, p, eliminate, (columns, jnp.eye(p, dtype=columns.dtype)))[1].T
