"""Ridge on a large design, which is read in blocks; only a collinear one is copied, for a QR."""

from typing import Any

import jax.numpy as jnp

from jaxreg._base import Matrix, Scalar, Vector, epsilon
from jaxreg._numerics import divide, loops
from jaxreg._numerics.shortcuts import differentiated_as
from jaxreg.linalg.internal import (
    Tall,
    diagnose,
    diagonal,
    lower_gram,
    symmetric,
    times_upper,
    triangle_of_gram,
)
from jaxreg.penalized._ridge_solve import Estimate, estimate
from jaxreg.penalized._shared import Form, center

_REFINEMENTS = 4


def estimate_in_blocks(X: Matrix, y: Vector, w: Vector, penalty: Scalar, form: Form) -> Estimate:
    """Do as ``estimate``, for regressors as passed and a finite ``y`` and ``w``."""

    def general(X: Matrix, y: Vector, w: Vector, penalty: Scalar) -> Estimate:
        return estimate(center(X, y, w, form)[0], penalty, form.intercept)

    @differentiated_as(general)
    def quick(X: Matrix, y: Vector, w: Vector, penalty: Scalar) -> Estimate:
        return _seminormal(X, y, w, penalty, form)

    return quick(X, y, w, penalty)


def _seminormal(X: Matrix, y: Vector, w: Vector, penalty: Scalar, form: Form) -> Estimate:
    """Solve with the triangular factor alone, and refine until that is as accurate as QR.

    These are the corrected seminormal equations (Björck, 1996).
    """
    design, first, eps = Tall.centered(X, w, form.intercept), int(form.intercept), epsilon(y)
    total = jnp.sum(w)
    mean = divide(w @ y, total) * first

    def moments(block: Matrix, y: Vector, w: Vector) -> tuple[None, tuple[list, Vector]]:
        return None, (lower_gram(block, w), (w * y) @ block)

    panels, cross = design.map(moments, y - mean, w)[1]
    gram = symmetric(panels)
    variance = diagonal(gram) / total - first * (gram[0] / total) ** 2
    ridge = (penalty * jnp.where(form.standardize & (variance > 0), variance, 1)).at[:first].set(0)
    # An infinite penalty is the same as having no regressors.
    kept = ~jnp.isinf(ridge)
    ridge = jnp.where(kept, ridge, 1)

    def columns() -> Matrix:
        rows = jnp.where(kept[None], design.rows(X), 0)
        return jnp.concatenate([rows, jnp.eye(len(ridge), dtype=y.dtype)]).T

    gram = jnp.where(kept[:, None] & kept[None], gram, 0) + jnp.diag(ridge)
    weights, shift = jnp.concatenate([w, ridge]), jnp.zeros_like(design.center)
    t, norms, offset = triangle_of_gram(gram, columns, weights, shift)
    aliased, status = diagnose(t, norms, offset)
    t = jnp.where(kept[:, None], t, 0)

    def refine(state: Any) -> tuple:
        def part(block: Matrix, y: Vector, w: Vector) -> tuple[tuple[Vector, Vector], Vector]:
            e = y - block @ state.coef
            return (e, jnp.abs(block) @ jnp.abs(state.coef)), (w * e) @ block

        (e, terms), descent = design.map(part, y - mean, w)
        step = (descent - ridge * state.coef) @ t
        # The length of the step is how far it would move the residuals.
        moves = step @ step > eps**1.6 * (w @ (e * e))
        return state.coef + t @ step, e, terms, moves, state.count + 1

    coef, e, terms, *_ = loops.iterate(
        lambda state: state.moves & (state.count < _REFINEMENTS),
        refine,
        coef=t @ (cross @ t),
        e=y,
        terms=y,
        moves=jnp.asarray(True),
        count=jnp.int32(0),
    )

    def squares(block: Matrix) -> tuple[Any, None]:
        return sum(jnp.sum(u * u, axis=1) for u in times_upper(block, t)), None

    # The Gram matrix costs a leverage the inflation's worth of digits, and QR its root's.
    inflation = jnp.max(jnp.sum((t * norms[:, None]) ** 2, axis=1))
    rounding = 32 * eps * jnp.maximum(jnp.minimum(inflation, eps**-0.25), jnp.sqrt(inflation))
    noise = eps * (jnp.abs(y - mean) + jnp.abs(mean) + terms)
    h = w * design.map(squares)[0]
    h = jnp.where(h > 1 - eps**0.75 - jnp.minimum(rounding, 0.01), 1, h)
    # Under vmap, a result must be batched here if it is in the route that gives its derivative,
    # and there the leverages depend on y.
    h = jnp.where(jnp.isnan(e), jnp.nan, h)
    return Estimate(
        coef=coef.at[:first].add(mean - design.center @ coef[first:]),
        residuals=e,
        leverage=h,
        one_minus_h=1 - h,
        exact=w @ (e * e) <= w @ (noise * noise),
        aliased=aliased,
        status=status,
    )
