"""Ridge on a large design, through its Gram matrix wherever that loses no digits."""

import functools

import jax.numpy as jnp

from jaxreg._core import Matrix, Scalar, Vector, divide, epsilon
from jaxreg._core.branching import only_if
from jaxreg._core.shortcuts import differentiated_as
from jaxreg.linalg.internal import (
    Tall,
    diagonal,
    inverse_factor,
    symmetric,
    times_upper,
    upper_gram,
)
from jaxreg.penalized._ridge_solve import Estimate, estimate, unit_leverage
from jaxreg.penalized._shared import Form, center


def estimate_in_blocks(X: Matrix, y: Vector, w: Vector, penalty: Scalar, form: Form) -> Estimate:
    """Do as ``estimate``, for regressors as passed and a finite ``y`` and ``w``."""

    def general(X: Matrix, y: Vector, w: Vector, penalty: Scalar) -> Estimate:
        return estimate(center(X, y, w, form)[0], penalty, form.intercept)

    @differentiated_as(general)
    def quick(X: Matrix, y: Vector, w: Vector, penalty: Scalar) -> Estimate:
        found, accurate = _by_gram(X, y, w, penalty, form)
        return only_if(~accurate, functools.partial(general, X, y, w, penalty), found)

    return quick(X, y, w, penalty)


def _by_gram(
    X: Matrix, y: Vector, w: Vector, penalty: Scalar, form: Form
) -> tuple[Estimate, Scalar]:
    design, first, eps = Tall.centered(X, w, form.intercept), int(form.intercept), epsilon(y)
    total = jnp.sum(w)
    mean = divide(w @ y, total) * first

    def moments(block: Matrix, y: Vector, w: Vector) -> tuple[None, tuple[list, Vector]]:
        return None, (upper_gram(block, w), (w * y) @ block)

    panels, cross = design.map(moments, y - mean, w)[1]
    gram = symmetric(panels)
    variance = diagonal(gram) / total - first * (gram[0] / total) ** 2
    ridge = penalty * jnp.where(form.standardize & (variance > 0), variance, 1).at[:first].set(0)
    gram += jnp.diag(ridge)
    t = inverse_factor(gram).T
    coef = t @ (cross @ t)

    def refine(block: Matrix, y: Vector, w: Vector) -> tuple[Vector, Vector]:
        squares = sum(jnp.sum(u * u, axis=1) for u in times_upper(block, t))
        return w * squares, (w * (y - block @ coef)) @ block

    leverage, descent = design.map(refine, y - mean, w)
    coef += t @ ((descent - ridge * coef) @ t)
    product, terms = design.times(coef)
    e, noise = y - mean - product, eps * (jnp.abs(y - mean) + jnp.abs(mean) + terms)
    found = Estimate(
        coef=coef.at[:first].add(mean - design.center @ coef[first:]),
        residuals=e,
        leverage=unit_leverage(leverage),
        exact=w @ (e * e) <= w @ (noise * noise),
        aliased=jnp.zeros(len(coef), bool),
        status=jnp.int32(0),
    )
    squares = diagonal(gram)
    inflation = jnp.sum(t * t, axis=1) * squares
    return found, jnp.all(
        (inflation < eps**-0.25) & (squares > float(jnp.finfo(y.dtype).tiny) ** 0.5)
    )
