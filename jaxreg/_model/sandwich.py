"""Robust covariances of any fit, from each row's or cluster's effect on the coefficients.

A fit that solves ``sum(scores) = 0`` moves by ``bread @ score`` for each row. Every kind of
covariance is a sum of squares of such effects. See White (1980) and Zeileis (2006).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax

from jaxreg._base import (
    Clusters,
    Indices,
    Mask,
    Matrix,
    Result,
    Scalar,
    Status,
    Vector,
    epsilon,
    flag,
    has,
    nan_if_failed,
)
from jaxreg._model.dependence import CovType, Dependence
from jaxreg._model.fields import covariance_fields
from jaxreg._model.serial import Timeline, newey_west
from jaxreg._numerics import divide, nan_unless, safe_sqrt


class Effects(NamedTuple):
    """What each row or cluster does to the coefficients, with a kind's correction for leverage.

    Attributes:
        values: ``(n, q)`` or ``(G, q)``, in coordinates that are well conditioned.
        transform: ``(p, q)`` takes those coordinates to coefficients.
        df_resid: the n - p by which HC1 and CR1 divide.
        spread: ``(q,)`` or one usual variance of the coordinates, by which rounding is judged.
        heavy: the numbers of the units that may dwarf the others, filled up with n or G.
        df: ``(p,)`` the degrees of freedom of the t tests, if they are the kind's own.
        known: ``(p,)`` marks the coefficients whose effects are all determined.
        status: ``Status`` flags.
        counted: ``(n,)`` marks the rows that CR1 counts in n and G, if not all that are used.

    >>> jaxreg.huber(*jaxreg.datasets.stackloss()).effects("HC0", None).values.shape
    (21, 4)
    """

    values: Matrix
    transform: Matrix
    df_resid: Scalar
    spread: Any
    heavy: Indices | None = None
    df: Vector | None = None
    known: Any = True
    status: Any = 0
    counted: Mask | None = None


FindEffects: TypeAlias = Callable[[CovType, Clusters | None], Effects]


class Covariance(Result):
    """The covariance ``matrix + root.T @ root`` of some coordinates.

    Attributes:
        root: the effects of heavy rows or clusters, whose squares would swamp the matrix.
        noise: ``(q,)`` in a sandwich, the variance that rounding may give each coordinate.
    """

    matrix: Matrix
    root: Matrix | None = None
    noise: Vector | None = None

    def of(self, contrasts: Matrix) -> Matrix:
        """Return the ``(m, m)`` covariance of ``(m, q)`` contrasts."""
        cov = contrasts @ self.matrix @ contrasts.T
        if self.root is None:
            return cov
        effects = self.root @ contrasts.T
        return cov + effects.T @ effects

    def variances(self, contrasts: Matrix) -> Vector:
        """Return the diagonal of that."""
        variances = jnp.sum((contrasts @ self.matrix) * contrasts, axis=1)
        if self.root is None:
            return variances
        return variances + jnp.sum((contrasts @ self.root.T) ** 2, axis=1)

    def vanishes(self, contrasts: Matrix, variances: Vector) -> Mask:
        """Mark the contrasts whose scores cancel, as they do for any y with one cluster an arm.

        A two-way variance, which is a difference, may be negative too.
        """
        if self.noise is None:
            return jnp.zeros(len(contrasts), bool)
        floor = contrasts**2 @ self.noise
        return (variances < floor) & (floor > 0)


class Sandwich(Covariance):
    """A fit's robust covariance.

    Attributes:
        transform: as in ``Effects``.
        known: ``(p,)`` marks the coefficients that it covers.
        df: ``(p,)`` the degrees of freedom of the t tests, unless they are the fit's own.
        lags: the last lag that HAC counted.
        status: the flags that it gave the fit.
        replaced: the fit's own ``cov`` and ``stderr``.
    """

    transform: Matrix
    known: Mask
    df: Vector | None
    lags: Scalar | None
    status: Scalar
    replaced: dict[str, Any]


def without_sandwich(fit: Any) -> Any:
    """Return any fit with the covariance that its estimator gave it."""
    if getattr(fit, "_sandwich", None) is None:
        return fit
    own = fit._sandwich.replaced | {"status": fit.status ^ fit._sandwich.status}
    return fit._replace(**own, cov_type="classical", _dependence=None, _sandwich=None)


def covering(fit: Any, freed: Mask, own: dict[str, Any]) -> dict[str, Any]:
    """Return the fields for a new ``own`` covariance; any sandwich then covers ``freed`` too."""
    if (sandwich := fit._sandwich) is None:
        return own
    cov = covariance_fields(sandwich.of(sandwich.transform), ~jnp.isnan(fit.stderr) | freed)
    return cov | {"_sandwich": sandwich._replace(known=sandwich.known | freed, replaced=own)}


def with_same_covariance(refit: Any, fit: Any) -> Any:
    """Give a refit the kind of covariance that any ``fit`` has."""
    dependence = getattr(fit, "_dependence", None)
    if dependence is None or refit._dependence is not None:
        return refit
    return with_sandwich(refit, dependence)


def with_sandwich(fit: Any, dependence: Dependence | None, find: FindEffects | None = None) -> Any:
    """Return a traced fit with that covariance; ``find`` takes the place of its ``effects``."""
    fit = without_sandwich(fit)
    if dependence is None:
        return fit
    w, find = jnp.where(fit.weights > 0, fit.weights, 0), find or fit.effects
    effects, lags = find(dependence.cov_type, dependence.clusters), None
    if dependence.clusters is not None:
        squares, effects = _by_clusters(effects, find, dependence, w)
    elif dependence.cov_type == "HAC":
        timeline = Timeline.of(dependence, w > 0)
        lags = timeline.usual_lags(w.dtype) if dependence.lags is None else dependence.lags
        if dependence.choose_lags:
            first = int(fit.intercept and len(fit.coef) > 1)
            lags = timeline.chosen_lags(jnp.sum(fit.scores()[:, first:], axis=1))
            # Like any tuning value, the choice stays in refits.
            dependence = dependence._replace(lags=lags, choose_lags=False)
        matrix, status = newey_west(effects.values, timeline, lags)
        squares, effects = _rounded(matrix, None), effects._replace(status=effects.status | status)
        if dependence.time is not None and dependence.units is None:
            # Periods that hold several rows are as clusters are.
            shared = timeline.periods < jnp.sum(w > 0, dtype=jnp.int32)
            df = jnp.where(
                shared, (timeline.periods - 1).astype(w.dtype), fit.df_resid.astype(w.dtype)
            )
            effects = effects._replace(df=jnp.full_like(fit.coef, df))
    else:
        squares = _squares(effects, _inflation(dependence.cov_type, effects, w, None))

    # Rounding also enters in sums over a cluster, or else in the residuals.
    eps = epsilon(w)
    noise = squares.noise + (eps if dependence.ways else (8 * eps) ** 2) * effects.spread
    # An exact fit has its own flag, and variances of 0.
    noise = jnp.where(has(fit.status, Status.EXACT_FIT), 0, lax.stop_gradient(noise))
    squares, own = squares._replace(noise=noise), jnp.isfinite(fit.stderr)
    cov, known = squares.of(effects.transform), own & effects.known
    variances = jnp.diagonal(cov)
    defined = known & ~squares.vanishes(effects.transform, variances) & ~jnp.isnan(variances)
    undefined = jnp.any(own & ~defined) | (~jnp.any(own) & (fit.status == 0))
    status = (effects.status | flag(undefined, Status.DEGENERATE)) & ~jnp.int32(fit.status)
    sandwich = Sandwich(
        matrix=squares.matrix,
        root=squares.root,
        noise=noise,
        transform=effects.transform,
        known=known,
        df=effects.df,
        lags=lags,
        status=status,
        replaced={"cov": fit.cov, "stderr": fit.stderr},
    )
    fit = fit._replace(
        **covariance_fields(cov, defined),
        status=fit.status | status,
        cov_type=dependence.cov_type,
        _dependence=dependence,
        _sandwich=sandwich,
    )
    has_labels = bool(dependence.ways) or lags is not None
    return nan_if_failed(fit, Status.INVALID_INPUT) if has_labels else fit


def split_heavy(scores: Matrix, heavy: Indices) -> tuple[Matrix, Matrix]:
    """Return the Gram matrix of the other units' scores, and the scores of the ``heavy`` ones.

    In one matrix, the rounding of a heavy unit's square would swamp all other directions.
    """
    marked = jnp.arange(len(scores), dtype=jnp.int32)[None] == heavy[:, None]
    light = jnp.where(jnp.any(marked, axis=0)[:, None], 0, scores)
    return light.T @ light, scores.at[heavy].get(mode="fill", fill_value=0)


def _by_clusters(
    effects: Effects, find: FindEffects, dependence: Dependence, w: Vector
) -> tuple[Covariance, Effects]:
    """Sum over one way of clustering or two (Cameron, Gelbach and Miller, 2011)."""
    kind = dependence.cov_type
    unlabelled = jnp.any(jnp.stack([one.invalid(w) for one in dependence.ways]))
    w = w if effects.counted is None else jnp.where(effects.counted, w, 0)

    def squares(effects: Effects, clusters: Any) -> Covariance:
        return _squares(effects, _inflation(kind, effects, w, _count(clusters, w)))

    total = squares(effects, dependence.clusters)
    if dependence.second is not None:
        parts, known, status = [total], effects.known, effects.status
        for clusters in dependence.second, dependence.cells:
            more = find(kind, clusters)
            parts.append(squares(more, clusters))
            known, status = known & more.known, status | more.status
        identity = jnp.eye(len(total.matrix), dtype=w.dtype)
        first, second, both = (part.of(identity) for part in parts)
        total = _rounded(first + second, None)._replace(matrix=first + second - both)
        effects = effects._replace(known=known, status=status)
    fewest = jnp.min(jnp.stack([_count(one, w) for one in dependence.ways]))
    status = flag(unlabelled, Status.INVALID_INPUT) | flag(fewest < 2, Status.DEGENERATE)
    df = jnp.full_like(effects.transform[:, 0], fewest - 1) if effects.df is None else effects.df
    total = total._replace(matrix=nan_unless(fewest > 1, total.matrix))
    return total, effects._replace(df=df, status=effects.status | status)


def _count(clusters: Clusters, w: Vector) -> Scalar:
    return jnp.sum(clusters.sizes(w) > 0, dtype=w.dtype)


def _inflation(cov_type: CovType, effects: Effects, w: Vector, count: Any) -> Any:
    """Return a kind's small-sample factor, for that ``count`` of clusters."""
    n, df = jnp.sum(w > 0, dtype=w.dtype), effects.df_resid.astype(w.dtype)
    if cov_type == "HC1":
        return divide(n, df)
    if cov_type == "CR1":
        return divide(count, count - 1) * divide(n - 1, df)
    return divide(count - 1, count) if cov_type == "CR3" else None


def _squares(effects: Effects, factor: Scalar | None) -> Covariance:
    values, heavy = effects.values, effects.heavy
    matrix, root = (values.T @ values, None) if heavy is None else split_heavy(values, heavy)
    if factor is None:
        return _rounded(matrix, root)
    return _rounded(factor * matrix, None if root is None else safe_sqrt(factor) * root)


def _rounded(matrix: Matrix, root: Matrix | None) -> Covariance:
    """Allow for the rounding of the product that gave ``matrix``."""
    return Covariance(matrix=matrix, root=root, noise=32 * epsilon(matrix) * jnp.diagonal(matrix))
