"""Prediction intervals that assume no model, from refits without each row or fold."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxreg._base import (
    Array,
    Data,
    Indices,
    Matrix,
    Scalar,
    Vector,
    epsilon,
    is_eager,
    scoped,
    single,
    with_labels,
)
from jaxreg._base.status import Status, has, warn
from jaxreg._inputs import as_count, as_setting, clean, with_intercept
from jaxreg._model import AdditiveErrors, Fit, LinearFit
from jaxreg._numerics import nan_unless, order_statistic, safe_sqrt
from jaxreg._numerics.blocks import over_blocks
from jaxreg._runtime import kernel
from jaxreg.diagnostics.internal import measure
from jaxreg.montecarlo import kfold, loo

_ENTRIES = 2**21
"""The most predictions, by training row and new row, that are held at a time."""


@scoped
def jackknife_plus(
    fit: Fit, X: Any, level: Data = 0.95, *, folds: int | None = None, key: Array | None = None
) -> Float[Array, "m 2"]:
    """Return limits for new responses at rows ``X``, from refits without each row.

    With ``mu_i`` the fit without row i and ``R_i = abs(y_i - mu_i(x_i))``, the upper limit is the
    ``ceil(level * (n + 1))``-th smallest ``mu_i(x) + R_i``, and the lower one mirrors it. For
    exchangeable rows the coverage is at least ``2 * level - 1``, and usually near ``level``. That
    guarantee needs tuning values that were not chosen on these rows. With too few rows for the
    level, or too many whose refit fails, the limits are infinite. See Barber, Candès, Ramdas and
    Tibshirani (2021).

    Args:
        fit: any fit of one equation. Weights scale the residuals, and a new row has weight 1.
        X: what ``fit.predict`` takes; a tuple, if that is several arguments.
        level: the coverage.
        folds, key: leave out that many random folds in place of single rows, which is CV+.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> print(jaxreg.jackknife_plus(jaxreg.ols(X, y), X[:1], 0.9).round(1))
    [[31.7 44.8]]
    """
    if not isinstance(single(fit, "jackknife_plus"), Fit) or np.ndim(fit.fitted) != 1:
        raise TypeError(f"jackknife_plus takes a fit of one equation; got a {type(fit).__name__}.")
    if (folds is None) != (key is None):
        raise ValueError("folds and key go together; pass both.")
    level = as_setting("level", level, fit.weights.dtype, above=0, below=1)
    plan = None if folds is None else {"folds": as_count("folds", folds, 2), "key": key}
    if isinstance(fit, LinearFit) and type(fit).predict is LinearFit.predict:
        new, center = fit.new_rows(X), fit.predict(X)
        if plan is None and isinstance(fit, AdditiveErrors):
            limits = _by_deletion(fit, new, center, level)
        else:
            limits = _by_coefficients(
                fit, *_refits(fit, lambda refit: refit.coef, plan), new, center, level
            )
    else:
        limits = _by_predictions(fit, X if isinstance(X, tuple) else (X,), level, plan)
    if is_eager() and np.isinf(limits).any():
        warn(
            "jackknife_plus: too few rows have a usable refit for this level, so limits are "
            "infinite.",
            UserWarning,
        )
    return limits


def _refits(fit: Any, read: Any, plan: dict | None) -> tuple[Array, Indices, Vector]:
    """Stack ``read`` of each refit; also return each row's refit, and its prediction by that."""
    n = len(fit.weights)

    def one(y: Vector, weights: Vector) -> dict[str, Any]:
        refit, left_out = fit.fit_to(y, weights), (weights == 0) & (fit.weights > 0)
        sound = ~fit.is_lost_in(refit) & ~has(refit.status, Status.NOT_CONVERGED)
        own = jnp.where(left_out, nan_unless(sound, refit.fitted), 0)
        rows = {"own": jnp.sum(own)} if plan is None else {"own": own, "left_out": left_out}
        # A refit that fails counts as an infinite residual.
        return rows | {"read": read(refit), "status": np.int32(0)}

    if plan is None:
        found = loo(one, fit.y, weights=fit.weights)
        return found["read"], np.arange(n, dtype=np.int32), found["own"]  # type: ignore[return-value]
    found = kfold(one, fit.y, weights=fit.weights, **plan)
    return found["read"], jnp.argmax(found["left_out"], axis=0), jnp.sum(found["own"], axis=0)


@kernel(rows="fit")
def _by_deletion(fit: Any, new: Matrix, center: Vector, level: Scalar) -> Matrix:
    """Take the refits from ``influence``, which has closed forms where there are any."""
    coefs = fit.coef[None] - measure(fit, True).dfbeta  # type: ignore[attr-defined]
    own = jnp.sum(
        with_intercept(clean(fit.weights, fit.X)[0][0], fit.intercept) * jnp.nan_to_num(coefs),
        axis=1,
    )
    own = nan_unless(~jnp.any(jnp.isnan(coefs), axis=1), own)
    return _by_coefficients(
        fit, coefs, jnp.arange(len(own), dtype=jnp.int32), own, new, center, level
    )


@kernel()
def _by_coefficients(
    fit: Any, coefs: Matrix, refit: Indices, own: Vector, new: Matrix, center: Vector, level: Scalar
) -> Matrix:
    def block(rows: Matrix) -> tuple[Matrix, None]:
        means = fit.inverse_link(jnp.nan_to_num(coefs) @ with_intercept(rows, fit.intercept).T)
        return _limits(fit.y, fit.weights, own, means[refit], level), None

    return nan_unless(~jnp.isnan(center), over_blocks(block, new, max(_ENTRIES // len(own), 1))[0])


def _by_predictions(fit: Any, X: tuple, level: Scalar, plan: dict | None) -> Matrix:
    """Refit again for each block of new rows, since these fits keep no short form of themselves."""
    m, size, parts = len(fit.predict(*X)), max(8 * _ENTRIES // len(fit.weights), 1), []
    for start in range(0, m, size):
        rows = X if m <= size else jax.tree.map(lambda a, at=start: a[at : at + size], X)
        means, refit, own = _refits(
            fit, lambda one, rows=rows: with_labels(one, fit.labels).predict(*rows), plan
        )
        parts.append(_limits(fit.y, fit.weights, own, means[refit], level))
    return jnp.concatenate(parts)


@kernel()
def _limits(y: Vector, weights: Vector, own: Vector, means: Matrix, level: Scalar) -> Matrix:
    used = weights > 0
    known = used & ~jnp.isnan(own)
    radius = safe_sqrt(weights) * jnp.abs(jnp.where(known, y - jnp.where(known, own, 0), 0))
    # A whole product must not be rounded up to the next rank.
    rank = jnp.ceil(level * (jnp.sum(used, dtype=level.dtype) + 1) * (1 - 4 * epsilon(level)))
    low, high = (
        side * order_statistic(side * means + radius[:, None], rank.astype(jnp.int32), known)
        for side in (-1, 1)
    )
    enough = rank <= jnp.sum(known, dtype=level.dtype)
    limits = jnp.stack([jnp.where(enough, low, -jnp.inf), jnp.where(enough, high, jnp.inf)], axis=1)
    return nan_unless(~jnp.isnan(level) & ~jnp.all(jnp.isnan(means), axis=0), limits)
